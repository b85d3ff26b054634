"""FCIDUMP: the integrals (ij|kl) as text, with Molpro's blocks for UHF."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eritrans._types import Floats, Ints
from eritrans.errors import UnsupportedError
from eritrans.exports import digits, orbsym
from eritrans.exports.model import Model
from eritrans.exports.panels import PAIRS, Panels, cut_panels, panel_bytes, vector_bytes
from eritrans.factor.cholesky import pair_count
from eritrans.factor.storage import batch_size
from eritrans.runtime.frontend import Advance, option
from eritrans.runtime.outputs import check_disk
from eritrans.runtime.threads import Pool

_LINE = np.dtype([("value", np.uint32, 6), ("ij", np.uint64), ("kl", np.uint64), ("end", "S1")])
_NEGLIGIBLE = 1e-15  # the rounding left in integrals that vanish by symmetry
_MOST_ORBITALS = 999  # more would run the four-column indices together

Labels = NDArray[np.uint64]  # a pair of indices, as eight characters


def prepare(model: Model) -> Model:
    if model.norb > _MOST_ORBITALS:
        raise UnsupportedError(
            f"An FCIDUMP of {model.norb} orbitals would take terabytes, and its readers stop "
            f"at about {_MOST_ORBITALS}. Repeat the run with {option('active')}, or export as "
            "trexio."
        )
    orbsym.warn_of_broken_symmetry(model)
    return orbsym.with_spins_alike(model)


def file_size(model: Model) -> int:
    order = len(model.group.irreps)
    sizes = [np.bincount(each, minlength=order).tolist() for each in orbsym.pair_irreps(model)]
    lines = 1 + sum(sum(map(pair_count, pairs)) + pairs[0] for pairs in sizes)
    if model.unrestricted:
        lines += 5 + sum(alpha * beta for alpha, beta in zip(*sizes, strict=True))
    return len(_header(model)) + _LINE.itemsize * lines


def work_space(model: Model) -> int:
    threads, vectors = model.context.threads, model.vectors[0]
    # A line passes through some twenty temporary numbers, and then waits to be written.
    tile = min(PAIRS, vectors.width) ** 2 * (200 * threads + _LINE.itemsize * (threads + 2))
    reading = 8 * vectors.width * (3 * batch_size(vectors.width) + 30)
    return tile + reading + 2 * threads * panel_bytes(vectors)


def write(model: Model, paths: list[Path], advance: Advance) -> None:
    context, (path,) = model.context, paths
    labels = _labels(*(index + 1 for index in np.tril_indices(model.norb)))
    nothing = _labels(np.zeros(1, int), np.zeros(1, int))
    separator = _lines(np.zeros(1), nothing, nothing).tobytes() if model.unrestricted else b""
    blocks = [(0, 0), (1, 1), (0, 1)] if model.unrestricted else [(0, 0)]
    irreps = orbsym.pair_irreps(model)
    room, total, done = _make_room(model, path.parent), file_size(model), 0
    with (
        cut_panels(model.vectors, room, path.parent) as spins,
        context.pool() as pool,
        path.open("wb") as file,
    ):
        file.write(_header(model).encode())
        for left, right in blocks:
            sides = (spins[left], spins[right]), (irreps[left], irreps[right])
            for count, lines in _two_electron(*sides, labels, pool):
                file.write(lines.view(np.uint8).data)
                done += count * _LINE.itemsize
                advance(done / total, "")
            file.write(separator)
        for hcore, pairs in zip(model.hcore, irreps, strict=True):
            values, allowed = hcore[np.tril_indices(model.norb)], pairs == 0
            file.write(_lines(values[allowed], labels[allowed], nothing).tobytes())
            file.write(separator)
        file.write(_lines(np.array([model.ecore]), nothing, nothing).tobytes())


def _make_room(model: Model, folder: Path) -> int:
    """Reserve memory for the panels, and disk if they do not all fit. Returns the memory."""
    space, wanted = work_space(model), vector_bytes(model.vectors)
    # Short of all that is free, which changes a little from one look to the next.
    room = min(wanted, max(0, model.context.check_memory(space, "this export") - 4 * 10**6))
    if room:
        model.context.reserve(space + room, "this export")
    if room < wanted:
        advice = "Part of that is scratch, which a higher memory limit would save."
        check_disk(folder, file_size(model) + wanted, advice)
    return room


def _header(model: Model) -> str:
    (nalpha, nbeta), (orbitals, state) = model.nelec, orbsym.numbers(model)
    # ORBSYM stays on one line, because PySCF looks for the end in the first ten.
    return (
        f" &FCI NORB={model.norb},NELEC={nalpha + nbeta},MS2={nalpha - nbeta},\n"
        f"  ORBSYM={','.join(map(str, orbitals))},\n"
        f"  ISYM={state},\n" + "  IUHF=1,\n" * model.unrestricted + " &END\n"
    )


def _labels(first: NDArray[Any], second: NDArray[Any]) -> Labels:
    numbers = digits.as_words([f"{index:4d}" for index in range(_MOST_ORBITALS + 1)])
    return np.column_stack([numbers[first], numbers[second]]).view(np.uint64).ravel()


def _lines(values: Floats, ij: Labels, kl: Labels) -> NDArray[np.void]:
    lines = np.empty(len(values), _LINE)
    digits.scientific(values, lines["value"])
    lines["ij"], lines["kl"], lines["end"] = ij, kl, b"\n"
    return lines


def _two_electron(
    panels: tuple[Panels, Panels], irreps: tuple[Ints, Ints], labels: Labels, pool: Pool
) -> Iterator[tuple[int, NDArray[np.void]]]:
    """For each tile of the matrix (ij|kl): how many unique elements symmetry allows, and lines."""
    left, right = panels
    one_spin, count = left is right, len(left.bounds)

    def tile(place: tuple[int, int]) -> tuple[int, NDArray[np.void]]:
        row, col = place
        diagonal = one_spin and row == col
        panel = left.read(row)
        values = panel.T @ (panel if diagonal else right.read(col))
        bras, kets = slice(*left.bounds[row]), slice(*right.bounds[col])
        allowed = irreps[0][bras, None] == irreps[1][kets]
        if diagonal:
            allowed &= np.tri(len(values), dtype=bool)
        keep = allowed & ~(np.abs(values) < _NEGLIGIBLE)
        ij = labels[bras].repeat(keep.sum(axis=1))
        kl = np.broadcast_to(labels[kets], keep.shape)[keep]
        return int(np.count_nonzero(allowed)), _lines(values[keep], ij, kl)

    places = ((row, col) for row in range(count) for col in range(row + 1 if one_spin else count))
    return pool.stream(tile, places)
