"""Where the entries of a matrix come from: an array, or the user's code on demand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from eritrans._types import Floats, Ints
from eritrans.errors import InputError
from eritrans.linalg._arguments import as_count, as_real, as_square, require_choice

Method: TypeAlias = Literal["lazy", "lapack"]


class ColumnSource(Protocol):
    """All that the lazy Cholesky factorization of section 4.2 needs of an (N, N) matrix."""

    def diagonal(self) -> ArrayLike:
        """The (N,) diagonal. It is asked for once."""

    def column(self, j: int, /) -> ArrayLike:
        """The (N,) column j. It is asked for only if j is a pivot."""


@dataclass(frozen=True)
class LazyMatrix:
    """A matrix given by a function of its indices.

    Args:
        entries: Takes two (k,) integer arrays i and j, and returns the (k,) entries A[i, j].
        order: The N of the (N, N) matrix.
    """

    entries: Callable[[Ints, Ints], ArrayLike]
    order: int

    def __post_init__(self) -> None:
        if not callable(self.entries):
            raise InputError("entries must be a function of two index arrays")
        as_count(self.order, "order")


def as_vector(values: ArrayLike, size: int, name: str) -> Floats:
    vector = as_real(values, name)
    if vector.shape != (size,):
        raise InputError(f"{name} must have shape ({size},), but has shape {vector.shape}")
    return vector


def require_method(method: Method, *, dense: bool) -> None:
    require_choice(method, "method", ("lazy", "lapack"))
    if method == "lapack" and not dense:
        raise InputError('method="lapack" needs an array; a lazy source takes method="lazy"')


class Reader:
    """Reads entries from an array or a `LazyMatrix`, and counts them."""

    def __init__(self, a: ArrayLike | LazyMatrix, method: Method, *, check: bool) -> None:
        self.evaluations = 0
        self.array: Floats | None = None
        if isinstance(a, LazyMatrix):
            self._entries = a.entries
            self.order = int(a.order)
        elif callable(a) or hasattr(a, "column"):
            raise InputError("give an array, or single entries through LazyMatrix(entries, order)")
        else:
            array = as_square(a, check=check)
            # A = A^T, so columns are read along whichever axis is contiguous.
            self.array = array.T if array.flags.f_contiguous else array
            self.order = len(array)
        require_method(method, dense=self.array is not None)

    def at(self, rows: Ints, cols: Ints) -> Floats:
        self.evaluations += len(rows)
        if self.array is not None:
            return self.array[cols, rows]
        if not len(rows):
            return np.empty(0)
        # The copies keep our indices from the user's code, and its buffers from ours.
        values = self._entries(rows.copy(), cols.copy())
        return as_vector(values, len(rows), "the result of entries(i, j)").copy()

    def diagonal(self) -> Floats:
        everything = np.arange(self.order)
        return self.at(everything, everything)

    def column(self, j: int) -> Floats:
        if self.array is None:
            return self.at(np.arange(self.order), np.full(self.order, j))
        self.evaluations += self.order
        return self.array[j]
