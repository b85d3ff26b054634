"""A density as a sum of +-A B^T with thin A and B, from which K is cheap to build."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from eritrans._types import Floats, Ints
from eritrans.symmetry.aos import AoSymmetry

NOISE = 1e-14  # a density's singular values below this share of the largest are rounding


class Term(NamedTuple):
    """sign A B^T, where B is A if it is None. The columns of one irrep stand together."""

    sign: int
    left: Floats
    right: Floats | None
    irreps: Ints


class FactoredDensity:
    """One density.

    Attributes:
        reduced: Whether it is totally symmetric in a group of some size. Then so is its K, which
            has a block for each irrep on the representative AOs.
        shape: That of K's blocks.
    """

    def __init__(self, dm: Floats, symmetry: AoSymmetry) -> None:
        blocks = symmetry.blocks_of(dm) if symmetry.order > 1 else None
        self.reduced, largest = blocks is not None, float(np.abs(dm).max())
        if blocks is None:
            self.shape, self.terms = (1, *dm.shape), _factor(dm, largest)
            return
        self.shape, self.terms = (len(blocks), *blocks[0].shape), []
        parts = [(s, term) for s, block in enumerate(blocks) for term in _factor(block, largest)]
        for kind in sorted({(term.sign, term.right is None) for _, term in parts}):
            alike = [(s, term) for s, term in parts if (term.sign, term.right is None) == kind]
            left = np.hstack([symmetry.expand(term.left, s) for s, term in alike])
            rights = [symmetry.expand(t.right, s) for s, t in alike if t.right is not None]
            irreps = np.concatenate([term.irreps + s for s, term in alike])
            self.terms.append(Term(kind[0], left, np.hstack(rights) if rights else None, irreps))


def _factor(dm: Floats, largest: float) -> list[Term]:
    """What is below rounding, for a density whose ``largest`` element is this, is left out."""
    found: list[tuple[int, Floats, Floats | None]]
    if not np.isfinite(largest):
        found = [(1, dm[:, :1] * np.nan, None)]
    elif np.abs(dm).max() <= NOISE * largest:
        found = []
    elif np.abs(dm - dm.T).max() > NOISE * largest:
        left, values, right = scipy.linalg.svd(dm, lapack_driver="gesvd")
        keep = values > NOISE * max(values[0], largest)
        found = [(1, left[:, keep] * values[keep], right[keep].T)]
    elif (columns := _cholesky(dm, largest)) is not None:
        found = [(1, columns, None)]
    else:
        values, vectors = np.linalg.eigh(dm)
        kept = [(s, s * values > NOISE * np.abs(values).max(initial=largest)) for s in (1, -1)]
        found = [(s, vectors[:, keep] * np.sqrt(s * values[keep]), None) for s, keep in kept]
    return [Term(*each, np.zeros(each[1].shape[1], np.intp)) for each in found if each[1].size]


def _cholesky(dm: Floats, largest: float) -> Floats | None:
    """Most densities are positive semidefinite, and then this is far quicker than eigenvectors."""
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(dm, NOISE * largest, lower=1)
    columns = np.tril(lower[:, :rank])[np.argsort(order)]
    return columns if np.abs(columns @ columns.T - dm).max() <= 10 * NOISE * largest else None
