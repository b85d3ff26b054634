"""The correlated methods of a fitted mean field, with the arguments that a plain one takes.

The versions on PySCF's density-fitted objects drop arguments, or fail on ROHF.
"""

from typing import Any

from pyscf import cc, ci, lib, mcscf, mp
from pyscf.mp.dfmp2 import get_mo_energy

from eritrans._types import MeanField, Mole
from eritrans.errors import UnsupportedError


class _ScansApart:
    """A scanner moves the ``with_df`` that it shares with the method, and with all its kin."""

    __name_mixin__ = ""

    def as_scanner(self) -> Any:
        scanner = super().as_scanner()  # type: ignore[misc]
        if getattr(scanner, "with_df", None):
            scanner.with_df = scanner.with_df.copy()
        return scanner


class _FollowsOrbitals:
    """PySCF's three-index MP2 keeps the orbital energies that it was made with, even in a scan."""

    __name_mixin__ = ""
    _scf: MeanField
    _energies_of: Any
    mo_coeff: Any
    mo_occ: Any

    def reset(self, mol: Mole = None) -> Any:
        mp.mp2.MP2Base.reset(self, mol)
        self.with_df = self._scf.with_df  # resetting our own would make it refuse
        return self

    def kernel(self, mo_energy: Any = None, mo_coeff: Any = None, *rest: Any, **more: Any) -> Any:
        kernel = super().kernel  # type: ignore[misc]
        if self._scf.istype("ROHF"):  # finds its own semicanonical orbitals each time
            return kernel(mo_energy, mo_coeff, *rest, **more)
        if mo_energy is not None:
            raise UnsupportedError(
                "PySCF's three-index MP2 would ignore the argument mo_energy. "
                "Set the MP2 object's attribute mo_energy instead, for all orbitals."
            )
        coeff = self.mo_coeff if mo_coeff is None else mo_coeff
        if coeff is not self._energies_of:
            self.mo_energy = get_mo_energy(self._scf, coeff, self.mo_occ)
            self._energies_of = coeff
        with lib.temporary_env(self, mo_coeff=coeff):
            return kernel(None, None, *rest, **more)


class _ExactAttachment:
    """Without the four-virtual block, PySCF's first guess can miss the lowest EA root."""

    __name_mixin__ = ""
    _scf: MeanField

    def eaccsd(self, *arguments: Any, **options: Any) -> Any:
        exact = lib.view(self, cc.uccsd.UCCSD)
        exact._scf = self._scf.undo_df()
        return exact.eaccsd(*arguments, **options)


def _mp2(mf: MeanField, *arguments: Any, **options: Any) -> Any:
    method = mp.MP2(mf, *arguments, **options)
    if not mf.with_df:
        return method
    method._energies_of = method.mo_coeff
    return lib.set_class(method, (_FollowsOrbitals, type(method)))


def _ccsd(mf: MeanField, *arguments: Any, **options: Any) -> Any:
    method = cc.CCSD(mf, *arguments, **options)
    if not (mf.with_df and isinstance(method, cc.uccsd.UCCSD)):
        return method
    if 0 in method.nocc:
        # The three-index code cannot store the empty blocks of a spin without electrons.
        return cc.CCSD(mf.undo_df(), *arguments, **options)
    return lib.set_class(method, (_ExactAttachment, type(method)))


def _cisd(mf: MeanField, *arguments: Any, **options: Any) -> Any:
    # PySCF has no three-index CISD.
    return ci.CISD(mf.undo_df(), *arguments, **options)


_MAKERS = {
    "MP2": _mp2,
    "CCSD": _ccsd,
    "CISD": _cisd,
    "CASCI": mcscf.CASCI,
    "CASSCF": mcscf.CASSCF,
}


def make_method(name: str, mf: MeanField, *arguments: Any, **options: Any) -> Any:
    """What ``mf.<name>(...)`` returns."""
    method = _MAKERS[name](mf, *arguments, **options)
    return lib.set_class(method, (_ScansApart, type(method)))
