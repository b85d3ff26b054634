"""The orbits of AO pairs. A vector of one irrep is stored on one pair of each orbit."""

import numpy as np

from eritrans._types import Bools, Floats, Ints
from eritrans.dense.slab import Pattern
from eritrans.linalg import InvolutionGroup
from eritrans.symmetry.aos import AoSymmetry


def _images(pairs: Ints, symmetry: AoSymmetry, element: int) -> Ints:
    """Where in the list each pair goes, or -1 if its image is not there."""
    n, (a, b) = len(symmetry.group.orbit), pairs.T
    place, image = np.full((n, n), -1, dtype=np.int32), symmetry.group.images[element]
    place[a, b] = place[b, a] = np.arange(len(pairs))
    return place[image[a], image[b]].astype(np.intp)


def in_whole_orbits(pairs: Ints, symmetry: AoSymmetry) -> Bools:
    """Rounding may put some pairs of an orbit on each side of a cutoff."""
    present = [_images(pairs, symmetry, h) >= 0 for h in range(1, symmetry.order)]
    return np.all([np.ones(len(pairs), dtype=bool), *present], axis=0)


class PairOrbits:
    """A list of (k, 2) ``pairs`` a >= b that the group maps onto itself."""

    def __init__(self, pairs: Ints, symmetry: AoSymmetry) -> None:
        self.pairs, self.symmetry = pairs, symmetry
        signs = symmetry.group.signs
        generators = [
            (_images(pairs, symmetry, h), signs[h, pairs[:, 0]] * signs[h, pairs[:, 1]])
            for h in (2**i for i in range(symmetry.order.bit_length() - 1))
        ]
        self.group = InvolutionGroup(len(pairs), generators)
        self.count = len(self.group.sizes)
        self._patterns: dict[tuple[int, bool], Pattern] = {}

    def supports(self) -> Bools:
        """(irreps, orbits): where a vector of each irrep can be other than zero."""
        return self.group.coefficients[:, self.group.representatives] != 0

    def pattern(self, irrep: int, *, reduced: bool) -> Pattern:
        """An irrep's matrices by orbit; if ``reduced``, only the representative AOs' rows."""
        key = irrep, reduced and self.symmetry.order > 1
        if key not in self._patterns:
            aos, signs = self.symmetry.group, self.group.coefficients[irrep]
            some = np.flatnonzero(signs)
            self._patterns[key] = Pattern.of(
                len(aos.orbit),
                *self.pairs[some].T,
                positions=self.group.orbit[some],
                negative=signs[some] < 0,
                outputs=aos.representatives if key[1] else None,
                size=self.count,
            )
        return self._patterns[key]

    def project(self, matrix: Floats) -> Floats:
        """(irreps, orbits): weights whose product with a vector is sum_ab C[a, b] matrix[a, b]."""
        a, b = self.pairs.T
        folded = matrix[a, b] + matrix[b, a] * (a != b)
        parts = self.group.coefficients
        return np.array([np.bincount(self.group.orbit, s * folded, self.count) for s in parts])

    def expand(self, values: Floats) -> Floats:
        """(n, n): the sum of one matrix of each irrep, from their (irreps, orbits) values."""
        out, (a, b) = np.zeros((len(self.symmetry.group.orbit),) * 2), self.pairs.T
        out[a, b] = out[b, a] = (self.group.coefficients * values[:, self.group.orbit]).sum(axis=0)
        return out
