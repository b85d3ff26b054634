"""Step 2: finish the vectors on every surviving AO pair, and distribute them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.factor import tiles as tiling
from eritrans.factor import workspace
from eritrans.factor.pivots import Pivots
from eritrans.factor.storage import SideBySide
from eritrans.factor.strips import redistribute
from eritrans.factor.tiles import Extender, Tile
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.blocks import Block, allocate
from eritrans.runtime.context import Context


class Restart(Protocol):
    """Keeps finished work, so that a run that is killed can go on."""

    def saved_pivots(self) -> Pivots | None: ...

    def save_pivots(self, pivots: Pivots) -> None: ...

    def saved_tiles(self) -> Iterator[tuple[Ints, Floats, Path]]:
        """The rows, the vectors and the file of each intact tile."""
        ...

    def save_tile(self, rows: Ints, vectors: Floats) -> Path | None:
        """Return the file that now holds the vectors' bytes, if there is one."""
        ...


def finish_vectors(
    eri: EriMatrix, pivots: Pivots, context: Context, restart: Restart | None = None
) -> tuple[Ints, SideBySide, float]:
    """Return the order of the rows, this process's vectors on them, and the largest residual."""
    with context.phase("vectors") as advance:
        context.reserve(workspace.tiles(pivots.rank, context.threads), "the vectors")

        def finished(rows: Ints, residual: Floats, new: Floats, block: Block) -> Tile:
            return Tile(rows, residual - np.einsum("ij,ij->j", new, new), block)

        done = [
            finished(rows, eri.diagonal[rows], vectors, context.store.put(vectors, path))
            for rows, vectors, path in (restart.saved_tiles() if restart else ())
        ]
        bundles = tiling.bundle(_unfinished(eri, pivots, done, context))
        depths = [tiles[0].vectors.rows for tiles in bundles]
        extenders = {depth: Extender(eri, pivots.rounds, depth) for depth in set(depths)}

        def task(tiles: list[Tile]) -> Tile:
            depth = tiles[0].vectors.rows
            rows, residual, vectors = extenders[depth](tiles, lasting=True)
            path = restart.save_tile(rows, vectors) if restart else None
            return finished(rows, residual, vectors[depth:], context.store.put(vectors, path))

        work = np.cumsum([pivots.rank + 1 - depth for depth in depths])
        with context.pool() as pool:
            for i, tile in enumerate(pool.map(task, bundles)):
                done.append(tile)
                advance(work[i] / work[-1], f"block {i + 1} of {len(bundles)}")
        worst = max((float(np.abs(tile.residual).max()) for tile in done), default=0.0)
        worst = max(context.comm.allgather(worst))
        order, blocks = [np.empty(0, dtype=np.intp)], []
        for _ in range(max(context.comm.allgather(len(done)))):
            if not done:
                done.append(
                    Tile(order[0], np.empty(0), context.store.put(allocate(pivots.rank, 0)))
                )
            order += context.comm.allgather(done[-1].rows)
            blocks.append(redistribute(done.pop().vectors, context))
        return np.concatenate(order), SideBySide(blocks), worst


def _unfinished(eri: EriMatrix, pivots: Pivots, done: list[Tile], context: Context) -> list[Tile]:
    """The tiles that step 1 left or, after a restart, new ones for the rows not yet done."""
    tiles, pivots.converged = pivots.converged, []
    missing = np.ones(len(eri.diagonal), dtype=bool)
    for present in context.comm.allgather([tile.rows for tile in tiles + done]):
        for rows in present:
            missing[rows] = False
    return tiles + tiling.empty_tiles(eri, np.flatnonzero(missing), context)
