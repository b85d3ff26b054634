"""What a pass over the exact integrals can add up, without anything of size n^4."""

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.dense import blas
from eritrans.dense.half import HalfTransform
from eritrans.factor import strips
from eritrans.factor.cholesky import pair_count
from eritrans.factor.mo.direct import Panel
from eritrans.factor.storage import batches
from eritrans.factor.transform import transformation
from eritrans.runtime.blocks import allocate
from eritrans.runtime.threads import Pool

_ROWS = 16  # of a panel, in one task


def _multiplicity(pairs: Ints) -> Floats:
    """How often each pair a >= b stands in a symmetric matrix."""
    return np.where(pairs[:, 0] == pairs[:, 1], 1.0, 2.0)


class WholeMatrix:
    """(pq|rs) over the packed pairs of one or two sets of orbitals."""

    def __init__(self, coeffs: list[Floats]) -> None:
        self._coeffs = coeffs
        width = len(coeffs) * pair_count(coeffs[0].shape[1])
        self.total = allocate(width, width)

    def add(self, panel: Panel, pool: Pool) -> None:
        transform = transformation([c[: panel.nao] for c in self._coeffs], *panel.pairs.T)
        own, (p, q) = panel.pairs[panel.rows], np.tril_indices(self._coeffs[0].shape[1])
        left, right = np.empty((2, len(own), len(self.total)))

        def task(bounds: tuple[int, int]) -> None:
            part = slice(*bounds)
            a, b = own[part].T
            products = [c[a][:, p] * c[b][:, q] + c[b][:, p] * c[a][:, q] for c in self._coeffs]
            left[part] = np.hstack(products) * (_multiplicity(own[part]) / 2)[:, None]
            right[part] = transform(panel.values[part])

        list(pool.map(task, batches(len(own), _ROWS)))
        strips.accumulate(self.total, left.T, right, pool)

    def result(self) -> Floats:
        self.total += self.total.T.copy()
        return self.total


class Diagonal:
    """(pq|pq) for all p >= q of one or two sets of orbitals, in O(m^2) memory."""

    def __init__(self, coeffs: list[Floats]) -> None:
        self._coeffs, m = coeffs, coeffs[0].shape[1]
        self.total = np.zeros((len(coeffs), m, m))

    def add(self, panel: Panel, pool: Pool) -> None:
        for total, coeff in zip(self.total, self._coeffs, strict=True):
            self._add(total, coeff[: panel.nao], panel, pool)

    def _add(self, total: Floats, c: Floats, panel: Panel, pool: Pool) -> None:
        half, own = HalfTransform(c, *panel.pairs.T), panel.pairs[panel.rows]
        weights = _multiplicity(own)

        def task(rows: Ints) -> Floats:
            """The rows share their first AO, so that the last step is taken once for all."""
            exchange = np.zeros(c.shape[::-1])
            for start, stop in batches(len(rows), 4):
                some = rows[start:stop]
                scale = c[own[some, 1]] * weights[some, None]
                exchange += np.einsum("iq,iqc->qc", scale, half(panel.values[some]))
            return exchange @ c * c[own[rows[0], 0]]

        same = [np.flatnonzero(own[:, 0] == a) for a in np.unique(own[:, 0])]
        jobs = [rows[start:stop] for rows in same for start, stop in batches(len(rows), 2 * _ROWS)]
        for part in pool.stream(task, jobs):
            total += part

    def result(self) -> Floats:
        lower = np.tril_indices(self.total.shape[1])
        return np.concatenate([(total + total.T)[lower] for total in self.total])


class Products:
    """A(u,u) times the columns of a (k, j) matrix."""

    def __init__(self, probes: Floats) -> None:
        self._probes, self.total = probes, allocate(*probes.shape)

    def add(self, panel: Panel, pool: Pool) -> None:
        def task(columns: slice) -> Floats:
            block = panel.values[:, columns]
            blas.add_product(self.total[columns], block.T, self._probes[panel.rows])
            return block @ self._probes[columns]

        products = sum(pool.stream(task, panel.chunks))
        self.total[panel.rows] += products  # only now: a task adds to these rows too


class Fields:
    """J and K of (s, n, n) symmetric densities."""

    def __init__(self, densities: Floats, pairs: Ints) -> None:
        self._densities = densities
        self._packed = densities[:, pairs[:, 0], pairs[:, 1]] * _multiplicity(pairs)
        self.total = np.zeros((2, *densities.shape))

    def add(self, panel: Panel, pool: Pool) -> None:
        (c, d), own, n = panel.pairs.T, panel.pairs[panel.rows], panel.nao
        scatter, weights, packed = c * n + d, _multiplicity(own), self._packed[:, : len(c)]
        spins = len(packed)

        def task(bounds: tuple[int, int]) -> Floats:
            lower, out = np.zeros((n, n)), np.empty((bounds[1] - bounds[0], 2 * spins, n))
            for i, product in enumerate(out, bounds[0]):
                lower.reshape(-1)[scatter] = panel.values[i]
                left = self._densities[:, own[i, ::-1], :n].reshape(2 * spins, n)
                blas.times_symmetric(product, np.ascontiguousarray(left), lower)
            return out

        products = pool.map(task, batches(len(own), _ROWS))
        j, k = self.total
        j[:, c, d] += packed[:, panel.rows] @ panel.values
        j[:, own[:, 0], own[:, 1]] += packed @ panel.values.T
        rows = np.concatenate(list(products)).reshape(len(own), spins, 2, n)
        rows *= weights[:, None, None, None] / 2
        for spin in range(spins):
            np.add.at(k[spin, :, :n], own, rows[:, spin])

    def result(self) -> tuple[Floats, Floats]:
        j, k = self.total
        return j + np.tril(j, -1).transpose(0, 2, 1), k + k.transpose(0, 2, 1)
