"""Where a factor's vectors live. Readers take a few whole vectors at a time."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from eritrans._types import Floats
from eritrans.runtime.blocks import Block

# Wide enough for BLAS to run at full speed, and the same whatever the threads and the memory.
TILE_WIDTH = 384
CANDIDATES = 1000  # the most pivots that one round considers
ORBITAL_BATCH = 64  # orbitals that a slab is multiplied by at once
PROBE_BATCH = 32  # random probes that are made together


class Vectors(Protocol):
    """One process's vectors, as the rows of a matrix."""

    def read(self, start: int, stop: int) -> Floats:
        """Rows start to stop - 1, not to be written to. Threads may call this at once."""
        ...


class SideBySide:
    """Blocks that each hold some columns of every vector."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks

    def read(self, start: int, stop: int) -> Floats:
        out = np.empty((stop - start, sum(block.cols for block in self._blocks)))
        column = 0
        for block in self._blocks:
            out[:, column : column + block.cols] = block.read(start, stop)
            column += block.cols
        return out


class Stacked:
    """Blocks that each hold a few whole vectors, as the transformation leaves them."""

    def __init__(self, blocks: Sequence[Block], width: int) -> None:
        self._blocks, self._width = blocks, width
        self._first = np.cumsum([0, *(block.rows for block in blocks)])

    def read(self, start: int, stop: int) -> Floats:
        out = np.empty((stop - start, self._width))
        first_block = np.searchsorted(self._first, start, side="right") - 1
        for i in range(first_block, np.searchsorted(self._first, stop)):
            first = self._first[i]
            low, high = max(start, first), min(stop, self._first[i + 1])
            out[low - start : high - start] = self._blocks[i].read(low - first, high - first)
        return out


class Computed:
    """Vectors that are computed on each read, best ``size`` at a time."""

    def __init__(self, read: Callable[[int, int], Floats], size: int) -> None:
        self._read, self.size = read, size

    def read(self, start: int, stop: int) -> Floats:
        return self._read(start, stop)


def batch_size(width: int) -> int:
    """How many vectors of this width a thread handles at once: a power of two, for about 8 MB.

    A batch takes one read of every tile, so wide vectors get up to 64 MB for reads worth making.
    """
    bits = width.bit_length()
    return min(128, max(2, 2**20 >> bits, min(16, 2**23 >> bits)))


def slab_size(width: int) -> int:
    """How many vectors of this width make a slab. The product with a dense matrix prefers 64."""
    return 64 if width < 2**18 else 32 if width < 2**20 else 16


def computed_batch(width: int, out: int, irreps: int = 1) -> int:
    """How many vectors of ``width`` become vectors of length ``out`` at once.

    At most a slab of each irrep, and about 32 MB, but for long vectors enough to multiply well.
    """
    bits = out.bit_length()
    return min(irreps * slab_size(width), max(4, 2**22 >> bits, min(16, 2**24 >> bits)))


def batches(count: int, size: int) -> list[tuple[int, int]]:
    """Bounds that cut ``count`` things into runs of ``size``."""
    return [(start, min(start + size, count)) for start in range(0, count, size)]
