"""Passes over a file's vectors."""

from collections.abc import Callable, Iterator

import numpy as np

from eritrans._types import Floats
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.storage import batch_size, batches
from eritrans.resultfile.read import Contents
from eritrans.runtime.frontend import Advance
from eritrans.runtime.threads import R


def work_space(norb: int, threads: int) -> int:
    """Bytes in flight during a pass over vectors of this many orbitals."""
    return 8 * norb * norb * (threads + 1) * (4 * batch_size(norb * norb) + 6)


def stream(
    sets: list[Cholesky], task: Callable[..., R], advance: Advance, first: int = 0
) -> Iterator[tuple[slice, R]]:
    """Each batch's place, and ``task`` of its (b, m, m) matrices from each of the sets."""
    rank, norb = sets[0].rank, sets[0].norb
    rows, cols = np.tril_indices(norb)
    places = np.empty((norb, norb), dtype=np.intp)
    places[rows, cols] = places[cols, rows] = np.arange(len(rows))
    spans = [slice(first + a, first + b) for a, b in batches(rank - first, batch_size(norb**2))]

    def read(span: slice) -> R:
        packed = (each.packed(each.vectors.read(span.start, span.stop)) for each in sets)
        return task(*(triangles.take(places, axis=1) for triangles in packed))

    with sets[0].context.pool() as pool:
        for span, result in zip(spans, pool.stream(read, spans), strict=True):
            advance(span.stop / rank, f"vector {span.stop} of {rank}")
            yield span, result


def determinant(contents: Contents, advance: Advance) -> tuple[Floats, float]:
    """The alpha and beta Fock matrices and the energy, from the /mo group alone."""
    hamiltonian, norb = contents.hamiltonian, contents.mo[0].norb
    closed = contents.orbitals.reference == "rhf"

    def task(*stored: Floats) -> Floats:
        spins = stored[0], stored[-1]
        filled = [c[:, :count] for c, count in zip(spins, hamiltonian.nelec, strict=True)]
        charge = sum(np.trace(rows, axis1=1, axis2=2) for rows in filled)
        fields = [
            np.tensordot(charge, c, 1) - flat.T @ flat
            for c, rows in zip(spins[: 2 - closed], filled, strict=False)
            for flat in [rows.reshape(-1, norb)]
        ]
        return np.array(fields)

    hcore = np.array([hamiltonian.hcore[0], hamiltonian.hcore[-1]])
    fock = hcore.copy()
    for _, field in stream(contents.mo, task, advance):
        fock += field
    sums = (np.trace(f[:n, :n]) for f, n in zip(hcore + fock, hamiltonian.nelec, strict=True))
    return fock, hamiltonian.ecore + float(sum(sums)) / 2
