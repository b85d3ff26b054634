"""Extend one tile to all the pivots, and stop early on the pairs that no later vector can change.

Once sqrt(d_ab d_max) is small, with d the residual diagonal, so is every residual integral over
the pair ab. Its later elements can then be zero (Koch, Sanchez de Meras and Pedersen, 2003).
"""

import threading
from functools import cache

import numpy as np

from eritrans._types import Floats, Reals
from eritrans.factor import tiles as tiling
from eritrans.factor.pivots import Pivots
from eritrans.factor.slabs import Layout, Piece
from eritrans.factor.storage import TILE_WIDTH, batches
from eritrans.factor.tiles import Tile
from eritrans.integrals.matrix import EriMatrix
from eritrans.integrals.shells import Groups
from eritrans.runtime.blocks import allocate

_COMPACT_BELOW = 0.7  # the share of live rows at which a tile is worth narrowing
_NOISE = 4e-16  # of a residual, relative to the diagonal that it was subtracted from


class Finisher:
    """Turns tiles into pieces. Threads may call it at once.

    Args:
        layouts: Each process's. Vector i goes to process i mod their number.
        cutoff: The most by which finishing early may change an integral.
    """

    def __init__(
        self, eri: EriMatrix, pivots: Pivots, layouts: list[Layout], cutoff: float
    ) -> None:
        self._eri, self._rounds, self._rank = eri, pivots.rounds, pivots.rank
        self._layouts = layouts
        self._slabs = batches(pivots.rank, layouts[0].size * len(layouts))
        largest = np.maximum.accumulate(np.maximum(pivots.residual, eri.tol)[::-1])[::-1]
        self._finished_below = [cutoff**2 / largest[stop] for _, stop in self._slabs]
        self._local = threading.local()
        self._kets = cache(self._kets_by_round)

    def _kets_by_round(self, depth: int) -> list[Groups]:
        """The pivots from ``depth`` on, each under the first round that needs its shell pair."""
        rows = tiling.pivots_of(self._rounds)
        later, stops = np.arange(depth, self._rank), [each.factor.shape[1] for each in self._rounds]
        _, first, inverse = np.unique(
            self._eri.shell_pair[rows[later]], return_index=True, return_inverse=True
        )
        needed_in = np.searchsorted(stops, later[first][inverse], side="right")
        places = [later[needed_in == i] for i in range(len(stops))]
        return [self._eri.group(rows[some]).placed(some, self._rank) for some in places]

    def __call__(self, tiles: list[Tile]) -> tuple[list[Piece], float]:
        """A piece for each process, and the largest residual. The list is emptied."""
        rows, depth = np.concatenate([tile.rows for tile in tiles]), tiles[0].depth
        vectors = self._buffer(len(rows))
        tiling.copy_vectors(tiles, vectors)
        tiles.clear()
        residual, noise = self._eri.diagonal[rows], _NOISE * self._eri.diagonal[rows]
        depths = np.zeros(len(rows), dtype=np.intp)
        slabs: list[list[Reals]] = [[] for _ in self._layouts]
        # Of the rows, ``kept`` are in the working array, and ``alive`` of those are unfinished.
        kept = alive = np.arange(len(rows))
        rounds = [
            each
            for each in zip(self._rounds, self._kets(depth), strict=True)
            if each[0].factor.shape[1] > depth
        ]
        bras = None
        for i, (start, stop) in enumerate(self._slabs):
            while depth < stop:
                if len(alive) < _COMPACT_BELOW * len(kept):
                    vectors, kept = vectors.take(alive, axis=1), kept[alive]
                    alive, bras = np.arange(len(kept)), None
                elif (width := alive[-1] + 1) < len(kept):  # the smallest pairs come last
                    vectors, kept, bras = vectors[:, :width], kept[:width], None
                bras = bras or self._eri.group(rows[kept])
                accepted, kets = rounds.pop(0)
                self._eri.fill(vectors, kets, bras)
                tiling.solve([accepted], vectors)
                depth = accepted.factor.shape[1]
            values, live = vectors[start:stop].T[alive], kept[alive]
            self._add_slab(slabs, i, values)
            depths[live] += 1
            residual[live] -= np.einsum("ij,ij->i", values, values)
            alive = alive[np.abs(residual[live]) + noise[live] > self._finished_below[i]]
            if not len(alive):
                break
        return [Piece(rows, depths, each) for each in slabs], float(np.abs(residual).max())

    def _buffer(self, width: int) -> Floats:
        """Each thread reuses its own, since new pages cost as much as filling them."""
        if len(getattr(self._local, "buffer", ())) <= self._rank * width:
            self._local.buffer = allocate(self._rank + 1, max(width, TILE_WIDTH)).reshape(-1)
        return self._local.buffer[: self._rank * width].reshape(self._rank, width)

    def _add_slab(self, slabs: list[list[Reals]], number: int, values: Floats) -> None:
        for process, layout in enumerate(self._layouts):
            local = values[:, process :: len(slabs)]
            slabs[process].append(np.ascontiguousarray(local, dtype=layout.dtype(number)))
