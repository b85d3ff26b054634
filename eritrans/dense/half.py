"""A^T C_i for a thin matrix A: the costly half of K and of an orbital block."""

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.dense import blas


class HalfTransform:
    """The map from (b, k) stored vectors to the (b, p, n) products with an (n, p) matrix."""

    def __init__(self, coeff: Floats, rows: Ints, cols: Ints) -> None:
        self._scatter = rows * len(coeff) + cols
        self._left = np.ascontiguousarray(coeff.T)

    def __call__(self, values: Floats) -> Floats:
        p, n = self._left.shape
        out, lower = np.empty((len(values), p, n)), np.zeros((n, n))
        flat = lower.reshape(-1)
        for stored, product in zip(values, out, strict=True):
            flat[self._scatter] = stored
            blas.times_symmetric(product, self._left, lower)
        return out
