"""The paper's permutations and index vectors. A permutation acts as ``x[p]``."""

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.linalg._arguments import as_count


def perfect_shuffle(p: int, r: int | None = None) -> Ints:
    """The perfect shuffle Pi_pr of (2.1), or Pi_nn of (1.8) when ``r`` is left out.

    For S of shape (r, p), ``vec(S)[perfect_shuffle(p, r)]`` is vec(S^T) = Pi_pr vec(S).

    Returns:
        The (p r,) index vector [0:pr:r, 1:pr:r, ...].
    """
    p = as_count(p, "p")
    r = p if r is None else as_count(r, "r")
    return np.arange(p * r).reshape(p, r).T.ravel()


def exchange_permutation(n: int) -> Ints:
    """The exchange permutation E_n of section 1.3, as the (n,) index vector n - 1, ..., 0."""
    return np.arange(as_count(n, "n") - 1, -1, -1)


def sym_indices(n: int) -> Ints:
    """u = sym_n of (2.12): ``vec(M)[u]`` is the lower triangle of M, column by column.

    Returns:
        The (n (n + 1) / 2,) positions i + j n with i >= j.
    """
    return np.flatnonzero(np.tri(as_count(n, "n"), dtype=bool).T)


def skew_indices(n: int) -> Ints:
    """v = skew_n of (2.12): ``vec(M)[v]`` is the strict lower triangle of M, column by column.

    Returns:
        The (n (n - 1) / 2,) positions i + j n with i > j.
    """
    return np.flatnonzero(np.tri(as_count(n, "n"), k=-1, dtype=bool).T)


def sym_scaling(n: int) -> Floats:
    """The (n^2,) diagonal of Delta in (2.15): at i + j n, 1 if i = j and sqrt(2) otherwise."""
    n = as_count(n, "n")
    delta = np.full(n * n, np.sqrt(2.0))
    delta[:: n + 1] = 1.0
    return delta
