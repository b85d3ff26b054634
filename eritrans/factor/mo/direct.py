"""One pass over the exact integrals, a panel of rows at a time.

A(u,u) = B + B^T, with B block lower triangular and its diagonal blocks halved. Each integral is
evaluated once, and contractions add up what they need from the rows of B.
"""

import time
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from eritrans._types import Floats, Ints
from eritrans.dense.slab import Slab
from eritrans.factor import workspace
from eritrans.factor.tiles import cut_between
from eritrans.integrals.matrix import EriMatrix
from eritrans.integrals.shells import Groups
from eritrans.runtime.blocks import allocate
from eritrans.runtime.context import Context
from eritrans.runtime.threads import Pool

_STAGES = 20  # points at which the sums may be saved
_SAVE_INTERVAL = 30.0  # seconds


@dataclass(frozen=True)
class Panel:
    """Some rows of B.

    Attributes:
        pairs: (stop, 2), the AO pairs of its columns. Its own rows are the last of them.
        slab: Each of its w rows as a symmetric matrix.
        chunks: The columns, cut into tasks.
    """

    rows: slice
    pairs: Ints
    slab: Slab
    chunks: list[slice]


class Contraction(Protocol):
    """Something linear in the integrals. ``total`` is summed over panels and processes."""

    total: Floats

    def add(self, panel: Panel, pool: Pool) -> None: ...


class PassRestart(Protocol):
    """Keeps the sums of a pass, on the root process, so that a run that is killed can go on."""

    def load_sums(self, key: str, sums: list[Floats]) -> int:
        """Fill the zero ``sums`` if they were saved, and return the stages that they cover."""
        ...

    def save_sums(self, key: str, sums: list[Floats], stages: int) -> None: ...


def run_pass(
    eri: EriMatrix,
    contractions: list[Contraction],
    context: Context,
    restart: PassRestart | None,
    key: str,
) -> None:
    """Leave each contraction's whole ``total`` on every process."""
    comm, sums, rows = context.comm, [each.total for each in contractions], len(eri.pairs)
    panels = _cut(eri, workspace.panel_rows(rows))
    chunks = [(part, eri.group(np.arange(rows)[part])) for part in _cut(eri, max(256, rows // 48))]
    # The work up to a row grows as its square.
    cuts = (len(panels) * np.sqrt(np.linspace(0, 1, _STAGES + 1))).astype(int)
    done = comm.bcast_from_root(lambda: restart.load_sums(key, sums) if restart else 0)
    buffer = allocate(1, max((p.stop * (p.stop - p.start) for p in panels), default=0))[0]
    saved = time.monotonic()
    with context.phase("exact pass") as advance, context.pool() as pool:
        for stage, (first, last) in list(enumerate(pairwise(cuts), 1))[done:]:
            for part in panels[first:last][(comm.rank - first) % comm.size :: comm.size]:
                panel = _fill(eri, part, chunks, buffer, pool)
                for each in contractions:
                    each.add(panel, pool)
                del panel
                advance((part.stop / rows) ** 2, "")
            due = comm.allgather(time.monotonic() - saved >= _SAVE_INTERVAL)[0]
            if restart and due:
                for total in sums:
                    comm.allreduce(total)
                    total *= comm.rank == 0
                restart.save_sums(key, sums, stage)
                saved = time.monotonic()
        for total in sums:
            comm.allreduce(total)


def _cut(eri: EriMatrix, size: int) -> list[slice]:
    parts = cut_between(np.arange(len(eri.pairs)), eri.shell_pair, size)
    return [slice(int(part[0]), int(part[-1]) + 1) for part in parts]


def _fill(
    eri: EriMatrix, rows: slice, chunks: list[tuple[slice, Groups]], buffer: Floats, pool: Pool
) -> Panel:
    own = eri.group(np.arange(rows.start, rows.stop))
    jobs = [(part, kets) for part, kets in chunks if part.stop <= rows.start]
    if (reached := jobs[-1][0].stop if jobs else 0) < rows.start:
        jobs.append((slice(reached, rows.start), eri.group(np.arange(reached, rows.start))))
    jobs.append((rows, own))
    values = buffer[: rows.stop * (rows.stop - rows.start)].reshape(rows.stop, -1)

    def fill(job: tuple[slice, Groups]) -> None:
        values[job[0]] = 0.0
        eri.fill(values[job[0]], job[1], own)

    list(pool.map(fill, jobs))
    values[rows] *= 0.5
    pairs = eri.pairs[: rows.stop]
    slab = Slab(values, eri.orbits.pattern(0, reduced=False).select(np.arange(rows.stop)))
    return Panel(rows, pairs, slab, [part for part, _ in jobs])
