"""From C_i to X C_i X^T: of stored vectors, or straight from the integrals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eritrans._types import Floats, Ints, Mole
from eritrans.dense.congruence import Congruence
from eritrans.dense.slab import Pattern, Slab
from eritrans.factor import strips, workspace
from eritrans.factor import tiles as tiling
from eritrans.factor.cholesky import Cholesky, Savings, pair_count
from eritrans.factor.decompose import error_bounds
from eritrans.factor.pivots import Pivots, find_pivots
from eritrans.factor.storage import computed_batch
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.blocks import Block, allocate
from eritrans.runtime.context import Context


def transformation(coeffs: list[Floats]) -> Callable[[Slab], Floats]:
    """The map from a slab to the packed triangles over each set of orbitals, side by side."""
    maps = [Congruence(coeff.T) for coeff in coeffs]
    return maps[0] if len(maps) == 1 else lambda slab: np.hstack([each(slab) for each in maps])


def to_orbitals(cholesky: Cholesky, coeff: Floats, double: int | None = None) -> Cholesky:
    """The vectors over the columns of ``coeff``. They are computed as they are read.

    Args:
        double: Among the orbitals after so many, vectors in single precision stay in it.
    """
    congruence = Congruence(coeff.T, double)
    vectors, norb = cholesky.computed(congruence, congruence.width), coeff.shape[1]
    return replace(cholesky, vectors=vectors, norb=norb, pairs=None, mol=None, bounds_mo=False)


def transform_direct(mol: Mole, coeff: Floats, tol: float, context: Context) -> Cholesky:
    """The vectors over the columns of ``coeff``, without those over the AOs."""
    eri = EriMatrix(mol, tol)
    pivots = find_pivots(eri, context, keep=False)
    vectors = strips.to_vectors(vectors_over(eri, pivots, [coeff], context), context)
    pairs = eri.pairs[tiling.pivots_of(pivots.rounds)]
    residual = error_bounds(eri, pivots.residual, Savings())
    return Cholesky(vectors, coeff.shape[1], None, tol, pairs, residual, context)


def vectors_over(
    eri: EriMatrix, pivots: Pivots, coeffs: list[Floats], context: Context
) -> list[Block]:
    """This process's strips: transform the integrals (ab|J) as they are made, and then solve."""
    comm, (n, m) = context.comm, coeffs[0].shape
    rows, width = tiling.pivots_of(pivots.rounds), len(eri.pairs)
    jobs = _jobs(eri.shell_pair[rows], computed_batch(width, pair_count(m)))
    largest = len(coeffs) * max(map(len, jobs), default=1)
    space = workspace.transformation(n, m, width, context.threads, largest) + 64 * width
    context.reserve(space + workspace.tiles(len(rows), context.threads), "the transformation")
    transform, pattern = transformation(coeffs), Pattern(n, *eri.pairs.T)
    everything = eri.group(np.arange(width))
    order = [job for process in range(comm.size) for job in jobs[process :: comm.size]]
    places = np.argsort(np.concatenate([np.empty(0, dtype=np.intp), *order]))

    def transformed(job: Ints) -> Block:
        columns = np.empty((width, len(job)))
        eri.fill(columns, everything, eri.group(rows[job]))
        return strips.store_transposed(transform(Slab(columns, pattern)), context)

    def solved(integrals: Floats) -> Block:
        out = allocate(len(rows), len(integrals))
        out[:] = integrals.T[places]
        tiling.solve(pivots.rounds, out)
        return context.store.put(out)

    with context.phase("transform") as advance, context.pool() as pool:
        local, stored = jobs[comm.rank :: comm.size], []
        for block in pool.map(transformed, local):
            stored.append(block)
            advance(0.8 * len(stored) / len(local), "")
        integrals = strips.transpose(stored, len(coeffs) * pair_count(m), comm)
        return list(pool.stream(solved, integrals))


def _jobs(shell_pair: Ints, size: int) -> list[Ints]:
    """Cut the pivots into jobs of about ``size``, never through a shell pair."""
    order = np.argsort(shell_pair, kind="stable")
    return tiling.cut_between(order, shell_pair[order], size)
