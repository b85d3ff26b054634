"""X C X^T for many symmetric C: the inner loop of the structured multilinear product."""

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.dense import blas


class Congruence:
    """The map C -> X C X^T from packed symmetric matrices to packed symmetric matrices.

    With C = T + T^T and T lower triangular, X C X^T = (X T) X^T + X (X T)^T. For square X that
    is 3 n^3 flops rather than 4 n^3. One instance may serve several threads at once.

    Args:
        x: The (m, n) matrix X.
        rows: With ``cols``, the k positions (row >= col) at which each C is given.
        cols: Positions that are left out hold zero.
    """

    def __init__(self, x: Floats, rows: Ints, cols: Ints) -> None:
        self._x = np.ascontiguousarray(x, dtype=np.float64)
        m, n = self._x.shape
        self._scatter = rows * n + cols
        self._gather = np.flatnonzero(np.tri(m, dtype=bool))
        self._mirror = self._gather % max(m, 1) * m + self._gather // max(m, 1)
        self.width = len(self._gather)

    def __call__(self, values: Floats, out: Floats | None = None) -> Floats:
        """Map (b, k) values to the (b, m (m + 1) / 2) lower triangles, ordered by rows."""
        m, n = self._x.shape
        if out is None:
            out = np.empty((len(values), self.width))
        triangle, half, product = np.zeros((n, n)), np.empty((m, n)), np.empty((m, m))
        flat = triangle.reshape(-1)
        diagonal = flat[:: n + 1]
        for packed, result in zip(values, out, strict=True):
            diagonal[:] = 0.0
            flat[self._scatter] = packed
            diagonal *= 0.5
            half[:] = self._x
            blas.times_lower(half, triangle)
            np.matmul(half, self._x.T, out=product)  # the flops of syr2k, at a better rate
            product.take(self._gather, out=result, mode="clip")
            result += product.take(self._mirror, mode="clip")
        return out
