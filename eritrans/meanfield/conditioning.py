"""How much large orbital coefficients will magnify the AO error."""

import warnings

import numpy as np

from eritrans._types import Floats, Mole
from eritrans.errors import EritransWarning

# Squared length of an orbital's coefficients, about one over an eigenvalue of the overlap.
# Benzene in cc-pVDZ reaches 1e3, and in aug-cc-pVDZ 2e5.
_NEARLY_DEPENDENT = 5e3
_HARMLESS = 1e-4  # Eh, in one integral
_TOLERANCES = [float(f"1e-{digits}") for digits in range(1, 13)]
_COMPROMISE = 1e-10  # where no tol mends every orbital, this one mends most


def expected_errors(coeff: Floats, tol: float) -> Floats:
    """The rough size of the worst error among each orbital's integrals.

    A fit to measured errors of small molecules from tol 1e-4 to 1e-12, good to a factor of about
    ten for the worst orbital. The error grows as the coefficients' fourth power at first, then
    levels off, since the orbitals are still normalized.
    """
    linear = 0.1 * tol * np.square(coeff).sum(axis=0) ** 2
    return np.minimum(linear, 2e-3 * np.cbrt(np.minimum(linear, 3.0)))


def warn_of_magnification(mol: Mole, coeffs: list[Floats], tol: float) -> None:
    """Warn if near-linear dependence makes some integrals far worse than ``tol`` suggests."""
    coeff = max(coeffs, key=lambda c: np.square(c).sum(axis=0).max())
    worst = expected_errors(coeff, tol).max()
    if np.square(coeff).sum(axis=0).max() < _NEARLY_DEPENDENT or worst <= _HARMLESS:
        return

    def affected(tol: float) -> int:
        return int(np.count_nonzero(expected_errors(coeff, tol) > _HARMLESS))

    cure = "leave them out with an active space, or choose a less diffuse basis"
    if enough := [each for each in _TOLERANCES if not affected(each)]:
        advice = f"tol {enough[0]:g} brings them all to about {_HARMLESS:.0e} Eh or less"
    elif affected(_COMPROMISE) < affected(tol):
        left = affected(_COMPROMISE)
        advice = f"tol {_COMPROMISE:g} mends all but about {left}. No tol mends the worst: {cure}"
    else:
        advice = f"{cure}: no tol mends the worst"
    warnings.warn(
        f"The {mol.nao} basis functions are nearly linearly dependent. Integrals over about "
        f"{affected(tol)} of the {coeff.shape[1]} stored orbitals will be far less accurate than "
        f"tol {tol:g}, with errors up to roughly {worst:.0e} Eh; `eritrans verify` measures them. "
        f"If these orbitals matter, {advice}.",
        EritransWarning,
        stacklevel=2,
    )
