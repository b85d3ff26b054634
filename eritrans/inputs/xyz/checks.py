"""Hold the atoms to chemistry once their unit is known: doubtful names and collisions."""

import warnings
from dataclasses import replace

import numpy as np
from pyscf.data.elements import ELEMENTS
from scipy.spatial import KDTree

from eritrans._types import Floats
from eritrans.errors import EritransWarning
from eritrans.inputs.text import Lines
from eritrans.inputs.xyz.bonds import LONGEST, NOBLE_GASES, SHORTEST, nearest_bonds
from eritrans.inputs.xyz.columns import Row
from eritrans.inputs.xyz.labels import Label

MIN_DISTANCE = 0.1  # angstrom


def refuse_coinciding(lines: Lines, rows: list[Row], angstroms: Floats) -> None:
    """Refuse centres so close that their functions are the same ones twice."""
    distance, pair = KDTree(angstroms).query(angstroms, k=2)
    atom = distance[:, 1].argmin()
    if distance[atom, 1] < MIN_DISTANCE:
        first, second = sorted(rows[i].line for i in pair[atom])
        raise lines.error(
            f"this atom coincides with the atom on line {first}: they are "
            f"{distance[atom, 1]:.3f} angstrom apart",
            second,
        )


def settle_names(lines: Lines, rows: list[Row], angstroms: Floats) -> list[Row]:
    """Decide whether CA is calcium or an alpha carbon, HG mercury or a hydrogen, and so on."""
    if len(rows) < 2 or not any(row.label.rival for row in rows):
        return rows
    as_symbol = np.array([row.label.z for row in rows])
    as_name = np.array([row.label.rival or row.label.z for row in rows])
    symbol_ratio = nearest_bonds(as_symbol, angstroms)[0]
    name_ratio = nearest_bonds(as_name, angstroms)[0]
    force_field = any(row.label.force_field for row in rows)
    settled = []
    for row, tight, named in zip(rows, symbol_ratio, name_ratio, strict=True):
        label = row.label
        if label.rival and SHORTEST <= named <= (1.15 if force_field else LONGEST):
            # Alone, HE next to a proton is helium; in a protein it is not.
            collides = tight < SHORTEST or (force_field and label.z in NOBLE_GASES)
            if force_field and collides:
                row = replace(row, label=Label(label.rival, label.ghost, force_field=True))
            elif force_field or tight < 0.68:
                symbol, other = ELEMENTS[label.z], ELEMENTS[label.rival]
                raise lines.error(
                    f"{row.word} may be the element {symbol} or a force-field name for {other}; "
                    f"write {symbol} or {other}",
                    row.line,
                )
        settled.append(row)
    return settled


def warn_of_collisions(lines: Lines, rows: list[Row], angstroms: Floats) -> None:
    """Warn of nuclei at under half a bond length, which is usually a slip of the pen."""
    real = [i for i, row in enumerate(rows) if row.label.real]
    if len(real) < 2:
        return
    ratio, other = nearest_bonds(np.array([rows[i].label.z for i in real]), angstroms[real])
    if ratio.min() < 0.45:
        a, b = sorted((real[ratio.argmin()], real[other[ratio.argmin()]]))
        warnings.warn(
            f"{lines.name}: the atoms on lines {rows[a].line} and {rows[b].line} are only "
            f"{np.linalg.norm(angstroms[a] - angstroms[b]):.2f} angstrom apart",
            EritransWarning,
            stacklevel=2,
        )
