"""Tiles: the vectors found so far, on a few hundred AO pairs. Both steps extend them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.dense import blas
from eritrans.factor.storage import TILE_WIDTH
from eritrans.integrals.matrix import EriMatrix
from eritrans.integrals.shells import run_starts
from eritrans.runtime.blocks import Block
from eritrans.runtime.context import Context


@dataclass(frozen=True)
class Round:
    """Pivots that were accepted together.

    Attributes:
        pivots: (b,), their rows of A(u,u).
        factor: (b, r), their rows of the triangular factor of (J|K), up to its diagonal.
    """

    pivots: Ints
    factor: Floats


@dataclass(frozen=True)
class Tile:
    """The leading vectors on some rows of A(u,u).

    Attributes:
        rows: (w,), the rows.
        residual: (w,), their diagonal less the squares of the vectors.
        vectors: (r, w).
    """

    rows: Ints
    residual: Floats
    vectors: Block


def empty_tiles(eri: EriMatrix, rows: Ints, context: Context) -> list[Tile]:
    """This process's share of the ascending ``rows``, in tiles that hold no vector yet."""
    comm = context.comm
    # Shell pairs are distributed cyclically by cost, so each process gets every kind.
    present = np.unique(eri.shell_pair[rows])
    local = present[np.argsort(-eri.cost()[present], kind="stable")][comm.rank :: comm.size]
    rows = rows[np.isin(eri.shell_pair[rows], local)]
    return [
        Tile(part, eri.diagonal[part], context.store.put(np.empty((0, len(part)))))
        for part in cut_between(rows, eri.shell_pair[rows], TILE_WIDTH // 6)
    ]


def cut_between(items: Ints, labels: Ints, size: int) -> list[Ints]:
    """Cut into parts of about ``size``, never inside a run of equal labels."""
    starts = run_starts(labels)[:-1]
    return np.split(items, starts[run_starts(starts // size)[1:-1]]) if len(items) else []


def bundle(tiles: Sequence[Tile]) -> list[list[Tile]]:
    """Put tiles of equal depth together, each bundle to become one tile."""
    # Narrower bundles when rows are few, so that every thread has some.
    width = min(TILE_WIDTH, max(TILE_WIDTH // 6, sum(len(tile.rows) for tile in tiles) // 16))
    bundles: list[list[Tile]] = []
    filled = 0
    for tile in sorted(tiles, key=lambda tile: tile.vectors.rows):
        filled += len(tile.rows)
        if not bundles or filled > width or tile.vectors.rows != bundles[-1][0].vectors.rows:
            bundles.append([])
            filled = len(tile.rows)
        bundles[-1].append(tile)
    return bundles


def solve(rounds: Iterable[Round], columns: Floats) -> None:
    """Turn the rounds' rows of ``columns`` from integrals into vectors, in place."""
    for accepted in rounds:
        stop = accepted.factor.shape[1]
        start = stop - len(accepted.pivots)
        blas.add_product(columns[start:stop], accepted.factor[:, :start], columns[:start], -1.0)
        blas.solve_lower(accepted.factor[:, start:], columns[start:stop])


def pivots_of(rounds: Iterable[Round]) -> Ints:
    """The rounds' pivots, in order."""
    return np.concatenate([np.empty(0, dtype=np.intp), *(each.pivots for each in rounds)])


class Extender:
    """Brings tiles that hold the first ``depth`` vectors up to date with all the rounds."""

    def __init__(self, eri: EriMatrix, rounds: Sequence[Round], depth: int) -> None:
        self._oracle, self._depth = eri, depth
        self._rounds = [each for each in rounds if each.factor.shape[1] > depth]
        self._kets = eri.group(pivots_of(self._rounds))

    def __call__(self, tiles: list[Tile]) -> tuple[Ints, Floats, Floats]:
        """Return the rows, their residual before the new vectors, and all the vectors.

        The list is emptied, so that the old tiles' memory is free at once.
        """
        rows = np.concatenate([tile.rows for tile in tiles])
        residual = np.concatenate([tile.residual for tile in tiles])
        shape = self._depth + len(self._kets.target), len(rows)
        vectors = np.empty(shape)
        np.concatenate([t.vectors.read() for t in tiles], axis=1, out=vectors[: self._depth])
        tiles.clear()
        self._oracle.fill(vectors[self._depth :], self._kets, self._oracle.group(rows))
        solve(self._rounds, vectors)
        return rows, residual, vectors
