"""The vectors for whichever molecule and operator are asked about, and J and K from them."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pyscf import gto

from eritrans._types import Floats, Mole
from eritrans.errors import UnsupportedError
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.factor import Factor, cholesky_of
from eritrans.meanfield.jk import Precision, build_jk
from eritrans.runtime.communicator import Communicator

T = TypeVar("T")
Key: TypeAlias = tuple[bytes, float]  # a fingerprint and omega
References: TypeAlias = dict[Key, Cholesky]
Answer: TypeAlias = tuple[Cholesky, tuple[Floats, Floats] | None]


def fingerprint(mol: Mole) -> bytes:
    """Everything but omega that the integrals depend on. It sees changes made in place."""
    # The head of _env holds operator settings, such as origins, that come and go.
    parts = mol._bas, mol._atm[:, gto.PTR_COORD], mol._env[gto.PTR_ENV_START :]
    return b"".join(part.tobytes() for part in parts) + bytes([bool(mol.cart)])


class Request(NamedTuple):
    """The operator, and the real densities to contract it with, if any."""

    omega: float
    dm: Floats | None = None
    with_j: bool = True
    with_k: bool = True
    precision: Precision = "double"


class VectorCache:
    """One ``cholesky_fit`` call's vectors, shared by all the objects that descend from it.

    Each object keeps those of its own geometry alive in its ``References``; the cache keeps none.
    So a scan holds one geometry's vectors at a time, and no two objects decompose the same one.
    """

    def __init__(self, decompose: Callable[[Mole], Factor], tol: float, comm: Communicator) -> None:
        self.tol, self.comm = tol, comm
        self._decompose = decompose
        self._alive: weakref.WeakValueDictionary[Key, Cholesky] = weakref.WeakValueDictionary()
        self._on_root = False

    def adopt(self, mol: Mole, cholesky: Cholesky, references: References) -> None:
        """Take vectors that are known to belong to ``mol``."""
        key = fingerprint(mol), float(mol.omega)
        references[key] = self._alive[key] = cholesky

    def ask(self, mol: Mole, references: References, request: Request) -> Answer:
        """The vectors, and J and K. Under MPI the root process's request counts."""
        with self.comm.abort_on_error():
            return self._answer(mol, references, self.comm.bcast_from_root(lambda: request))

    def run_on_root(self, mol: Mole, references: References, work: Callable[[], T]) -> T:
        """Run ``work`` on the root process while the others answer its requests.

        Processes that each iterated for themselves could disagree, by rounding, on when to stop.
        """
        comm, outcome = self.comm, None
        if self._on_root:
            return work()
        with comm.abort_on_error():
            if comm.rank == 0:
                self._on_root = True
                try:
                    outcome = work()
                finally:
                    self._on_root = False
            while (request := comm.bcast_from_root(lambda: None)) is not None:
                self._answer(mol, references, request)
            shared: Any = comm.bcast_from_root(lambda: outcome)
            return shared

    def require_one_process(self, purpose: str) -> None:
        if self.comm.size > 1:
            raise UnsupportedError(
                f"With comm=, the vectors are spread over the processes and serve only the SCF and "
                f"get_jk, not {purpose}. Call cholesky_fit without comm= for that."
            )

    def _answer(self, mol: Mole, references: References, request: Request) -> Answer:
        cholesky = self._vectors(mol, references, request.omega)
        if request.dm is None:
            return cholesky, None
        return cholesky, build_jk(
            cholesky,
            request.dm,
            with_j=request.with_j,
            with_k=request.with_k,
            precision=request.precision,
        )

    def _vectors(self, mol: Mole, references: References, omega: float) -> Cholesky:
        key = fingerprint(mol), omega
        for stale in [each for each in references if each[0] != key[0]]:
            del references[stale]
        found = self._alive.get(key)
        # The processes' collectors need not have dropped the same vectors.
        if not np.all(self.comm.allgather(found is not None)) or found is None:
            attenuated = mol.copy()
            attenuated.omega = omega
            found = self._alive[key] = cholesky_of(self._decompose(attenuated))
        references[key] = found
        return found

    def __deepcopy__(self, memo: object) -> "VectorCache":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self.require_one_process("pickle")
        return VectorCache, (self._decompose, self.tol, Communicator())
