"""X C X^T for many symmetric C: the inner loop of the structured multilinear product."""

from itertools import pairwise

import numpy as np

from eritrans._types import Floats, Reals
from eritrans.dense.slab import Slab, aligned_copy, pack_lower

COLUMNS = 64  # of the result, made together


class Congruence:
    """The map C -> X C X^T from a slab to packed lower triangles.

    C X^T takes only the stored elements, and the second product makes only the lower triangle:
    4 k m + n m^2 flops for k stored elements. One instance may serve several threads at once.

    Args:
        x: The (m, n) matrix X.
        double: For a slab in single precision, how many leading columns of the result are still
            computed in double. The default is all.
    """

    def __init__(self, x: Floats, double: int | None = None) -> None:
        m = len(x)
        self.width = m * (m + 1) // 2
        double = m if double is None else min(m, -(-double // 16) * 16)
        cuts = [*range(0, double, COLUMNS), *range(double, m, COLUMNS), m]
        self._parts = list(pairwise(cuts))
        self._double = double
        self._coeff: dict[type, Reals] = {np.float64: aligned_copy(x.T, np.float64)}
        if double < m:
            self._coeff[np.float32] = aligned_copy(x.T, np.float32)

    def __call__(self, slab: Slab, out: Floats | None = None) -> Floats:
        """(b, m (m + 1) / 2): the lower triangles, by rows."""
        out = np.empty((len(slab), self.width)) if out is None else out
        n, exact = slab.pattern.n, slab.astype(np.float64) if self._double else slab
        for first, stop in self._parts:
            part = exact if first < self._double else slab
            coeff = self._coeff[part.values.dtype.type][:n, first:]
            half = part.times(coeff[:, : stop - first])
            block = coeff.T @ half.reshape(n, len(slab) * (stop - first))
            pack_lower(block.reshape(coeff.shape[1], *half.shape[1:]), first, out)
        return out
