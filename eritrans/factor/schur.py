"""What the pivots so far leave of A(u,u), in tiles on several threads and processes."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from eritrans._types import Bools, Floats, Ints
from eritrans.dense import blas
from eritrans.factor import tiles as tiling
from eritrans.factor import workspace
from eritrans.factor.tiles import Round, Tile
from eritrans.integrals.matrix import EriMatrix
from eritrans.integrals.shells import Groups
from eritrans.runtime.blocks import allocate
from eritrans.runtime.context import Context
from eritrans.runtime.threads import Pool

_SPLIT_BELOW = 0.7  # the share of active rows at which a tile is worth splitting
_SLICES = 16  # tasks that fill the candidates' square block


class SchurComplement:
    """A - L^T L, on the rows whose diagonal is above the threshold. All methods are collective.

    Attributes:
        rounds: The pivots that have been eliminated.
        converged: With ``keep``, this process's tiles of the rows that have dropped out.
    """

    def __init__(self, eri: EriMatrix, context: Context, pool: Pool, *, keep: bool) -> None:
        self._eri, self._context, self._pool, self._keep = eri, context, pool, keep
        self._comm, self._rank = context.comm, 0
        self.rounds: list[Round] = []
        rows = np.arange(len(eri.diagonal))
        active = self._is_active(rows, eri.diagonal)
        self._active = tiling.empty_tiles(eri, rows[active], self._comm)
        self.converged = tiling.empty_tiles(eri, rows[~active], self._comm) if keep else []
        self._largest_converged = float(eri.diagonal[~active].max(initial=0.0))

    def diagonal(self) -> tuple[Ints, Floats]:
        """The rows of all processes that are above the threshold, and their diagonal."""
        local = [(tile.rows, tile.residual) for tile in self._active]
        parts = [part for process in self._comm.allgather(local) for part in process]
        rows, diagonal = zip((np.empty(0, np.intp), np.empty(0)), *parts, strict=True)
        above = np.concatenate(diagonal) > self._eri.threshold
        return np.concatenate(rows)[above], np.concatenate(diagonal)[above]

    def largest_converged(self) -> float:
        """The largest diagonal among the rows that have dropped out, when they did."""
        return max(self._comm.allgather(self._largest_converged))

    def select_pivots(
        self, candidates: Ints, diagonal: Floats, factor: Callable[[Floats], tuple[Ints, Floats]]
    ) -> Round:
        """The pivots that ``factor`` picks from the candidates' square block."""
        space = workspace.pivot_round(self._rank, len(candidates), self._pool.threads)
        self._context.reserve(space, "the pivot search")
        known = self._vectors_on(candidates)
        square = self._block(candidates, known)
        # With the tiles' own diagonal, the largest candidate is sure to be picked.
        np.fill_diagonal(square, diagonal)
        chosen, lower = self._comm.bcast_from_root(lambda: factor(square))
        rows = allocate(len(chosen), self._rank + len(chosen))
        rows[:, : self._rank] = known.T[chosen]
        rows[:, self._rank :] = lower
        return Round(candidates[chosen], rows)

    def eliminate(self, accepted: Round) -> Floats:
        """Subtract a round's vectors; return the largest diagonal after each of them."""
        self.rounds.append(accepted)
        kets = self._eri.group(accepted.pivots)
        smallest = accepted.factor[-1, -1] ** 2

        def task(tiles: list[Tile]) -> tuple[Floats, float, list[Tile], list[Tile]]:
            tile = self._merge(tiles)
            new = self._new_vectors(tile, accepted, kets)
            residual = tile.residual - np.einsum("ij,ij->j", new, new)
            # Until the last pivot, a row below it cannot be the largest.
            large = np.flatnonzero(tile.residual >= smallest)
            falling = tile.residual[large] - np.cumsum(np.square(new.take(large, axis=1)), axis=0)
            largest = np.maximum(falling.max(axis=1, initial=0.0), residual.max())
            # Rounding must not offer a pivot twice.
            np.minimum(residual, 0.0, out=residual, where=np.isin(tile.rows, accepted.pivots))
            tile = Tile(tile.rows, residual, (*tile.blocks, self._context.store.put(new)))
            active = self._is_active(tile.rows, residual)
            if active.mean() > _SPLIT_BELOW:
                return largest, 0.0, [tile], []
            left = float(np.abs(residual[~active]).max())
            return largest, left, self._part(tile, active), self._part(tile, ~active & self._keep)

        bundles, self._active = tiling.bundle(self._active), []
        largest = np.zeros(len(accepted.pivots))
        for falling, left, active, converged in self._pool.map(task, bundles):
            np.maximum(largest, falling, out=largest)
            self._largest_converged = max(self._largest_converged, left)
            self._active += active
            self.converged += converged
        self._rank += len(accepted.pivots)
        return np.max(self._comm.allgather(largest), axis=0)

    def _merge(self, tiles: list[Tile]) -> Tile:
        """The list is emptied, so that the old tiles' memory is free at once."""
        if len(tiles) == 1:
            return tiles.pop()
        rows = np.concatenate([tile.rows for tile in tiles])
        residual = np.concatenate([tile.residual for tile in tiles])
        vectors = allocate(self._rank, len(rows))
        tiling.copy_vectors(tiles, vectors)
        tiles.clear()
        return Tile(rows, residual, (self._context.store.put(vectors),))

    def _part(self, tile: Tile, wanted: Bools) -> list[Tile]:
        if wanted.all() or not wanted.any():
            return [tile] * bool(wanted.all())
        columns, row = np.flatnonzero(wanted), 0
        vectors = allocate(tile.depth, len(columns))
        for block in tile.blocks:
            block.read().take(columns, axis=1, out=vectors[row : row + block.rows], mode="clip")
            row += block.rows
        return [Tile(tile.rows[wanted], tile.residual[wanted], (self._context.store.put(vectors),))]

    def _new_vectors(self, tile: Tile, accepted: Round, kets: Groups) -> Floats:
        new, row = allocate(len(accepted.pivots), len(tile.rows)), 0
        self._eri.fill(new, kets, self._eri.group(tile.rows))
        for block in tile.blocks:
            blas.add_product(new, accepted.factor[:, row : row + block.rows], block.read(), -1.0)
            row += block.rows
        blas.solve_lower(accepted.factor[:, row:], new)
        return new

    def _is_active(self, rows: Ints, residual: Floats) -> Bools:
        """A shell pair's integrals come whole, so if they are kept its rows drop out together."""
        above = residual > self._eri.threshold
        if not self._keep:
            return above
        shell_pair = self._eri.shell_pair[rows]
        return np.isin(shell_pair, shell_pair[above])

    def _vectors_on(self, candidates: Ints) -> Floats:
        """(r, q): the vectors so far on the candidate rows, whichever process has them."""
        place = np.full(len(self._eri.diagonal), -1)
        place[candidates] = np.arange(len(candidates))
        known = np.zeros((len(candidates), self._rank))
        for tile in self._active:
            here = np.flatnonzero(place[tile.rows] >= 0)
            if len(here) and tile.blocks:
                parts = [block.read().take(here, axis=1) for block in tile.blocks]
                known[place[tile.rows[here]]] = np.concatenate(parts).T
        return self._comm.allreduce(known).T

    def _block(self, candidates: Ints, known: Floats) -> Floats:
        """(q, q): the candidates' integrals, less what the ``known`` vectors give."""
        comm, groups = self._comm, self._eri.group(candidates)
        square = np.zeros((len(candidates), len(candidates)))
        # The work up to a group grows as its square.
        cuts = (len(groups) * np.sqrt(np.linspace(0, 1, _SLICES * comm.size + 1))).astype(int)
        parts = [range(*cut) for cut in pairwise(cuts)][comm.rank :: comm.size]
        local = known[comm.rank :: comm.size]
        tasks: list[Any] = [partial(np.matmul, local.T, local)]
        tasks += [partial(self._eri.fill, square, groups, groups, part) for part in parts]
        product, *_ = self._pool.map(lambda task: task(), tasks)
        square -= product
        return comm.allreduce(square)
