"""The exact integrals of a file's pivots.

In the block of an irrep, a pivot is that irrep's part (1/g) sum_h chi(h) h(ab) of an AO pair.
Without blocks the group has order one, and the pivot is the pair.
"""

import numpy as np
from scipy.sparse import csc_array

from eritrans._types import Bools, Floats, Ints
from eritrans.factor.storage import batches
from eritrans.resultfile.read import Contents
from eritrans.runtime.frontend import Advance
from eritrans.workflow.verify.exact import Exact
from eritrans.workflow.verify.operations import Operations

MEMBERS = 400  # pairs of the pivots' orbits whose integrals are held at once


class Pivots:
    """The pivots as sums of AO pairs.

    Attributes:
        pairs: (r, 2), the pair that each is a part of.
        sizes: (r,), the number of pairs that each is a sum of.
        order: That of the group.
        mismatch: How far the atoms are from having it, in bohr.
    """

    def __init__(self, contents: Contents, exact: Exact, operations: Operations) -> None:
        self.pairs, irreps = contents.decomposition.pivots, contents.decomposition.irreps
        self._exact, n, rank = exact, len(exact.diagonal), len(self.pairs)
        self._irreps = np.zeros(rank, dtype=np.intp) if irreps is None else irreps
        self._depths = None if contents.depths is None else contents.depths.reshape(-1, n, n)
        self.order, self.mismatch = len(operations.images), operations.mismatch
        images = np.sort(operations.images[:, self.pairs], axis=2)
        members, columns = np.unique((images @ [1, n]).ravel(), return_inverse=True)
        self._members = np.column_stack(np.divmod(members, n))
        terms = operations.characters[self._irreps].T * operations.signs[:, self.pairs].prod(axis=2)
        where = np.tile(np.arange(rank), self.order), columns
        self._weights = csc_array((terms.ravel() / self.order, where), (rank, len(members)))
        self.sizes = (self._weights != 0).sum(axis=1)

    def __len__(self) -> int:
        return len(self.pairs)

    def of(self, matrix: Floats) -> Floats:
        """(r,): the pivots' elements of a symmetric matrix over the AOs."""
        return self._weights @ matrix[tuple(self._members.T)]

    def block(self, columns: Ints, advance: Advance) -> Floats:
        """(J|cd) for a list of AO pairs, in Fortran order."""
        if self.order == 1:
            return self._exact.block(self.pairs, columns, advance)
        out = np.zeros((len(self), len(columns)), order="F")
        for start, stop in batches(len(self._members), MEMBERS):
            integrals = self._exact.block(self._members[start:stop], columns, lambda *_: None)
            weights = self._weights[:, start:stop].tocsr()
            for i in np.flatnonzero(np.diff(weights.indptr)):
                terms = slice(*weights.indptr[i : i + 2])
                out[i] += weights.data[terms] @ integrals[weights.indices[terms]]
            advance(stop / len(self._members), "")
        return out

    def square(self, advance: Advance) -> Floats:
        """(J|K). A pivot sees only its own irrep's part of another's pair."""
        out = self.block(self.pairs, advance)
        for column, irrep in zip(out.T, self._irreps, strict=True):
            column[self._irreps != irrep] = 0.0
        return out

    def unfinished(self, pairs: Ints) -> Bools:
        """(r, k): the elements that are kept, of these pairs. Each irrep has its own depths."""
        out = np.ones((len(self), len(pairs)), dtype=bool)
        for irrep, depths in enumerate(() if self._depths is None else self._depths):
            rows = np.flatnonzero(self._irreps == irrep)
            out[rows] = rows[:, None] < depths[tuple(pairs.T)]
        return out
