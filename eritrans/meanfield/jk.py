"""Coulomb and exchange matrices from the vectors."""

from typing import Literal, TypeAlias

import numpy as np
import scipy.linalg

from eritrans._types import Floats, Reals
from eritrans.dense.slab import aligned_copy
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.storage import ORBITAL_BATCH, batches
from eritrans.runtime.threads import Pool

# The arithmetic: in "stored", each slab is multiplied in the precision that it is kept in.
Precision: TypeAlias = Literal["double", "stored", "single"]
# K of density ``which`` gains sign (C A) (C B)^T, where B is A if it is None.
_Term: TypeAlias = tuple[int, int, Floats, Floats | None]

_DTYPES = {"double": np.float64, "stored": None, "single": np.float32}
_NOISE = 1e-14  # a density's singular values below this share of the largest are rounding


def build_jk(
    cholesky: Cholesky,
    dm: Floats,
    *,
    with_j: bool = True,
    with_k: bool = True,
    part: slice = slice(None),
    precision: Precision = "double",
) -> tuple[Floats, Floats]:
    """J[k, l] = sum (ij|kl) D[j, i] and K[i, l] = sum (ij|kl) D[j, k], as PySCF defines them.

    Args:
        dm: (..., n, n), real, symmetric or not. Under MPI, the same on every process.
        part: The vectors to sum over.

    Returns:
        J and K in the shape of ``dm``; zeros for the one that was not asked for.
    """
    n, comm = cholesky.norb, cholesky.context.comm
    densities = np.asarray(dm, dtype=np.float64).reshape(-1, n, n)
    j, k = np.zeros(densities.shape), np.zeros(densities.shape)
    bounds = cholesky.slab_bounds(*map(comm.local_count, part.indices(cholesky.rank)[:2]))
    with cholesky.context.pool() as pool:
        # Two at a time: both spins share one pass over the vectors, and memory stays bounded.
        for start in range(0, len(densities), 2):
            two = slice(start, start + 2)
            j_two, k_two = j[two] if with_j else j[:0], k[two] if with_k else k[:0]
            _add_jk(cholesky, densities[two], j_two, k_two, bounds, precision, pool)
    j, k = comm.allreduce(j) if with_j else j, comm.allreduce(k) if with_k else k
    return j.reshape(np.shape(dm)), k.reshape(np.shape(dm))


def _add_jk(
    cholesky: Cholesky,
    densities: Floats,
    j: Floats,
    k: Floats,
    bounds: list[tuple[int, int]],
    precision: Precision,
    pool: Pool,
) -> None:
    """Fill J and K with this process's share; either may be empty."""
    n = cholesky.norb
    weights = (densities + densities.transpose(0, 2, 1))[: len(j)].reshape(len(j), n * n)
    weights[:, :: n + 1] /= 2
    terms = [term for i, dm in enumerate(densities[: len(k)]) for term in _factor_density(i, dm)]

    def task(bound: tuple[int, int]) -> tuple[Floats, Floats]:
        slab = cholesky.slab(*bound, _DTYPES[precision])
        values, places = slab.values, slab.pattern.rows * n + slab.pattern.cols

        def half(columns: Floats) -> Reals:
            wide = len(slab) >= columns.shape[1]
            return slab.times(aligned_copy(columns, values.dtype), vectors_last=wide).reshape(n, -1)

        coulomb, exchange = np.zeros(weights.shape), np.zeros(k.shape)
        for total, weight in zip(coulomb, weights, strict=True):
            total[places] = values @ (weight.take(places).astype(values.dtype) @ values)
        for which, sign, left, right in terms:
            size = -(-left.shape[1] // -(-left.shape[1] // ORBITAL_BATCH))
            for start, stop in batches(left.shape[1], size):
                a = half(left[:, start:stop])
                b = a if right is None else half(right[:, start:stop])
                (np.add if sign > 0 else np.subtract)(exchange[which], a @ b.T, out=exchange[which])
                del a, b
        return coulomb, exchange

    for j_part, k_part in pool.stream(task, bounds):
        j += j_part.reshape(j.shape)
        k += k_part
    j += np.tril(j, -1).transpose(0, 2, 1)


def _factor_density(which: int, dm: Floats) -> list[_Term]:
    """Write a density as a sum of +-A B^T with thin A and B."""
    largest = np.abs(dm).max()
    if not largest > 0:
        return [] if largest == 0 else [(which, 1, dm[:, :1] * np.nan, None)]
    if np.abs(dm - dm.T).max() > _NOISE * largest:
        left, values, right = scipy.linalg.svd(dm, lapack_driver="gesvd")
        keep = values > _NOISE * values[0]
        return [(which, 1, left[:, keep] * values[keep], right[keep].T)]
    # Most are positive semidefinite, and then this is far quicker than eigenvectors.
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(dm, _NOISE * largest, lower=1)
    columns = np.tril(lower[:, :rank])[np.argsort(order)]
    if np.abs(columns @ columns.T - dm).max() <= 10 * _NOISE * largest:
        return [(which, 1, columns, None)]
    values, vectors = np.linalg.eigh(dm)
    kept = [(sign, sign * values > _NOISE * np.abs(values).max()) for sign in (1, -1)]
    return [
        (which, sign, vectors[:, keep] * np.sqrt(sign * values[keep]), None)
        for sign, keep in kept
        if keep.any()
    ]
