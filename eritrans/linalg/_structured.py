"""Low-rank approximation that keeps centrosymmetry or PS-symmetry: Fig. 2.1."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from eritrans._types import Floats
from eritrans.errors import InputError
from eritrans.linalg._arguments import largest
from eritrans.linalg._blocks import Half, Structure, block_diagonalize, halves_of
from eritrans.linalg._cholesky import Cholesky, factor_in_place, factor_lazily
from eritrans.linalg._limits import Limits
from eritrans.linalg._sources import LazyMatrix, Method, Reader
from eritrans.linalg._symmetry import permutation_of, refuse_symmetry, require_symmetry


@dataclass(frozen=True, eq=False)
class StructuredCholesky:
    """A = Y_sym Y_sym^T + Y_skew Y_skew^T + E, as in (1.20) and (2.30).

    Every rank-1 term has the symmetry of A, and so has every truncation.

    Attributes:
        symmetry: "centro" or "ps".
        sym: The half-size factorization of A_sym (2.26), or of A_+ (1.16).
        skew: The half-size factorization of A_skew (2.27), or of A_- (1.17).
        evaluations: How many entries of A the factorization read.
    """

    symmetry: Structure
    sym: Cholesky
    skew: Cholesky
    evaluations: int

    @property
    def rank(self) -> int:
        """r_sym + r_skew."""
        return self.sym.rank + self.skew.rank

    @property
    def max_residual(self) -> float:
        """max |E|, which a semidefinite E takes on its diagonal."""
        sym, _ = self._halves()
        diagonal = self.sym.residual.copy()
        paired = sym.index != sym.mirror
        diagonal[paired] = (diagonal[paired] + self.skew.residual) / 2
        return largest(diagonal)

    def expand(self) -> tuple[Floats, Floats]:
        """Y_sym = Q_sym P^T L of shape (N, r_sym), and Y_skew of shape (N, r_skew)."""
        sym, skew = self._halves()
        return sym.expand(self.sym.vectors), skew.expand(self.skew.vectors)

    def truncate(self, sym_rank: int, skew_rank: int) -> "StructuredCholesky":
        """Keep at most this many leading terms of each sum: A_{r+, r-} of (1.20)."""
        return replace(self, sym=self.sym.truncate(sym_rank), skew=self.skew.truncate(skew_rank))

    def to_dense(self) -> Floats:
        """The (N, N) matrix Y_sym Y_sym^T + Y_skew Y_skew^T."""
        y = np.hstack(self.expand())
        return y @ y.T

    def _halves(self) -> tuple[Half, Half]:
        return halves_of(self.symmetry, len(self.sym.residual) + len(self.skew.residual))


def factor_structured(
    a: ArrayLike | LazyMatrix,
    *,
    symmetry: Structure,
    tol: float | None = None,
    max_rank: tuple[int, int] | None = None,
    method: Method = "lazy",
    check: bool = True,
) -> StructuredCholesky:
    """Represent a semidefinite A by pivoted Cholesky factorizations of A_sym and A_skew.

    The lazy method never forms the blocks. By (2.18) and (2.19), a column of either block comes
    from one column of A, so the set-up costs O(N r) rather than O(N^2).

    Args:
        a: The (N, N) matrix, as an array or a `LazyMatrix`.
        symmetry: "centro" for any N, or "ps" for N = n^2.
        tol: The bound on each entry of E, in A itself. See `factor_cholesky`.
        max_rank: The largest (r_sym, r_skew).
        method: "lazy", or "lapack" to form both blocks and run PSTRF on them.
        check: False skips the tests that read entries which the factorization does not need.
            For an array they cost O(N^2 r), far more than a lazy factorization of low rank.

    Raises:
        InputError: As `factor_cholesky`, or A lacks the symmetry.
    """
    if max_rank is not None and not (isinstance(max_rank, tuple | list) and len(max_rank) == 2):
        raise InputError(f"max_rank must be a pair (r_sym, r_skew), not {max_rank!r}")
    sym_rank, skew_rank = (None, None) if max_rank is None else max_rank
    reader = Reader(a, method, check=check)
    sym, skew = halves_of(symmetry, reader.order)
    if check and reader.array is not None:
        require_symmetry(reader.array, symmetry)
    diagonal = reader.diagonal()
    # Both blocks take their limits from A: one of them may hold nothing but rounding.
    limits = Limits.from_diagonal(diagonal, tol)
    if (gap := largest(diagonal[skew.index] - diagonal[skew.mirror])) > limits.slack:
        refuse_symmetry(symmetry, f"diagonal entries that should be equal differ by {gap:.2g}")
    if check and reader.array is None and reader.order:
        _compare_mirrored_columns(reader, int(diagonal.argmax()), symmetry, limits)

    if method == "lapack" and reader.array is not None:
        with np.errstate(invalid="ignore"):  # factor_in_place reports NaN
            plus, minus = block_diagonalize(reader.array, symmetry=symmetry, check=False)
        first = factor_in_place(plus, limits, sym_rank)
        second = factor_in_place(minus, limits, skew_rank)
        reader.evaluations += 2 * plus.size
    else:
        cross = diagonal.copy()  # A(i, p(i))
        cross[skew.index] = reader.at(skew.mirror, skew.index)

        def factor_block(half: Half, most: int | None) -> Cholesky:
            column = half.block_columns(reader.column)
            block_diagonal = half.combine(diagonal, cross)[half.index] * half.weight**2
            return factor_lazily(block_diagonal, column, limits, most, symmetry)

        first, second = factor_block(sym, sym_rank), factor_block(skew, skew_rank)

    factor = StructuredCholesky(symmetry, first, second, reader.evaluations)
    if check and reader.array is not None:
        limits.require_bounded(reader.array, np.hstack(factor.expand()), factor.max_residual)
    return factor


def _compare_mirrored_columns(reader: Reader, j: int, symmetry: Structure, limits: Limits) -> None:
    """Test one column of A = P A P: at low rank, the pivot columns alone may not tell."""
    p = permutation_of(symmetry, reader.order)
    if (gap := largest(reader.column(j) - reader.column(p.item(j))[p])) > limits.slack:
        refuse_symmetry(symmetry, f"column {j} differs from its mirror image by {gap:.2g}")
