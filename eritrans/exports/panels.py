"""The vectors cut across: a panel holds a few orbital pairs of every vector."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from eritrans._types import Floats
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.storage import batch_size, batches
from eritrans.runtime.blocks import allocate

PAIRS = 256


class Panels:
    """One spin's panels: in memory, or else in a scratch file.

    Attributes:
        bounds: The pairs of each panel.
    """

    def __init__(self, cholesky: Cholesky) -> None:
        self.bounds = batches(cholesky.width, PAIRS)
        self._cholesky = cholesky
        self._held: list[Floats] = []
        self._file: IO[bytes] | None = None

    def hold(self) -> None:
        self._held = self._cut(self.bounds)

    def store(self, file: IO[bytes], count: int) -> None:
        """Cut ``count`` panels in each pass over the vectors, which can only be read whole."""
        for first, last in batches(len(self.bounds), count):
            file.writelines(panel.data for panel in self._cut(self.bounds[first:last]))
        file.flush()
        self._file = file

    def read(self, number: int) -> Floats:
        """(rank, pairs). Threads may call this at once."""
        if self._file is None:
            return self._held[number]
        rank, (first, last) = self._cholesky.rank, self.bounds[number]
        data = os.pread(self._file.fileno(), 8 * rank * (last - first), 8 * rank * first)
        return np.frombuffer(data).reshape(rank, last - first)

    def _cut(self, bounds: list[tuple[int, int]]) -> list[Floats]:
        rank = self._cholesky.rank
        panels = [allocate(rank, last - first) for first, last in bounds]
        for start, stop in batches(rank, batch_size(self._cholesky.width)):
            batch = self._cholesky.vectors.read(start, stop)
            for panel, (first, last) in zip(panels, bounds, strict=True):
                panel[start:stop] = batch[:, first:last]
        return panels


def panel_bytes(cholesky: Cholesky) -> int:
    return 8 * cholesky.rank * min(PAIRS, cholesky.width)


def vector_bytes(spins: list[Cholesky]) -> int:
    return sum(8 * each.rank * each.width for each in spins)


@contextmanager
def cut_panels(spins: list[Cholesky], room: int, folder: Path) -> Iterator[list[Panels]]:
    """Each spin's panels, using ``room`` bytes of memory, and ``folder`` if that is too few."""
    cuts = [Panels(each) for each in spins]
    if vector_bytes(spins) <= room:
        for panels in cuts:
            panels.hold()
        yield cuts
        return
    # These files have no name, so not even a killed process leaves them behind.
    with tempfile.TemporaryFile(dir=folder) as alpha, tempfile.TemporaryFile(dir=folder) as beta:
        for panels, file in zip(cuts, (alpha, beta), strict=False):
            panels.store(file, max(1, room // panel_bytes(spins[0])))
        yield cuts
