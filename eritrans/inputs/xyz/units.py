"""Choose between angstrom and bohr, from the option, the comment and the bond lengths."""

import re
import warnings

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from eritrans._types import Floats, Ints
from eritrans.errors import EritransWarning
from eritrans.inputs.xyz.bonds import LONGEST, NOBLE_GASES, SHORTEST, bond_ratios, nearest_bonds
from eritrans.runtime.frontend import option

_BOHR = re.compile(r"(?<![a-z/])bohrs?(?![a-z]|\s*(?:\^|\*\*|magneton))", re.IGNORECASE)
_LENGTH = re.compile(r"(?<![\d.])(\d{1,9}(?:\.\d+)?)[ _]?bohr", re.IGNORECASE)
# After a number, atomic units are those of an energy. "Au" is gold.
_ATOMIC_UNITS = re.compile(r"(?<![\w.])(?<!\d )(?:(?i:a\.u\b|atomic units)|au\b|AU\b|a0\b)")
_ANGSTROM = re.compile(r"(?<![a-z])(?:[aå]ngstr|angs?\b|å)", re.IGNORECASE)
_FROM_COMMENT = "coordinates in bohr, from the comment line"


def choose_unit(name: str, comment: str, z: Ints, xyz: Floats, unit: str | None) -> tuple[str, str]:
    """The unit of the coordinates, and any note. Warns if it is not given and is in doubt."""
    if unit is not None:
        return unit, ""
    ratios = bond_ratios(z, xyz)
    typical = float(np.median(ratios)) if ratios.size else np.nan
    # With no bonds to check by, both of these are false.
    too_short_for_bohr = typical * BOHR < SHORTEST
    looks_like_bohr = SHORTEST <= typical * BOHR <= LONGEST and ratios.min() > LONGEST

    doubt = note = ""
    chosen = _quoted_length_unit(comment, xyz)
    unstated = chosen is None and not _ANGSTROM.search(comment)
    if chosen is None:
        says_bohr = _BOHR.search(comment) is not None
        in_passing = _LENGTH.search(comment) or _ANGSTROM.search(comment)
        if says_bohr and not in_passing and not too_short_for_bohr:
            return "bohr", _FROM_COMMENT
        if looks_like_bohr and (says_bohr or _ATOMIC_UNITS.search(comment)):
            chosen = "bohr"
            if says_bohr:
                doubt = "the comment leaves the unit in doubt, and the bond lengths fit bohr"
        elif says_bohr and not (in_passing and too_short_for_bohr):
            doubt = "the comment mentions bohr, but the bond lengths do not confirm it"
    chosen = chosen or "angstrom"

    if chosen == "angstrom" and looks_like_bohr:
        if unstated and not _may_be_stretched(z, xyz, ratios):
            doubt = "the bond lengths look like bohr"
        elif unstated:
            note = f"stretched bonds, read as angstrom; for bohr give {option('unit', 'bohr')}"
    elif chosen == "bohr" and too_short_for_bohr and typical >= SHORTEST:
        doubt = "the bond lengths look like angstrom"
    elif typical > 50:
        doubt = "the atoms are very far apart, as if the lengths were picometres"
    if doubt:
        message = f"{name}: {doubt}; read as {chosen} ({option('unit')} sets the unit)"
        warnings.warn(message, EritransWarning, stacklevel=2)
    return chosen, _FROM_COMMENT if chosen == "bohr" else note


def _may_be_stretched(z: Ints, xyz: Floats, ratios: Floats) -> bool:
    """Whether long bonds could as well be a point of a dissociation curve as lengths in bohr.

    One distance says nothing, nor does a chain of hydrogen atoms. A few bonds of one kind speak
    for bohr only if that gives just their usual length.
    """
    bonding = ~np.isin(z, NOBLE_GASES)
    z = z[bonding]
    if len(z) == 2 or (z == 1).all():
        return True
    partners = z[nearest_bonds(z, xyz[bonding])[1]]
    kinds = {frozenset(pair) for pair in zip(z, partners, strict=True)}
    return len(kinds) == 1 and len(z) < 6 and abs(np.median(ratios) * BOHR - 1) > 0.06


def _quoted_length_unit(comment: str, xyz: Floats) -> str | None:
    """The unit in which a length in the comment, such as "1.4 bohr", is found between atoms."""
    lengths = np.array([float(length) for length in _LENGTH.findall(comment)[:10]])
    if not lengths.size or len(xyz) < 2:
        return None
    nearest = KDTree(xyz).query(xyz, k=2)[0][:, 1:]
    in_bohr, in_angstrom = (np.isclose(nearest, lengths * s, rtol=2e-3).any() for s in (1, BOHR))
    if in_bohr == in_angstrom:
        return None
    return "bohr" if in_bohr else "angstrom"
