"""The rounding floor: large coefficients magnify the rounding in the AO integrals themselves."""

import math
import warnings

import numpy as np
from pyscf import scf

from eritrans._types import Floats, Mole
from eritrans.errors import EritransWarning, InputError
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.frontend import option

_ROUNDING = 2e-15  # the relative error of an AO integral and of the sums over them
# The floor's largest share of the tolerance: with the whole matrix, and through a Nystrom step.
_SHARE = 0.4, 0.1
_DEPENDENT = 1e-6  # the SCF drops combinations of AOs whose overlap is below this
_FORESIGHT = 30  # how far the floor of a first guess's orbitals may be above the SCF's


def rounding_floor(coeffs: list[Floats], diagonal: Floats) -> float:
    """What rounding may add to an MO integral, given the (n, n) integrals (ab|ab).

    The errors of the AO integrals add in quadrature, each weighted by four coefficients.
    """
    squares = [np.square(c) for c in coeffs]
    return _ROUNDING * max(float((s.T @ diagonal @ s).max(initial=0.0)) for s in squares)


def round_up(value: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit) * unit:.0e}")


def check_floor(floor: float, tol: float, *, whole: bool) -> None:
    if floor > _SHARE[not whole] * tol:
        raise _refusal(tol, floor / _SHARE[not whole])


def _refusal(tol: float, least: float) -> InputError:
    return InputError(
        f"{option('mo_tol', tol)} cannot be met. The orbitals have large coefficients, as "
        "near-linear dependence in a basis gives, and these magnify the rounding in the AO "
        f"integrals. {option('mo_tol', round_up(1.1 * least))} can be met; for less, leave out the "
        f"worst virtual orbitals with {option('active')}, or choose a less diffuse basis."
    )


def check_reachable(mol: Mole, coeffs: list[Floats] | None, tol: float, *, whole: bool) -> None:
    """Before any long work. Without ``coeffs``, for all the orbitals that an SCF will find."""
    foreseen = coeffs is None
    if coeffs is None:
        values, vectors = np.linalg.eigh(mol.intor_symmetric("int1e_ovlp"))
        # No orbital is longer than these.
        coeffs = [vectors[:, values > _DEPENDENT] / np.sqrt(values[values > _DEPENDENT])]
    share = _SHARE[not whole]
    if rounding_floor(coeffs, np.full((mol.nao,) * 2, 1e3)) <= share * tol:
        return
    diagonal = EriMatrix(mol, 1e-6).square_diagonal()
    if not foreseen:
        check_floor(rounding_floor(coeffs, diagonal), tol, whole=whole)
        return
    (longest,) = coeffs
    guess = longest @ np.linalg.eigh(longest.T @ scf.hf.get_hcore(mol) @ longest)[1]
    likely = rounding_floor([guess], diagonal) / share
    safe = 2 * max(likely, rounding_floor(coeffs, diagonal) / share)
    if tol < likely / _FORESIGHT:
        raise _refusal(tol, safe)
    if tol < likely:
        warnings.warn(
            f"{option('mo_tol', tol)} is near what rounding allows in this nearly dependent basis, "
            f"and may be refused after the SCF. {option('mo_tol', round_up(safe))} can be met.",
            EritransWarning,
            stacklevel=2,
        )
