"""The pivoted Cholesky factorization P A P^T = L L^T: lazy and left-looking, or by LAPACK."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from eritrans._types import Floats, Ints
from eritrans.errors import InputError
from eritrans.linalg._arguments import as_count, as_real, largest, require_finite
from eritrans.linalg._limits import Limits
from eritrans.linalg._sources import (
    ColumnSource,
    LazyMatrix,
    Method,
    Reader,
    as_vector,
    require_method,
)
from eritrans.linalg._symmetry import Symmetry, refuse_symmetry, require_symmetry


@dataclass(frozen=True, eq=False)
class Cholesky:
    """A = Y Y^T + E, with Y = P^T L and a positive semidefinite remainder E (section 1.1).

    Attributes:
        vectors: The (N, r) matrix Y. ``vectors[pivots]`` is lower triangular.
        pivots: The (r,) columns of A that were chosen, in order.
        residual: The (N,) diagonal of E.
        evaluations: How many entries of A the factorization read.
    """

    vectors: Floats
    pivots: Ints
    residual: Floats
    evaluations: int

    @property
    def rank(self) -> int:
        """The number r of vectors."""
        return len(self.pivots)

    @property
    def max_residual(self) -> float:
        """max |E|, which a semidefinite E takes on its diagonal."""
        return largest(self.residual)

    def truncate(self, rank: int) -> "Cholesky":
        """Keep at most ``rank`` leading vectors."""
        dropped = self.vectors[:, as_count(rank, "rank") :]
        residual = self.residual + np.einsum("ik,ik->i", dropped, dropped)
        return Cholesky(self.vectors[:, :rank], self.pivots[:rank], residual, self.evaluations)

    def to_dense(self) -> Floats:
        """The (N, N) matrix Y Y^T."""
        return self.vectors @ self.vectors.T


def factor_cholesky(
    a: ArrayLike | LazyMatrix | ColumnSource,
    *,
    tol: float | None = None,
    max_rank: int | None = None,
    method: Method = "lazy",
    check: bool = True,
) -> Cholesky:
    """Factor a positive semidefinite matrix as A = Y Y^T + E with max |E| <= tol.

    The lazy method is (4.1): each step picks the largest diagonal entry of E and asks for that
    column of A alone. Rank r costs N (r + 1) entries, O(N r^2) flops and O(N r) memory.

    Args:
        a: The (N, N) matrix, as an array, a `LazyMatrix` or a `ColumnSource`.
        tol: The bound on E. The default is N eps max |A|, and the least is 32 eps max |A|.
        max_rank: Stop at this rank even if ``tol`` is not met; see ``max_residual``.
        method: "lapack" runs the right-looking PSTRF, which is faster at high rank but needs
            an array.
        check: False skips the tests that read entries which the factorization does not need.

    Raises:
        InputError: A is not symmetric, is indefinite, holds NaN, is complex or has the wrong
            shape. For a lazy source, or without ``check``, only the entries read can tell.
    """
    if hasattr(a, "column"):
        source = cast(ColumnSource, a)
        require_method(method, dense=False)
        diagonal = as_real(source.diagonal(), "the diagonal")
        diagonal = as_vector(diagonal, diagonal.size, "the diagonal")

        def column(j: int) -> Floats:
            return as_vector(source.column(j), len(diagonal), f"column {j}")

        return factor_lazily(diagonal, column, Limits.from_diagonal(diagonal, tol), max_rank)

    reader = Reader(a, method, check=check)
    if check and reader.array is not None:
        require_symmetry(reader.array, "symmetric")
    diagonal = reader.diagonal()
    limits = Limits.from_diagonal(diagonal, tol)
    if method == "lapack" and reader.array is not None:
        factor = factor_in_place(reader.array.copy(), limits, max_rank)
    else:
        factor = factor_lazily(diagonal, reader.column, limits, max_rank)
    if check and reader.array is not None:
        limits.require_bounded(reader.array, factor.vectors, factor.max_residual)
    return factor


def factor_lazily(
    diagonal: Floats,
    column: Callable[[int], Floats],
    limits: Limits,
    max_rank: int | None,
    symmetry: Symmetry = "symmetric",
) -> Cholesky:
    """Section 4.2. ``symmetry`` is the claim to blame if the columns contradict each other."""
    order, tol = len(diagonal), limits.tol
    most = order if max_rank is None else min(order, as_count(max_rank, "max_rank"))
    residual = diagonal.copy()
    pivots = np.empty(most, dtype=np.intp)
    y = np.empty((0, order))  # Y^T, so that each vector is contiguous
    leftovers = []
    rank = 0
    with np.errstate(invalid="ignore", over="ignore"):  # NaN is reported below
        while rank < most:
            j = int(residual.argmax())
            pivot = residual.item(j)
            if not pivot > tol:
                break
            if rank == len(y):
                grown = np.empty((min(most, rank + max(32, rank // 2)), order))
                grown[:rank] = y
                y = grown
            known, vector = y[:rank], y[rank]
            np.subtract(column(j), known[:, j].dot(known), out=vector)
            pivots[rank] = j
            rank += 1
            # On the pivot rows, symmetry leaves nothing but the pivot itself.
            done = pivots[:rank]
            vector[j] -= pivot
            leftovers.append(vector[done])
            vector[done] = 0.0
            root = sqrt(pivot)
            vector *= 1.0 / root
            residual -= vector * vector
            vector[j], residual[j] = root, 0.0
    if leftovers:
        _require_consistent(leftovers, limits, symmetry)
    limits.require_semidefinite(residual)
    return Cholesky(y[:rank].copy().T, pivots[:rank].copy(), residual, order * (rank + 1))


def _require_consistent(leftovers: list[Floats], limits: Limits, symmetry: Symmetry) -> None:
    together = np.concatenate(leftovers)
    require_finite(together, "the matrix")
    if (gap := largest(together)) > limits.slack:
        first = next(leftover for leftover in leftovers if largest(leftover) > limits.slack)
        if symmetry == "symmetric" and largest(first[:-1]) <= limits.slack:
            raise InputError(f"a column differs from the diagonal by {abs(first[-1]):.2g}")
        refuse_symmetry(symmetry, f"entries that should be equal differ by about {gap:.2g}")


def factor_in_place(a: Floats, limits: Limits, max_rank: int | None) -> Cholesky:
    """LAPACK's PSTRF on a row-major symmetric matrix, which it overwrites."""
    order, diagonal = len(a), a.diagonal().copy()
    require_finite(a, "the matrix")
    vectors, pivots = np.empty((order, 0)), np.empty(0, dtype=np.intp)
    if order and diagonal.max() > limits.tol:  # PSTRF takes its first pivot whatever the size
        lower, chosen, rank, _ = lapack.dpstrf(a.T, tol=limits.tol, lower=True, overwrite_a=True)
        chosen = chosen.astype(np.intp) - 1
        vectors, pivots = np.empty((order, rank)), chosen[:rank]
        vectors[chosen] = np.tril(lower[:, :rank])
    residual = diagonal - np.einsum("ik,ik->i", vectors, vectors)
    residual[pivots] = 0.0
    limits.require_semidefinite(residual)
    factor = Cholesky(vectors, pivots, residual, order * order)
    if max_rank is None:
        return factor
    factor = factor.truncate(as_count(max_rank, "max_rank"))
    return replace(factor, vectors=factor.vectors.copy())  # lets go of the dropped vectors
