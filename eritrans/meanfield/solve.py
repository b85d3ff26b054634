"""The SCF on the vectors. The root process iterates, and all processes build J and K for it."""

from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np

from eritrans._types import Floats, Mole
from eritrans.errors import CalculationError
from eritrans.factor.cholesky import Cholesky
from eritrans.meanfield import jk
from eritrans.meanfield.adapted import Symmetry
from eritrans.meanfield.iterate import Iterations
from eritrans.meanfield.orbitals import Orbitals
from eritrans.runtime.threads import WIDE_ALGEBRA, library_threads

_LEADING_TOL = 1e-2
_CHEAP_EXCHANGE = 2e9  # flops; below this, K always takes all vectors, as PySCF's own would


def solve_scf(
    cholesky: Cholesky,
    reference: str,
    hcore: Floats,
    guess: Floats | None,
    on_cycle: Callable[[Floats], None],
    symmetry: Symmetry | None = None,
) -> Orbitals:
    """Converge the SCF, or raise.

    Args:
        guess: A density to start from.
        on_cycle: Told each iteration's density, on the root process.
        symmetry: The group that the orbitals are to keep.
    """
    context, comm, cycles = cholesky.context, cholesky.context.comm, count(1)
    mol: Mole = cholesky.mol
    leading = None
    if 1.5 * cholesky.rank * cholesky.norb**2 * mol.nelectron > _CHEAP_EXCHANGE:
        leading = cholesky.truncate(max(_LEADING_TOL, cholesky.tol)).rank
    threads = context.threads if cholesky.norb > WIDE_ALGEBRA else 1
    # Orbitals as good as the integrals warrant, and better than PySCF's own default.
    gradient = min(max(10 * cholesky.tol, 1e-7), 1e-5)

    def build(dm: Floats | None = None, **which: Any) -> Any:
        """One build by all processes, of the root's density. Without one, the SCF is over."""
        dm, which = comm.bcast_from_root(lambda: (dm if dm is None else np.asarray(dm), which))
        return None if dm is None else jk.build_jk(cholesky, dm, **which)

    def report(dm: Floats, energy: float, done: float) -> None:
        advance(done, f"iteration {next(cycles)}, energy {energy:.8f}")
        on_cycle(dm)

    with context.phase("scf") as advance, library_threads(blas=threads, openmp=threads):
        found = None
        if comm.rank == 0:
            kept = symmetry if symmetry and symmetry.aos.order > 1 else None
            found = Iterations(mol, reference, hcore, build, report, leading, gradient, kept).run(
                guess
            )
            found = symmetry.labelled(found) if symmetry and found else found
        while build() is not None:
            pass
        orbitals = comm.bcast_from_root(lambda: found)
    if orbitals is None:
        raise CalculationError(
            f"The {reference.upper()} iterations did not converge, with DIIS or with a "
            "second-order solver. Check the geometry, charge and multiplicity, try another "
            "reference, or start from orbitals that you converge in PySCF."
        )
    return orbitals
