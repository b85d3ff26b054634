"""What the pivots so far leave of A(u,u), in tiles on several threads and processes."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from eritrans._types import Bools, Floats, Ints
from eritrans.factor import tiles as tiling
from eritrans.factor import workspace
from eritrans.factor.tiles import Extender, Round, Tile
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.blocks import allocate
from eritrans.runtime.context import Context
from eritrans.runtime.threads import Pool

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
        self._active = tiling.empty_tiles(eri, rows[active], context)
        self.converged = tiling.empty_tiles(eri, rows[~active], context) if keep else []
        self._largest_converged = float(eri.diagonal[~active].max(initial=0.0))

    def diagonal(self) -> tuple[Ints, Floats]:
        """The active rows of all processes, and their diagonal."""
        local = [(tile.rows, tile.residual) for tile in self._active]
        parts = [part for process in self._comm.allgather(local) for part in process]
        rows, diagonal = zip((np.empty(0, np.intp), np.empty(0)), *parts, strict=True)
        return np.concatenate(rows), np.concatenate(diagonal)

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
        extend, depth = Extender(self._eri, self.rounds, self._rank), self._rank

        def task(tiles: list[Tile]) -> tuple[Floats, float, list[Tile], list[Tile]]:
            rows, residual, vectors = extend(tiles)
            falling = np.square(vectors[depth:])
            np.cumsum(falling, axis=0, out=falling)
            np.subtract(residual, falling, out=falling)
            residual = falling[-1].copy()
            # Rounding must not offer a pivot twice.
            np.minimum(residual, 0.0, out=residual, where=np.isin(rows, accepted.pivots))
            active = self._is_active(rows, residual)

            def tile(wanted: Bools) -> list[Tile]:
                if not wanted.any():
                    return []
                part = allocate(len(vectors), int(wanted.sum()))
                vectors.take(np.flatnonzero(wanted), axis=1, out=part, mode="clip")
                return [Tile(rows[wanted], residual[wanted], self._context.store.put(part))]

            left = float(np.abs(residual[~active]).max(initial=0.0))
            return falling.max(axis=1), left, tile(active), tile(~active & self._keep)

        bundles, self._active = tiling.bundle(self._active), []
        largest = np.zeros(len(accepted.pivots))
        for falling, left, active, converged in self._pool.map(task, bundles):
            np.maximum(largest, falling, out=largest)
            self._largest_converged = max(self._largest_converged, left)
            self._active += active
            self.converged += converged
        self._rank += len(accepted.pivots)
        return np.max(self._comm.allgather(largest), axis=0)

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
            if len(here):
                known[place[tile.rows[here]]] = tile.vectors.read().take(here, axis=1).T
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
