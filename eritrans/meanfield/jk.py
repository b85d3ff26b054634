"""Coulomb and exchange matrices from the vectors."""

import numpy as np
import scipy.linalg

from eritrans._types import Floats
from eritrans.dense.half import HalfTransform
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.storage import batch_size
from eritrans.runtime.threads import Pool

_NOISE = 1e-14  # a density's singular values below this share of the largest are rounding


def build_jk(
    cholesky: Cholesky,
    dm: Floats,
    *,
    with_j: bool = True,
    with_k: bool = True,
    part: slice = slice(None),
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
    with cholesky.context.pool() as pool:
        # Two at a time: both spins share one pass over the vectors, and memory stays bounded.
        for start in range(0, len(densities), 2):
            two = slice(start, start + 2)
            j_two, k_two = j[two] if with_j else j[:0], k[two] if with_k else k[:0]
            _add_jk(cholesky, densities[two], j_two, k_two, part, pool)
    j, k = comm.allreduce(j) if with_j else j, comm.allreduce(k) if with_k else k
    return j.reshape(np.shape(dm)), k.reshape(np.shape(dm))


def _add_jk(
    cholesky: Cholesky, densities: Floats, j: Floats, k: Floats, part: slice, pool: Pool
) -> None:
    """Fill J and K with this process's share; either may be empty."""
    n, (rows, cols) = cholesky.norb, cholesky.indices()
    weights = (densities[:, rows, cols] + densities[:, cols, rows] * (rows != cols))[: len(j)]
    columns, terms = _factor_densities(densities[: len(k)])
    halves = [HalfTransform(each, rows, cols) for each in columns]

    def task(values: Floats) -> tuple[Floats, Floats]:
        exchange = np.zeros(k.shape)
        for which, sign, left, right in terms:
            a = halves[left](values).reshape(-1, n)
            b = a if right == left else halves[right](values).reshape(-1, n)
            exchange[which] += sign * (a.T @ b)
        return (weights @ values.T) @ values, exchange

    coulomb = np.zeros(weights.shape)
    size = batch_size(max(cholesky.width, n * sum(each.shape[1] for each in columns)))
    for j_part, k_part in cholesky.map_local(pool, task, size, part):
        coulomb += j_part
        k += k_part
    j[:, rows, cols] = j[:, cols, rows] = coulomb


def _factor_densities(densities: Floats) -> tuple[list[Floats], list[tuple[int, int, int, int]]]:
    """Write each density as a sum of +-A B^T with thin A and B, so that K = +-(C A) (C B)^T.

    Returns:
        The thin matrices, and for each term its density, its sign, and where A and B stand.
    """
    columns: list[Floats] = []
    terms = []
    for which, dm in enumerate(densities):
        if np.abs(dm - dm.T).max() <= _NOISE * np.abs(dm).max():
            values, vectors = np.linalg.eigh(dm)
            for sign in (1, -1):
                keep = sign * values > _NOISE * np.abs(values).max()
                if keep.any():
                    terms.append((which, sign, len(columns), len(columns)))
                    columns.append(vectors[:, keep] * np.sqrt(sign * values[keep]))
        else:
            left, values, right = scipy.linalg.svd(dm, lapack_driver="gesvd")
            keep = values > _NOISE * values[0]
            terms.append((which, 1, len(columns), len(columns) + 1))
            columns += [left[:, keep] * values[keep], right[keep].T]
    return columns, terms
