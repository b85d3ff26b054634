"""Slabs: a few sparse symmetric matrices on one pattern, and their products with dense ones.

These are the only calls into slab.c. Each has a NumPy twin for where there is no compiler.
"""

import ctypes
import math
from ctypes import byref, c_int64, c_void_p
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from eritrans._types import Floats, Ints, Reals
from eritrans.runtime.library import library


class _Operand(ctypes.Structure):
    _fields_ = (("data", c_void_p), ("index", c_void_p), ("stride", c_int64), ("count", c_int64))


def _call(name: str, *arguments: Any) -> int:
    def passed(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return c_void_p(value.ctypes.data)
        return byref(value) if isinstance(value, _Operand) else c_int64(value)

    return getattr(library(), f"eritrans_{name}")(*map(passed, arguments))


def _vector_bytes() -> int:
    return _call("vector_bytes")


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> Reals:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, dtype=np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_copy(matrix: Reals, dtype: DTypeLike) -> Reals:
    """A copy in which every row starts on a cache line."""
    out = aligned((len(matrix), -(-matrix.shape[1] // 16) * 16), dtype)[:, : matrix.shape[1]]
    out[:] = matrix
    return out


class _Partners(NamedTuple):
    """For index a, terms start[a] to start[a + 1] - 1 name a position and its other index."""

    start: NDArray[np.int64]
    pair: NDArray[np.int32]
    partner: NDArray[np.int32]


class Pattern:
    """The k distinct positions (row >= col) at which symmetric (n, n) matrices are stored."""

    def __init__(self, n: int, rows: Ints, cols: Ints) -> None:
        if rows.shape != cols.shape or len(rows) >= 2**31:
            raise ValueError("the rows and columns of a pattern do not fit together")
        self.n, self.rows, self.cols = n, rows, cols
        self._partners: _Partners | None = None

    def partners(self) -> _Partners:
        """Made on first use, since J needs none."""
        if self._partners is None:
            self._partners = _find_partners(self.n, self.rows, self.cols)
        return self._partners


def _find_partners(n: int, rows: Ints, cols: Ints) -> _Partners:
    rows, cols = (np.ascontiguousarray(x, dtype=np.int64) for x in (rows, cols))
    if library():
        found = _Partners(np.zeros(n + 2, np.int64), *np.empty((2, 2 * len(rows)), np.int32))
        if _call("partners", n, len(rows), rows, cols, *found):
            raise ValueError("a position lies outside the matrix")
        return found
    off = np.flatnonzero(rows != cols)
    own, pair = np.append(rows, cols[off]), np.append(np.arange(len(rows)), off)
    order = np.lexsort((pair, own))
    partner = np.append(cols, rows[off])[order].astype(np.int32)
    return _Partners(
        np.searchsorted(own[order], np.arange(n + 2)), pair[order].astype(np.int32), partner
    )


@dataclass(frozen=True)
class Slab:
    """b symmetric matrices C_v, with the (k, b) ``values`` in single or double precision."""

    values: Reals
    pattern: Pattern

    @classmethod
    def of(cls, vectors: Floats, pattern: Pattern) -> "Slab":
        """From (b, k) rows."""
        return cls(np.ascontiguousarray(vectors.T), pattern)

    def __len__(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, which: slice) -> "Slab":
        return replace(self, values=self.values[:, which])

    def astype(self, dtype: DTypeLike) -> "Slab":
        if self.values.dtype == dtype:
            return self
        return replace(self, values=aligned_copy(self.values, dtype))

    def times(self, coeff: Reals, *, vectors_last: bool = False) -> Reals:
        """C_v X for an (n, p) matrix of the same precision: (n, b, p), or else (n, p, b)."""
        values, pattern = self.values, self.pattern
        if (
            len(values) != len(pattern.rows)
            or len(coeff) != pattern.n
            or coeff.dtype != values.dtype
        ):
            raise ValueError("the matrix does not fit the slab")
        start, pair, partner = pattern.partners()
        left, right = (coeff, partner), (values, pair)
        if not vectors_last:
            left, right = right, left
        out = aligned((pattern.n, left[0].shape[1], right[0].shape[1]), values.dtype)
        if not library():
            for a, product in enumerate(out):
                terms = slice(*start[a : a + 2])
                np.matmul(left[0][left[1][terms]].T, right[0][right[1][terms]], out=product)
        elif out.size:
            p, q = _operand(*left), _operand(*right)
            single, large = values.dtype == np.float32, q if vectors_last else p
            _call("half", single, _vector_bytes(), pattern.n, start, p, q, large, out)
        return out


def _operand(matrix: Reals, index: NDArray[np.int32]) -> _Operand:
    stride, rest = divmod(matrix.strides[0], matrix.itemsize)
    by_rows = matrix.shape[1] == 1 or matrix.strides[1] == matrix.itemsize or not matrix.size
    if rest or not by_rows or matrix.dtype not in (np.float32, np.float64):
        raise ValueError("the kernel needs real matrices with contiguous rows")
    return _Operand(matrix.ctypes.data, index.ctypes.data, stride, matrix.shape[1])


def pack_lower(block: Reals, first: int, out: Floats) -> None:
    """Copy block[p - first, v, q - first] to out[v, p (p + 1) / 2 + q], wherever q <= p."""
    rows, vectors, cols = block.shape
    stop = first + rows
    fits = len(out) == vectors and first >= 0 and out.shape[1] >= stop * (stop + 1) // 2
    plain = block.flags.c_contiguous and out.flags.c_contiguous and out.flags.writeable
    if not (fits and plain and out.dtype == np.float64 and block.dtype in (np.float32, np.float64)):
        raise ValueError("the block does not fit the packed triangles")
    if library():
        single = block.dtype == np.float32
        _call("pack_lower", single, first, rows, vectors, cols, block, out, out.shape[1])
        return
    for p, row in enumerate(block, first):
        count = min(cols, p - first + 1)
        out[:, p * (p + 1) // 2 + first :][:, :count] = row[:, :count]
