"""The public face of an open result file."""

from eritrans._types import Floats, Mole
from eritrans.factor.factor import Factor
from eritrans.resultfile.read import Contents


class Result:
    """An open result file, from ``eritrans.open``. Vectors are read only when asked for.

    Attributes:
        mol: The PySCF molecule, rebuilt from the file.
        reference: "rhf", "rohf" or "uhf".
        scf_energy: The energy of the determinant, with the file's integrals.
        nelec: The alpha and beta electrons in the stored orbitals.
        ecore: The nuclear repulsion plus the frozen orbitals' energy.
        mo: The factor over the m stored orbitals; for UHF, the alpha ones.
        coeff: (n, m), the stored orbitals.
        hcore: (m, m), their one-electron Hamiltonian.
        irreps: The name of each one's irrep; None unless the file has a point group.
        mo_beta: With ``coeff_beta``, ``hcore_beta`` and ``irreps_beta``, the same for beta; None
            unless UHF.
        ao: The factor over the AOs; None unless the file was written with ``save_ao``.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        hamiltonian, uhf = contents.hamiltonian, len(contents.mo) == 2
        self.mol: Mole = contents.mol
        self.reference: str = contents.orbitals.reference
        self.scf_energy: float = contents.orbitals.energy
        self.nelec: tuple[int, int] = hamiltonian.nelec
        self.ecore: float = hamiltonian.ecore
        self.mo: Factor = Factor(contents.mo[0])
        self.coeff: Floats = hamiltonian.coeff[0]
        self.hcore: Floats = hamiltonian.hcore[0]
        self.mo_beta: Factor | None = Factor(contents.mo[1]) if uhf else None
        self.coeff_beta: Floats | None = hamiltonian.coeff[1] if uhf else None
        self.hcore_beta: Floats | None = hamiltonian.hcore[1] if uhf else None
        group = hamiltonian.group
        names = [group.names(each) for each in hamiltonian.irreps or ()] if group else []
        self.irreps: list[str] | None = names[0] if names else None
        self.irreps_beta: list[str] | None = names[1] if names and uhf else None
        self.ao: Factor | None = Factor(contents.ao) if contents.ao else None

    def __repr__(self) -> str:
        return f"<eritrans.Result: {self._contents.path}>"

    def close(self) -> None:
        """Close the file. The factors cannot be read afterwards; the rest stays."""
        self._contents.file.close()

    def __enter__(self) -> "Result":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
