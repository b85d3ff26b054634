"""What a result holds beside its molecule, before it is written or after it is read."""

from dataclasses import dataclass

from eritrans.factor.cholesky import Cholesky
from eritrans.meanfield.active import Hamiltonian
from eritrans.meanfield.orbitals import Orbitals
from eritrans.resultfile.decomposition import Decomposition


@dataclass(frozen=True)
class Parts:
    """The numbers of a result.

    Attributes:
        mo: The vectors of each spin that is stored. They have ``irreps`` if the run used a group.
        ao: The AO vectors, if they are stored.
        mo_error: The bound on the MO integrals' error if ``mo`` has one, else an estimate. The
            first release wrote neither.
    """

    orbitals: Orbitals
    hamiltonian: Hamiltonian
    decomposition: Decomposition
    mo: list[Cholesky]
    ao: Cholesky | None
    mo_error: float | None

    @property
    def mo_tol(self) -> float | None:
        return self.mo[0].tol if self.mo[0].bounds_mo else None
