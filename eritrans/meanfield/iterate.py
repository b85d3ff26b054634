"""PySCF's SCF iterations, on an exchange matrix that is mostly built from the leading vectors.

K costs far more than J, and the trailing vectors' share of it barely changes once the density is
roughly right. So that share is renewed only now and then, and always before convergence counts.
"""

import math
import warnings
from collections import deque
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from pyscf import scf
from pyscf.scf import stability

from eritrans._types import Floats, MeanField, Mole
from eritrans.errors import EritransWarning
from eritrans.meanfield.adapted import Symmetry, lower_orbitals
from eritrans.meanfield.orbitals import Orbitals
from eritrans.runtime.frontend import option

# J and K of a density, with the keywords of ``build_jk``.
Build: TypeAlias = Callable[..., tuple[Floats, Floats]]
# Told each iteration's density and energy, and the fraction of the way to convergence.
Report: TypeAlias = Callable[[Floats, float, float], None]

_SOLVERS = {"rhf": scf.hf.RHF, "rohf": scf.rohf.ROHF, "uhf": scf.uhf.UHF}
_DIIS_CYCLES = 60
_NEWTON_CYCLES = 50
_DESCENTS = 5
_FIRST_RENEWAL = 0.1  # the orbital gradient at which the trailing vectors first count
_RENEWAL_STEP = 0.02  # and the factor by which it must fall before they are renewed
_SINGLE_ABOVE = 5e-3  # the gradient down to which single precision is good enough
_LONGEST_WAIT = 8  # iterations


class Iterations:
    """One SCF.

    Args:
        leading: How many vectors enter every build of K; None for all.
        gradient: The norm of the orbital gradient that counts as converged.
        symmetry: The group that the orbitals keep.
    """

    def __init__(
        self,
        mol: Mole,
        reference: str,
        hcore: Floats,
        build: Build,
        report: Report,
        leading: int | None,
        gradient: float,
        symmetry: Symmetry | None = None,
    ) -> None:
        self._reference, self._build, self._report = reference, build, report
        self._leading, self._symmetry = leading, symmetry
        self._gradient = gradient
        self._trailing: Floats | float = 0.0
        self._last_gradient = math.inf
        self._renew, self._renew_below, self._waited = False, _FIRST_RENEWAL, 0
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=7)
        self._fock: Any = None
        self._lowest: tuple[float, Any, Any] = math.inf, None, None
        mol = mol.copy()
        mol.verbose, mol.symmetry = 0, False
        self._mf = mf = symmetry.solver(mol, reference) if symmetry else _SOLVERS[reference](mol)
        if unused := mf.__dict__.pop("_chkfile", None):
            unused.close()
        self._hcore = hcore
        mf.gcp = None  # PySCF looks for it, and a missing attribute imports all of PySCF
        mf.get_hcore = lambda *args: self._hcore
        mf.get_jk, mf.check_convergence = self._get_jk, self._converged
        mf.direct_scf, mf.chkfile, mf.conv_check, mf.max_cycle = False, None, False, _DIIS_CYCLES

    def run(self, guess: Floats | None) -> Orbitals | None:
        """DIIS, and if that fails PySCF's second-order solver. None if both do."""
        mf: MeanField = self._mf
        mf.kernel(guess)
        # UHF for a singlet is asked for to break the spin symmetry, which DIIS seldom does.
        singlet = self._reference == "uhf" and mf.mol.spin == 0
        if not mf.converged:
            mf = self._second_order(*self._lowest[1:])
            if mf.converged:
                warnings.warn(
                    "DIIS did not converge, and a second-order solver finished the SCF. Such "
                    "systems often have several solutions: check that this is the state you want.",
                    EritransWarning,
                    stacklevel=2,
                )
        else:
            mf.mo_energy, mf.mo_coeff = mf.canonicalize(mf.mo_coeff, mf.mo_occ, self._fock)
            if singlet and (downhill := self._lower_orbitals(mf)) is not None:
                mf = self._second_order(downhill, mf.mo_occ)
        if not mf.converged:
            return None
        if singlet and self._symmetry:
            self._warn_of_broken_symmetry(mf, self._symmetry)
        return Orbitals(
            reference=self._reference,
            mo_coeff=np.array(mf.mo_coeff),
            mo_occ=np.array(mf.mo_occ, dtype=float),
            mo_energy=np.array(mf.mo_energy),
            hcore=self._hcore,
            nuclear_energy=float(mf.energy_nuc()),
            energy=float(mf.e_tot),
        )

    def _get_jk(self, mol: Mole, dm: Floats, *args: Any, **kwargs: Any) -> tuple[Floats, Floats]:
        if self._symmetry:  # rounding, as in a first guess, would cost K its blocks
            dm = self._symmetry.symmetric_part(dm)
        if self._leading is None:
            return self._build(dm)
        rough = self._last_gradient > _SINGLE_ABOVE
        j, k = self._build(dm, part=slice(self._leading), precision="single" if rough else "double")
        more_j, more_k = self._build(
            dm,
            part=slice(self._leading, None),
            with_k=self._renew,
            precision="single" if rough else "stored",
        )
        if self._renew:
            self._trailing = more_k
        return j + more_j, k + self._trailing

    def _converged(self, state: dict[str, Any]) -> bool:
        gradient, renewed = self._report_iteration(state), self._renew
        self._fock, self._last_gradient = state["fock"], gradient
        if state["e_tot"] < self._lowest[0]:
            self._lowest = state["e_tot"], state["mo_coeff"], state["mo_occ"]
        if self._leading is None or (renewed and gradient < self._gradient):
            return gradient < self._gradient
        trailing = self._trailing * (0.5 if self._reference == "rhf" else 1.0)
        if renewed:
            # DIIS would take the jump for a response to the density, so it is given its past anew.
            diis = state["mf_diis"]
            diis.__init__(self._mf, Corth=diis.Corth)
            for dm, field in self._history:
                self._mf.get_fock(self._hcore, state["s1e"], field - trailing, dm, 1, diis)
            self._renew_below, self._waited = _RENEWAL_STEP * gradient, 0
        self._history.append((np.asarray(state["dm"]), np.asarray(state["vhf"]) + trailing))
        self._waited += 1
        due = gradient < max(self._renew_below, 2 * self._gradient)
        self._renew = due or self._waited >= _LONGEST_WAIT
        return False

    def _report_iteration(self, state: dict[str, Any]) -> float:
        gradient = float(state["norm_gorb"])
        done = math.log(max(gradient, self._gradient)) / math.log(self._gradient)
        self._report(np.asarray(state["dm"]), float(state["e_tot"]), max(0.0, done))
        return gradient

    def _lower_orbitals(self, mf: MeanField) -> Floats | None:
        """Orbitals of lower energy, if the solution is a saddle point."""
        if np.all(mf.mo_occ):
            return None
        self._leading = None
        if self._symmetry:
            return lower_orbitals(mf, keep_group=True)
        test = getattr(stability, f"{self._reference}_internal")
        coeff, stable = test(mf, with_symmetry=False, return_status=True)
        return None if stable else coeff

    def _warn_of_broken_symmetry(self, mf: MeanField, symmetry: Symmetry) -> None:
        """The spins of a stretched bond usually part on atoms that the group makes equal."""
        self._symmetry = self._leading = None
        if not symmetry.occupations and lower_orbitals(mf, keep_group=False) is not None:
            warnings.warn(
                f"A UHF solution of lower energy breaks {symmetry.group.name}, which this one "
                f"keeps. To reach it, name a subgroup with {option('symmetry')}, or use none.",
                EritransWarning,
                stacklevel=2,
            )

    def _second_order(self, coeff: Floats | None, occ: Floats) -> MeanField:
        mf = self._mf
        self._leading = None
        mf.check_convergence, mf.callback = None, self._report_iteration
        mf.conv_tol, mf.conv_tol_grad = 1e-9, self._gradient
        newton = mf.newton()
        newton.max_cycle = _NEWTON_CYCLES
        # Its inner solver gives up at the square of these, which the defaults set too high.
        newton.ah_conv_tol = newton.ah_lindep = 1e-4 * self._gradient**2
        for _ in range(_DESCENTS):
            newton.kernel(coeff, occ)
            if not newton.converged or (coeff := self._lower_orbitals(newton)) is None:
                break
        return newton
