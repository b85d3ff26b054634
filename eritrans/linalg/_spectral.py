"""The structured Schur decomposition and SVD of section 2.3."""

import numpy as np
from numpy.typing import ArrayLike

from eritrans._types import Floats
from eritrans.linalg._blocks import Structure, block_diagonalize, blocks_of


def decompose_schur(a: ArrayLike, *, symmetry: Structure) -> tuple[Floats, Floats]:
    """Compute A = Z diag(w) Z^T from one eigenproblem for each block.

        Z = [Q_sym U_sym | Q_skew U_skew]    (2.20)

    For "ps", the first n (n + 1) / 2 columns of Z reshape to symmetric matrices and the others to
    skew-symmetric ones, even where eigenvalues coincide. For "centro", the first ceil(N / 2)
    obey E z = z and the others E z = -z. For an `InvolutionGroup`, the irreps follow each other
    with their ``block_orders``.

    Args:
        a: The (N, N) matrix. It need not be definite.

    Returns:
        The (N,) eigenvalues w of (2.21), by falling magnitude within each block,
        and the orthogonal (N, N) matrix Z.
    """
    blocks = block_diagonalize(a, symmetry=symmetry)
    values, vectors = [], []
    for block, q in zip(blocks, blocks_of(symmetry, sum(map(len, blocks)))[1], strict=True):
        w, u = np.linalg.eigh(block)
        falling = np.argsort(-np.abs(w), kind="stable")
        values.append(w[falling])
        vectors.append(q.expand(u[:, falling]))
    return np.concatenate(values), np.hstack(vectors)


def decompose_svd(a: ArrayLike, *, symmetry: Structure) -> tuple[Floats, Floats, Floats]:
    """Compute A = U diag(s) V^T by reordering (2.21) and moving its signs into V.

    Each singular vector belongs to one block as in `decompose_schur`, so every truncation of the
    SVD has the symmetry of A.

    Returns:
        U of shape (N, N), the falling s of shape (N,), and V^T of shape (N, N).
    """
    w, z = decompose_schur(a, symmetry=symmetry)
    falling = np.argsort(-np.abs(w), kind="stable")
    w, u = w[falling], z[:, falling]
    return u, np.abs(w), (u * np.where(w < 0, -1.0, 1.0)).T
