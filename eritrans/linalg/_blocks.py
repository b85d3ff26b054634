"""The orthogonal Q = [Q_sym | Q_skew], and the block diagonalization that it gives.

Centrosymmetry and PS-symmetry are one case: A = P A P for a permutation with P^2 = I. Each pair
{i, p(i)} gives one column to Q_sym and one to Q_skew; each fixed point gives one to Q_sym.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from eritrans._types import Floats, Ints
from eritrans.errors import InputError
from eritrans.linalg._arguments import as_real, as_square, require_choice
from eritrans.linalg._symmetry import permutation_of, require_symmetry

Structure: TypeAlias = Literal["centro", "ps"]

_ROOT_HALF = 0.5**0.5


@dataclass(frozen=True, eq=False)
class Half:
    """Q_sym or Q_skew. Column k is (e[index[k]] +- e[mirror[k]]) weight[k] / sqrt(2)."""

    order: int
    index: Ints  # u or v
    mirror: Ints  # p(u) or p(v)
    weight: Floats  # Delta / sqrt(2)
    combine: np.ufunc  # add or subtract

    def expand(self, x: Floats) -> Floats:
        """Q x, along the first axis."""
        scaled = (x.T * (self.weight * _ROOT_HALF)).T
        out = np.zeros((self.order, *x.shape[1:]))
        out[self.index] = scaled
        out[self.mirror] = self.combine(out[self.mirror], scaled)
        return out

    def project(self, x: Floats) -> Floats:
        """Q^T x, along the first axis."""
        return (self.combine(x[self.index], x[self.mirror]).T * (self.weight * _ROOT_HALF)).T

    def block_columns(self, column: Callable[[int], Floats]) -> Callable[[int], Floats]:
        """Turn the columns of A into those of Q^T A Q, by (2.18) or (2.19)."""
        index, mirror, weight, combine = self.index, self.mirror, self.weight, self.combine
        weighted = bool((index == mirror).any())

        def block_column(k: int) -> Floats:
            whole = column(index.item(k))
            out = combine(whole[index], whole[mirror])
            if weighted:
                out *= weight if weight.item(k) == 1.0 else weight * _ROOT_HALF
            return out

        return block_column


def halves_of(symmetry: Structure, order: int) -> tuple[Half, Half]:
    require_choice(symmetry, "symmetry", ("centro", "ps"))
    p = permutation_of(symmetry, order)
    gap = p - np.arange(order)
    (u,), (v,) = (gap >= 0).nonzero(), (gap > 0).nonzero()
    return (
        Half(order, u, p[u], np.where(gap[u], 1.0, _ROOT_HALF), np.add),
        Half(order, v, p[v], np.ones(len(v)), np.subtract),
    )


def apply_q(x: ArrayLike, *, symmetry: Structure, transpose: bool = False) -> Floats:
    """Compute Q x, or Q^T x, by indexing: O(N) work for each column.

    Q = [Q_sym | Q_skew] is Q_E of (1.14) for "centro" and Q_nn of (2.6) and (2.7) for "ps". For
    "centro" of odd order, the middle unit vector is the last column of Q_sym.

    Args:
        x: Shape (N,) or (N, k), with N = n^2 for "ps". The result has the same shape.
    """
    array = as_real(x, "x")
    if array.ndim not in (1, 2):
        raise InputError(f"x must have shape (N,) or (N, k), but has shape {array.shape}")
    sym, skew = halves_of(symmetry, len(array))
    if transpose:
        return np.concatenate([sym.project(array), skew.project(array)])
    split = len(sym.index)
    return sym.expand(array[:split]) + skew.expand(array[split:])


def block_diagonalize(
    a: ArrayLike, *, symmetry: Structure, check: bool = True
) -> tuple[Floats, Floats]:
    """Compute the blocks of Q^T A Q = diag(A_sym, A_skew), in O(N^2) work.

    For "ps", with u = sym_n, v = skew_n and the perfect shuffle p,

        A_sym  = Delta(u,u) (A(u,u) + A(u,p(u))) / 2 Delta(u,u)    (2.18)
        A_skew = A(v,v) - A(v,p(v))                                (2.19)

    For "centro" they are A_+ = A11 + A12 E and A_- = A11 - A12 E of (1.15).

    Args:
        a: The (N, N) matrix. It need not be definite.
        check: False trusts that A is finite and has the symmetry.

    Returns:
        Blocks of order n (n + 1) / 2 and n (n - 1) / 2 for "ps" with N = n^2, and of order
        ceil(N / 2) and floor(N / 2) for "centro".
    """
    matrix = as_square(a, check=check)
    sym, skew = halves_of(symmetry, len(matrix))
    if check:
        require_symmetry(matrix, symmetry)
    if matrix.flags.f_contiguous:
        matrix = matrix.T  # the same matrix, with contiguous rows
    m, k = len(sym.index), len(skew.index)
    if symmetry == "centro":
        flipped = matrix[:, ::-1]
        plus, minus = matrix[:m, :m] + flipped[:m, :m], matrix[:k, :k] - flipped[:k, :k]
    else:
        plus, minus = np.empty((m, m)), np.empty((k, k))
        paired = np.flatnonzero(sym.index != sym.mirror)
        skew_rows = iter(minus)
        # Row by row, both gathers read from cache and serve both blocks.
        for out, i, mirror in zip(plus, sym.index.tolist(), sym.mirror.tolist(), strict=True):
            left, right = matrix[i][sym.index], matrix[i][sym.mirror]
            np.add(left, right, out=out)
            if i != mirror:
                left -= right
                left.take(paired, out=next(skew_rows), mode="clip")
    fixed = np.flatnonzero(sym.index == sym.mirror)
    plus[fixed] *= _ROOT_HALF
    plus[:, fixed] *= _ROOT_HALF
    return plus, minus
