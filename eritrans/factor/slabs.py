"""The finished AO vectors: slabs of a few dozen, each on the pairs that are still alive there.

A slab is stored with its vector index running fastest, which is how products read it. A segment
holds every slab on some of the pairs, so that it can be written as soon as those are done.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from eritrans._types import Floats, Ints, Reals
from eritrans.dense.slab import Pattern, Slab, aligned
from eritrans.factor.storage import batches
from eritrans.runtime.blocks import Block, allocate


@dataclass(frozen=True)
class Layout:
    """How one process's ``count`` vectors fall into slabs, of which ``double`` are not single."""

    count: int
    size: int
    double: int

    @cached_property
    def widths(self) -> Ints:
        return np.array([stop - start for start, stop in batches(self.count, self.size)], np.intp)

    def dtype(self, slab: int) -> type[np.float64] | type[np.float32]:
        return np.float64 if slab < self.double else np.float32

    def offsets(self, depths: Ints) -> tuple[Ints, Ints]:
        """For pairs alive in so many slabs: how many each slab has, and its start in doubles."""
        slabs = np.arange(len(self.widths))
        alive = len(depths) - np.searchsorted(np.sort(depths), slabs, side="right")
        numbers = alive * self.widths
        return alive, np.cumsum([0, *np.where(slabs < self.double, numbers, (numbers + 1) // 2)])


@dataclass(frozen=True)
class Piece:
    """Some rows of A(u,u), the number of slabs that each is alive in, and those slabs."""

    rows: Ints
    depths: Ints
    slabs: list[Reals]


def join(pieces: Sequence[Piece], layout: Layout) -> tuple[Ints, Ints, Floats]:
    """The rows, the depths and the (size, 1) bytes of one segment."""
    rows = np.concatenate([np.empty(0, np.intp), *(piece.rows for piece in pieces)])
    depths = np.concatenate([np.empty(0, np.intp), *(piece.depths for piece in pieces)])
    alive, starts = layout.offsets(depths)
    data = allocate(int(starts[-1]), 1)
    for i in range(np.count_nonzero(alive)):
        out = _view(data[starts[i] : starts[i + 1]], layout, i, alive[i])
        np.concatenate([piece.slabs[i] for piece in pieces if i < len(piece.slabs)], out=out)
    return rows, depths, data


def _view(data: Floats, layout: Layout, slab: int, alive: int) -> Reals:
    width = layout.widths[slab]
    flat: Reals = np.frombuffer(data, layout.dtype(slab), alive * width)
    return flat.reshape(alive, width)


@dataclass(frozen=True)
class Segment:
    """What ``join`` made, in block storage."""

    rows: Ints
    depths: Ints
    data: Block


class SlabVectors:
    """One process's AO vectors.

    Attributes:
        pairs: (k, 2), in the order of the columns that ``read`` returns.
        depths: (k,), the number of slabs that each is alive in.
    """

    def __init__(self, segments: list[Segment], layout: Layout, pairs: Ints, nao: int) -> None:
        self.layout, self._nao = layout, nao
        rows = np.concatenate([np.empty(0, np.intp), *(each.rows for each in segments)])
        self.pairs: Ints = pairs[rows]
        self.depths = np.concatenate([rows[:0], *(each.depths for each in segments)])
        self._segments = [
            (each.data, alive.tolist(), starts.tolist())
            for each in segments
            for alive, starts in [layout.offsets(each.depths)]
        ]

    def slab(self, start: int, stop: int, dtype: DTypeLike | None = None) -> Slab:
        """Vectors that lie in one slab, in its own precision unless another is named."""
        columns, values = self._values(start, stop, dtype)
        return Slab(values, Pattern(self._nao, *self.pairs.take(columns, axis=0).T))

    def read(self, start: int, stop: int) -> Floats:
        out, size = np.zeros((stop - start, len(self.pairs))), self.layout.size
        for first in range(start - start % size, stop if start < stop else 0, size):
            low, high = max(start, first), min(stop, first + size)
            columns, values = self._values(low, high, None)
            for begin in range(0, len(columns), 1024):  # a transpose that stays in the cache
                some = slice(begin, begin + 1024)
                out[low - start : high - start, columns[some]] = values[some].T
        return out

    def _values(self, start: int, stop: int, dtype: DTypeLike | None) -> tuple[Ints, Reals]:
        i, first = divmod(start, self.layout.size)
        columns = np.flatnonzero(self.depths > i)
        values, row = aligned((len(columns), stop - start), dtype or self.layout.dtype(i)), 0
        for data, alive, starts in self._segments:
            if alive[i]:
                stored = _view(data.read(starts[i], starts[i + 1]), self.layout, i, alive[i])
                values[row : row + alive[i]] = stored[:, first : first + stop - start]
                row += alive[i]
        return columns, values
