"""The sample molecules equal their generator's output and have the bonds their names imply."""

import runpy
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "molecules"
GENERATE = runpy.run_path(str(FOLDER / "generate.py"))
VALENCE = {"H": 1, "F": 1, "O": 2, "N": 3, "C": 4}

# For each kind of bond: how many, and its textbook length in Angstrom.
BONDS = {
    "hf": {"FH": (1, 0.92)},
    "nitrogen": {"NN": (1, 1.10)},
    "water": {"HO": (2, 0.96)},
    "ammonia": {"HN": (3, 1.01)},
    "ethylene": {"CC": (1, 1.34), "CH": (4, 1.09)},
    "hydrogen_peroxide": {"OO": (1, 1.47), "HO": (2, 0.96)},
    "hydrazine": {"NN": (1, 1.45), "HN": (4, 1.01)},
    "ethanol": {"CC": (1, 1.52), "CO": (1, 1.43), "CH": (5, 1.09), "HO": (1, 0.96)},
    "glycine": {
        "CC": (1, 1.52),
        "CN": (1, 1.47),
        "CO": (2, 1.28),  # the mean of a double and a single bond
        "CH": (2, 1.09),
        "HN": (2, 1.01),
        "HO": (1, 0.96),
    },
    "benzene": {"CC": (6, 1.40), "CH": (6, 1.08)},
    "naphthalene": {"CC": (11, 1.40), "CH": (8, 1.08)},
    "c60": {"CC": (90, 1.44)},  # sixty of 1.46 and thirty of 1.40
    "decane": {"CC": (9, 1.53), "CH": (22, 1.09)},
    "water8": {"HO": (16, 0.96)},
}


def check_bonds(atoms, expected):
    """Any two atoms within 1.6 Angstrom, or 1.5 for two hydrogens, must be an expected bond."""
    found = {}
    for (a, p), (b, q) in combinations(atoms, 2):
        distance = np.linalg.norm(np.subtract(p, q))
        if distance < (1.5 if a == b == "H" else 1.6):
            found.setdefault("".join(sorted(a + b)), []).append(distance)
    assert found.keys() == expected.keys()
    for kind, (count, length) in expected.items():
        assert len(found[kind]) == count
        assert np.mean(found[kind]) == pytest.approx(length, abs=0.015)


def test_files_equal_the_generator():
    assert {path.name: path.read_text() for path in FOLDER.glob("*.xyz")} == GENERATE["files"]()
    assert {path.stem for path in FOLDER.glob("*.xyz")} == BONDS.keys()


@pytest.mark.parametrize("name", BONDS)
def test_bonds(name):
    count, _, *lines = (FOLDER / f"{name}.xyz").read_text().splitlines()
    atoms = [(symbol, [float(x) for x in point]) for symbol, *point in map(str.split, lines)]
    assert len(atoms) == int(count)
    assert sum(VALENCE[symbol] for symbol, _ in atoms) % 2 == 0  # a closed shell
    check_bonds(atoms, BONDS[name])


@pytest.mark.parametrize("carbons", [2, 3, 20])
def test_alkanes(carbons):
    atoms = GENERATE["alkane"](carbons)
    assert Counter(symbol for symbol, _ in atoms) == {"C": carbons, "H": 2 * carbons + 2}
    check_bonds(atoms, {"CC": (carbons - 1, 1.53), "CH": (2 * carbons + 2, 1.09)})


@pytest.mark.parametrize("count", [1, 2, 9, 27, 64])
def test_water_clusters(count):
    atoms = GENERATE["water_cluster"](count)
    assert Counter(symbol for symbol, _ in atoms) == {"O": count, "H": 2 * count}
    check_bonds(atoms, {"HO": (2 * count, 0.96)})
