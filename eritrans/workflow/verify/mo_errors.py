"""Measure the error of the MO integrals, where it is likely to be largest.

But for screening the error is positive semidefinite, so it peaks at some (pq|pq). The exchange
matrix of one orbital p holds those for every q.
"""

import numpy as np

from eritrans._types import Floats
from eritrans.factor.cholesky import Cholesky
from eritrans.workflow.verify.stored import stream

KINDS = ("occupied", "occupied_virtual", "virtual")


def most_orbitals(nao: int) -> int:
    """How many to try in one set of orbitals. Each adds a tenth to the direct pass."""
    return 8 if nao <= 300 else 4


class WorstOrbitals:
    """The orbitals of one spin whose integrals are probably the worst."""

    def __init__(self, name: str, vectors: Cholesky, coeff: Floats, occupied: int) -> None:
        self.coeff, self.occupied = coeff, occupied
        self.orbitals = _choose(vectors, coeff, occupied)
        self.densities = {f"{name} p{p}": np.outer(coeff[:, p], coeff[:, p]) for p in self.orbitals}

    def contract(self, matrices: Floats) -> Floats:
        """A batch's share of (pq|pr), for each chosen p."""
        rows = matrices[:, self.orbitals].transpose(1, 0, 2)
        return rows.transpose(0, 2, 1) @ rows

    def errors(self, stored: Floats, k: dict[str, Floats]) -> list[tuple[str, float]]:
        """Kinds of pair and errors found for them, given the exact exchange matrices."""
        found, cut = [], self.occupied
        for p, key, ours in zip(self.orbitals, self.densities, stored, strict=True):
            error = np.abs(self.coeff.T @ k[key] @ self.coeff - ours)
            for virtual, block in enumerate((error[:cut, :cut], error[cut:, cut:])):
                if block.size:
                    found.append((KINDS[virtual + (p >= cut)], float(block.max())))
        return found


def _choose(vectors: Cholesky, coeff: Floats, occupied: int) -> list[int]:
    norb, most = vectors.norb, most_orbitals(len(coeff))
    if norb <= most:
        return list(range(norb))
    # Two signs of a large error: the last vectors still add much, or the coefficients are large.
    late, first = np.zeros((norb, norb)), vectors.rank * 7 // 8
    for _, squares in stream([vectors], lambda c: np.square(c).sum(axis=0), _no_progress, first):
        late += squares
    lengths = np.square(coeff).sum(axis=0)
    filled, empty = slice(occupied), slice(occupied, None)
    scores = [
        (late[filled, filled].max(axis=1, initial=0.0), 0),
        (late[empty, empty].max(axis=1, initial=0.0), occupied),
        (late[empty, filled].max(axis=1, initial=0.0), occupied),
        (lengths[empty], occupied),
        (late[filled, empty].max(axis=1, initial=0.0), 0),
        (lengths[filled], 0),
    ]
    # The best by each score, then the second best, and so on.
    ranked = sorted(
        (place, which, int(p) + offset)
        for which, (score, offset) in enumerate(scores)
        for place, p in enumerate(np.argsort(-score, kind="stable")[:most])
    )
    return list(dict.fromkeys(p for _, _, p in ranked))[:most]


def _no_progress(fraction: float, note: str) -> None:
    """This pass is too short to show."""
