"""X C X^T for many symmetric C: the inner loop of the structured multilinear product."""

from itertools import pairwise

import numpy as np

from eritrans._types import Floats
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
        left: In place of X on the left, for slabs that give only some rows of C X^T.
    """

    def __init__(self, x: Floats, double: int | None = None, left: Floats | None = None) -> None:
        m = len(x)
        self.width = m * (m + 1) // 2
        double = m if double is None else min(m, -(-double // 16) * 16)
        cuts = [*range(0, double, COLUMNS), *range(double, m, COLUMNS), m]
        self._parts = list(pairwise(cuts))
        self._double = double
        dtypes = (np.float64, np.float32)[: 1 + (double < m)]
        self._right = {np.dtype(t): aligned_copy(x.T, t) for t in dtypes}
        self._left = (
            self._right if left is None else {np.dtype(t): aligned_copy(left.T, t) for t in dtypes}
        )

    def __call__(self, slab: Slab, out: Floats | None = None) -> Floats:
        """(b, m (m + 1) / 2): the lower triangles, by rows."""
        out = np.empty((len(slab), self.width)) if out is None else out
        exact = slab.astype(np.float64) if self._double else slab
        for first, stop in self._parts:
            part = exact if first < self._double else slab
            half = part.times(self._right[part.values.dtype][:, first:stop])
            left = self._left[half.dtype][:, first:].T
            block = left @ half.reshape(len(half), len(slab) * (stop - first))
            pack_lower(block.reshape(len(left), *half.shape[1:]), first, out)
        return out
