"""Write the XYZ files in this folder from standard bond lengths and angles.

Run ``python molecules/generate.py``. Lengths are in Angstrom and angles in degrees. The
geometries are idealized, not optimized.
"""

from itertools import product
from pathlib import Path

import numpy as np

TETRAHEDRAL = float(np.degrees(np.arccos(-1 / 3)))
WATER_OH, WATER_HOH, WATER_OO = 0.9572, 104.52, 2.9
SINGLE_CC, SINGLE_CH = 1.53, 1.09
AROMATIC_CC, AROMATIC_CH = 1.397, 1.084


def _atoms(symbols, points):
    return [(s, tuple(map(float, p))) for s, p in zip(symbols, points, strict=True)]


def _unit(vector):
    return vector / np.linalg.norm(vector)


def _in_plane(length, degrees):
    return length * np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0.0])


def _from_zmatrix(*rows):
    """Rows are (symbol, a, length, b, angle, c, dihedral); the first three are cut short."""
    points = [np.zeros(3), _in_plane(rows[1][2], 0)]
    for _, a, length, b, angle, *torsion in rows[2:]:
        # The third atom has no dihedral: it goes in the xy plane.
        far, dihedral = (points[torsion[0]], torsion[1]) if torsion else (np.array([0, 1, 0]), 0)
        axis = _unit(points[a] - points[b])
        normal = _unit(np.cross(points[b] - far, axis))
        theta, phi = np.radians([angle, dihedral])
        sideways = np.cos(phi) * np.cross(normal, axis) + np.sin(phi) * normal
        points.append(points[a] + length * (np.sin(theta) * sideways - np.cos(theta) * axis))
    return _atoms([row[0] for row in rows], points)


def alkane(carbons):
    """The all-trans alkane with this many carbons, as [(symbol, (x, y, z)), ...]."""
    if carbons < 1:
        raise ValueError("an alkane needs at least one carbon")
    half = np.radians(TETRAHEDRAL / 2)
    along, across = np.sin(half), np.cos(half)
    chain, hydrogens = [], []
    for k in range(carbons):
        side = (-1) ** k
        chain.append(SINGLE_CC * np.array([k * along, side * across / 2, 0.0]))
        bonds = [(0, side * across, along), (0, side * across, -along)]
        # An end carbon has a hydrogen where the chain would go on.
        if k == 0:
            bonds.append((-along, -side * across, 0))
        if k == carbons - 1:
            bonds.append((along, -side * across, 0))
        hydrogens += [chain[-1] + SINGLE_CH * np.array(bond) for bond in bonds]
    return _atoms("C" * carbons + "H" * len(hydrogens), chain + hydrogens)


def water_cluster(count):
    """Waters on a compact cubic grid, hydrogen-bonded in layers, as [(symbol, (x, y, z)), ...]."""
    if count < 1:
        raise ValueError("a cluster needs at least one molecule")
    edge = range(int(count ** (1 / 3)) + 1)
    sites = sorted(product(edge, repeat=3), key=lambda site: (max(site), site[::-1]))
    points = []
    for site in sites[:count]:
        oxygen = WATER_OO * np.array(site)
        bisector = 45 + 180 * site[2]  # neighbouring layers have opposite dipoles
        points.append(oxygen)
        points += [oxygen + _in_plane(WATER_OH, bisector + s * WATER_HOH / 2) for s in (-1, 1)]
    return _atoms("OHH" * count, points)


def _acene(rings):
    carbons, hydrogens = [], []
    for ring in range(rings):
        centre = _in_plane((ring - (rings - 1) / 2) * np.sqrt(3) * AROMATIC_CC, 0)
        for angle in range(30, 360, 60):
            if ring > 0 and angle in (150, 210):
                continue  # the previous ring placed these
            carbons.append(centre + _in_plane(AROMATIC_CC, angle))
            if ring == rings - 1 or angle not in (30, 330):
                hydrogens.append(centre + _in_plane(AROMATIC_CC + AROMATIC_CH, angle))
    return _atoms("C" * len(carbons) + "H" * len(hydrogens), carbons + hydrogens)


def _fullerene(pentagon=1.458, between=1.401):
    """C60: an icosahedron with its corners cut off, which leaves two lengths of bond."""
    golden = (1 + np.sqrt(5)) / 2
    signs = product((1, -1), (1, -1), range(3))
    corners = [np.roll([0, a, b * golden], turn) for a, b, turn in signs]  # edges of length 2
    edge = 2 * pentagon + between
    edges = [(p, q) for p, q in product(corners, corners) if abs(np.linalg.norm(p - q) - 2) < 0.1]
    return _atoms("C" * 60, [(edge * p + pentagon * (q - p)) / 2 for p, q in edges])


def _ammonia(length=1.012, angle=106.7):
    cosine = np.cos(np.radians(angle))
    dihedral = np.degrees(np.arccos(cosine / (1 + cosine)))  # makes the three angles equal
    return _from_zmatrix(
        ("N",),
        ("H", 0, length),
        ("H", 0, length, 1, angle),
        ("H", 0, length, 1, angle, 2, dihedral),
    )


def molecules():
    """Every molecule in this folder, by the stem of its file."""
    return {
        "hf": _from_zmatrix(("F",), ("H", 0, 0.917)),
        "nitrogen": _from_zmatrix(("N",), ("N", 0, 1.098)),
        "water": water_cluster(1),
        "ammonia": _ammonia(),
        "ethylene": _from_zmatrix(
            ("C",),
            ("C", 0, 1.339),
            ("H", 0, 1.086, 1, 121.2),
            ("H", 0, 1.086, 1, 121.2, 2, 180),
            ("H", 1, 1.086, 0, 121.2, 2, 0),
            ("H", 1, 1.086, 0, 121.2, 2, 180),
        ),
        "hydrogen_peroxide": _from_zmatrix(
            ("O",), ("O", 0, 1.46), ("H", 0, 0.965, 1, 100), ("H", 1, 0.965, 0, 100, 2, 112)
        ),
        "hydrazine": _from_zmatrix(
            ("N",),
            ("N", 0, 1.447),
            ("H", 0, 1.015, 1, 112),
            ("H", 0, 1.015, 1, 106, 2, 116),
            ("H", 1, 1.015, 0, 112, 2, -26),
            ("H", 1, 1.015, 0, 106, 2, 90),
        ),
        "ethanol": _from_zmatrix(
            ("C",),
            ("C", 0, 1.512),
            ("O", 1, 1.431, 0, 107.8),
            ("H", 2, 0.971, 1, 105.4, 0, 180),
            *[("H", 1, SINGLE_CH, 0, 110.7, 2, turn) for turn in (120, -120)],
            *[("H", 0, SINGLE_CH, 1, TETRAHEDRAL, 2, turn) for turn in (180, 60, -60)],
        ),
        "glycine": _from_zmatrix(
            ("N",),
            ("C", 0, 1.467),
            ("C", 1, 1.526, 0, 112.1),
            ("O", 2, 1.205, 1, 125.1, 0, 0),
            ("O", 2, 1.355, 1, 111.6, 0, 180),
            ("H", 4, 0.966, 2, 106.5, 1, 180),
            *[("H", 1, SINGLE_CH, 0, TETRAHEDRAL, 2, turn) for turn in (121, -121)],
            *[("H", 0, 1.01, 1, 110, 2, turn) for turn in (58, -58)],
        ),
        "benzene": _acene(1),
        "naphthalene": _acene(2),
        "c60": _fullerene(),
        "decane": alkane(10),
        "water8": water_cluster(8),
    }


def xyz_text(atoms, comment):
    """The text of an XYZ file that holds [(symbol, (x, y, z)), ...]."""
    lines = [str(len(atoms)), comment]
    for symbol, point in atoms:
        # Adding zero turns -0.0 into 0.0, so that rounding noise cannot change the text.
        lines.append(f"{symbol:<2}" + "".join(f"{round(x, 6) + 0.0:13.6f}" for x in point))
    return "\n".join(lines) + "\n"


def files():
    """The text of every file, by its name."""
    titles = {"hf": "hydrogen fluoride", "water8": "water octamer", "c60": "buckminsterfullerene"}
    return {
        f"{stem}.xyz": xyz_text(atoms, titles.get(stem, stem.replace("_", " ")))
        for stem, atoms in molecules().items()
    }


if __name__ == "__main__":
    for name, text in files().items():
        Path(__file__).with_name(name).write_text(text)
