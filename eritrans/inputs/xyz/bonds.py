"""Distances measured against covalent radii: the chemistry that tells readings apart."""

import numpy as np
from pyscf.data import radii
from pyscf.data.elements import ELEMENTS
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from eritrans._types import Floats, Ints

ANGSTROMS = {"angstrom": 1.0, "bohr": BOHR}
NOBLE_GASES = (2, 10, 18, 36, 54, 86)
# Bond lengths as a share of the usual one. The range is narrower than the factor of 1.89
# between the units, so no bond fits both.
SHORTEST, LONGEST = 0.72, 1.35

_H2_LENGTH = 0.74  # well over twice the radius that hydrogen has in other bonds
_RADII = np.full(len(ELEMENTS), 1.7)
_RADII[: len(radii.COVALENT)] = radii.COVALENT * BOHR
# Metals form multiple bonds far shorter than their tabulated radii suggest.
_RADII = np.where(_RADII > 1.2, np.maximum(1.2, 0.85 * _RADII), _RADII)


def nearest_bonds(z: Ints, angstroms: Floats) -> tuple[Floats, Ints]:
    """Each atom's tightest contact over the usual bond length, and its partner. Needs two atoms."""
    atoms = np.arange(len(z))
    distance, other = KDTree(angstroms).query(angstroms, k=min(len(z), 7))
    usual = _RADII[z][:, None] + _RADII[z[other]]
    usual[(z[:, None] == 1) & (z[other] == 1)] = _H2_LENGTH
    ratio = np.where(other == atoms[:, None], np.inf, distance / usual)
    best = ratio.argmin(axis=1)
    return ratio[atoms, best], other[atoms, best]


def bond_ratios(z: Ints, angstroms: Floats) -> Floats:
    """`nearest_bonds` of the atoms that are expected to bond; empty if there are not two."""
    bonding = (z > 0) & ~np.isin(z, NOBLE_GASES)
    if bonding.sum() < 2:
        return np.empty(0)
    return nearest_bonds(z[bonding], angstroms[bonding])[0]
