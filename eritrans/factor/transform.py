"""From C_i to X C_i X^T: of stored vectors, or straight from the integrals."""

from dataclasses import replace

import numpy as np

from eritrans._types import Floats, Ints, Mole
from eritrans.dense.congruence import Congruence
from eritrans.factor import tiles as tiling
from eritrans.factor import workspace
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.decompose import error_bounds
from eritrans.factor.pivots import find_pivots
from eritrans.factor.storage import TILE_WIDTH, Mapped, SideBySide, batch_size, batches
from eritrans.factor.vectors import redistribute
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.blocks import Block, allocate, copy_to_pages
from eritrans.runtime.context import Context


def to_orbitals(cholesky: Cholesky, coeff: Floats) -> Cholesky:
    """The vectors over the columns of ``coeff``. They are computed as they are read."""
    vectors = Mapped(cholesky.vectors, Congruence(coeff.T, *cholesky.indices()), cholesky.width)
    return replace(cholesky, vectors=vectors, norb=coeff.shape[1], pairs=None, mol=None)


def transform_direct(mol: Mole, coeff: Floats, tol: float, context: Context) -> Cholesky:
    """Transform the integrals (ab|J) as they are made, and solve in the orbitals' space."""
    comm, (n, m) = context.comm, coeff.shape
    eri = EriMatrix(mol, tol)
    pivots = find_pivots(eri, context, keep=False)
    rows, width = tiling.pivots_of(pivots.rounds), len(eri.pairs)
    jobs = _jobs(eri.shell_pair[rows], batch_size(width))
    largest = max(map(len, jobs), default=1)
    space = workspace.transformation(n, m, width, context.threads, largest) + 64 * width
    context.reserve(space + workspace.tiles(len(rows), context.threads), "the transformation")
    congruence = Congruence(coeff.T, eri.pairs[:, 0], eri.pairs[:, 1])
    bras = eri.group(np.arange(width))
    strips = batches(congruence.width, TILE_WIDTH)

    def transformed(job: Ints) -> Block:
        columns = np.empty((len(job), width))
        eri.fill(columns, eri.group(rows[job]), bras)
        # Transposed, so that a strip of orbital pairs can be read in one piece.
        return context.store.put(copy_to_pages(congruence(columns).T))

    with context.phase("transform"), context.pool() as pool:
        local = SideBySide(list(pool.map(transformed, jobs[comm.rank :: comm.size])))
        order = [job for process in range(comm.size) for job in jobs[process :: comm.size]]
        places = np.argsort(np.concatenate([np.empty(0, dtype=np.intp), *order]))

        def strip(turn: int) -> Floats:
            """This process's strip of the turn, with every pivot's integrals."""
            bounds = strips[turn : turn + comm.size]
            bounds += [(0, 0)] * (comm.size - len(bounds))
            return np.hstack(comm.alltoall([local.read(*bound) for bound in bounds]))

        def solved(integrals: Floats) -> Block:
            out = allocate(len(rows), len(integrals))
            out[:] = integrals.T[places]
            tiling.solve(pivots.rounds, out)
            return context.store.put(out)

        turns = range(0, len(strips), comm.size)
        blocks = list(pool.stream(solved, map(strip, turns)))
        # Not inside the stream: how far that runs ahead depends on each process's threads.
        for i in range(len(blocks)):
            blocks[i] = redistribute(blocks[i], context)
    residual = error_bounds(eri, pivots.residual)
    return Cholesky(SideBySide(blocks), m, None, tol, eri.pairs[rows], residual, context)


def _jobs(shell_pair: Ints, size: int) -> list[Ints]:
    """Cut the pivots into jobs of about ``size``, never through a shell pair."""
    order = np.argsort(shell_pair, kind="stable")
    return tiling.cut_between(order, shell_pair[order], size)
