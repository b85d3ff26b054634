"""What a pass over the exact integrals can add up, without anything of size n^4."""

import numpy as np

from eritrans._types import Floats, Ints, Reals
from eritrans.dense import blas
from eritrans.dense.slab import aligned_copy
from eritrans.factor import strips
from eritrans.factor.cholesky import pair_count
from eritrans.factor.mo.direct import Panel
from eritrans.factor.storage import ORBITAL_BATCH, batches
from eritrans.factor.transform import Transformation
from eritrans.runtime.blocks import allocate
from eritrans.runtime.threads import Pool

_ROWS = 24  # of a panel, in one task


def _multiplicity(pairs: Ints) -> Floats:
    """How often each pair a >= b stands in a symmetric matrix."""
    return np.where(pairs[:, 0] == pairs[:, 1], 1.0, 2.0)


class WholeMatrix:
    """(pq|rs) over the packed pairs of one or two sets of orbitals."""

    def __init__(self, coeffs: list[Floats]) -> None:
        self._coeffs = coeffs
        self._transform = Transformation(coeffs)
        width = len(coeffs) * pair_count(coeffs[0].shape[1])
        self.total = allocate(width, width)

    def add(self, panel: Panel, pool: Pool) -> None:
        transform = self._transform
        own, (p, q) = panel.pairs[panel.rows], np.tril_indices(self._coeffs[0].shape[1])
        left, right = np.empty((2, len(own), len(self.total)))

        def task(bounds: tuple[int, int]) -> None:
            part = slice(*bounds)
            a, b = own[part].T
            products = [c[a][:, p] * c[b][:, q] + c[b][:, p] * c[a][:, q] for c in self._coeffs]
            left[part] = np.hstack(products) * (_multiplicity(own[part]) / 2)[:, None]
            right[part] = transform(panel.slab[part])

        list(pool.map(task, batches(len(own), _ROWS)))
        strips.accumulate(self.total, left.T, right, pool)

    def result(self) -> Floats:
        self.total += self.total.T.copy()
        return self.total


class Diagonal:
    """(pq|pq) for all p >= q of one or two sets of orbitals, in O(m^2) memory."""

    def __init__(self, coeffs: list[Floats]) -> None:
        self._coeffs, m = [aligned_copy(c, np.float64) for c in coeffs], coeffs[0].shape[1]
        self.total = np.zeros((len(coeffs), m, m))

    def add(self, panel: Panel, pool: Pool) -> None:
        for total, coeff in zip(self.total, self._coeffs, strict=True):
            self._add(total, coeff, panel, pool)

    def _add(self, total: Floats, c: Reals, panel: Panel, pool: Pool) -> None:
        own = panel.pairs[panel.rows]
        # Rows that share their first AO are summed before the last product.
        firsts, which = np.unique(own[:, 0], return_inverse=True)
        weights = (which == np.arange(len(firsts))[:, None]) * _multiplicity(own)

        def task(bounds: tuple[int, int]) -> None:
            q = slice(*bounds)
            exchange = np.zeros((len(c), len(firsts), bounds[1] - bounds[0]))
            for start, stop in batches(len(own), 2 * _ROWS):
                half = panel.slab[start:stop].times(c[:, q])
                half *= c[own[start:stop, 1], q]
                exchange += weights[:, start:stop] @ half
            products = (c.T @ exchange.reshape(len(c), -1)).reshape(-1, *exchange.shape[1:])
            total[:, q] += np.einsum("ap,paq->pq", c[firsts], products)

        list(pool.map(task, batches(c.shape[1], ORBITAL_BATCH // 2)))

    def result(self) -> Floats:
        lower = np.tril_indices(self.total.shape[1])
        return np.concatenate([(total + total.T)[lower] for total in self.total])


class Products:
    """A(u,u) times the columns of a (k, j) matrix."""

    def __init__(self, probes: Floats) -> None:
        self._probes, self.total = probes, allocate(*probes.shape)

    def add(self, panel: Panel, pool: Pool) -> None:
        def task(columns: slice) -> Floats:
            block = panel.slab.values[columns]
            blas.add_product(
                self.total[columns], np.asarray(block, np.float64), self._probes[panel.rows]
            )
            return block.T @ self._probes[columns]

        products = sum(pool.stream(task, panel.chunks))
        self.total[panel.rows] += products  # only now: a task adds to these rows too


class Fields:
    """J and K of (s, n, n) symmetric densities."""

    def __init__(self, densities: Floats, pairs: Ints) -> None:
        self._densities = densities
        self._packed = densities[:, pairs[:, 0], pairs[:, 1]] * _multiplicity(pairs)
        self.total = np.zeros((2, *densities.shape))

    def add(self, panel: Panel, pool: Pool) -> None:
        (c, d), own, n = panel.pairs.T, panel.pairs[panel.rows], panel.slab.pattern.n
        values, packed, (j, k) = panel.slab.values, self._packed[:, : len(c)], self.total

        def task(bounds: tuple[int, int]) -> Reals:
            """(s, w, 2, n): each row's matrix times the density's columns b and a."""
            pairs = own[slice(*bounds)]
            aos, places = np.unique(pairs[:, ::-1], return_inverse=True)
            index = slice(None), np.arange(len(pairs))[:, None], places.reshape(-1, 2)
            slab = panel.slab[slice(*bounds)]
            halves = (slab.times(np.ascontiguousarray(dm[:n, aos])) for dm in self._densities)
            return np.array([half[index].transpose(1, 2, 0) for half in halves])

        products = pool.map(task, batches(len(own), _ROWS))
        j[:, c, d] += packed[:, panel.rows] @ values.T
        j[:, own[:, 0], own[:, 1]] += packed @ values
        rows = np.concatenate(list(products), axis=1) * (_multiplicity(own) / 2)[:, None, None]
        for total, spin in zip(k, rows, strict=True):
            np.add.at(total[:, :n], own, spin)

    def result(self) -> tuple[Floats, Floats]:
        j, k = self.total
        return j + np.tril(j, -1).transpose(0, 2, 1), k + k.transpose(0, 2, 1)
