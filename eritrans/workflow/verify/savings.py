"""How a large job's AO vectors depart from those that the pivots define.

Rounding to single precision is allowed for. The zeros of pairs that finished early are too large
for that, so their true values are rebuilt, and taken out of what the vectors are compared with.
"""

from dataclasses import dataclass

import numpy as np

from eritrans._types import Floats
from eritrans.resultfile.read import Contents
from eritrans.runtime.threads import library_threads
from eritrans.workflow.verify.exact import Exact, solve
from eritrans.workflow.verify.pivots import Pivots

CHUNK = 2000  # AO pairs that are rebuilt at once
_SINGLE = 2.0**-24  # the unit roundoff of float32
_ENERGY = 5.0  # times the estimate of its effect on the energy; sound files reach 0.7


def single_rounding(contents: Contents) -> Floats:
    """(r,): the size of the rounding in each vector's largest elements; zero if it is double."""
    decomposition = contents.decomposition
    sizes = _SINGLE * np.sqrt(np.abs(decomposition.residual[:-1]))
    sizes[: decomposition.savings.single_from] = 0.0
    return sizes


def integral_rounding(contents: Contents) -> float:
    """The size of what those vectors' rounding does to an integral."""
    decomposition = contents.decomposition
    first = decomposition.savings.single_from
    return 0.0 if first is None else _SINGLE * abs(float(decomposition.residual[first]))


def energy_rounding(contents: Contents) -> float:
    """What the SCF's products in single precision may have done to /scf@energy."""
    if contents.mo_tol:
        return 0.0
    density = np.sum(contents.orbitals.densities(), axis=0)
    return _ENERGY * integral_rounding(contents) * float(np.vdot(density, density))


@dataclass(frozen=True)
class Rebuilt:
    """What the vectors are on every AO pair, by the pivots and the depths.

    Attributes:
        lost: For each density, (r,), its contraction with the elements that were set to zero.
        history: (r,), the largest residual diagonal after each vector.
        error: The largest that the zeros do to an integral with a pivot, if it can be above tol.
    """

    lost: dict[str, Floats]
    history: Floats
    error: float


def rebuild(
    contents: Contents, pivots: Pivots, exact: Exact, lower: Floats, densities: dict[str, Floats]
) -> Rebuilt:
    """One pass over the integrals of the pivots with all the pairs that survive screening."""
    claimed = contents.decomposition.residual
    pairs, context = np.argwhere(np.tril(exact.kept)), exact.context
    lost, history, error = np.zeros((len(densities), len(pivots))), np.zeros(len(pivots)), 0.0
    with context.phase("finished pairs") as advance:
        for start in range(0, len(pairs), CHUNK):
            chunk = pairs[start : start + CHUNK]
            a, b = chunk.T
            integrals = pivots.block(chunk, lambda fraction, note: None)
            with library_threads(blas=context.threads, openmp=1):
                vectors = solve(lower, integrals)
            kept, tails = pivots.unfinished(chunk), vectors.copy(order="F")
            tails[kept], vectors[~kept] = 0.0, 0.0
            for total, density in zip(lost, densities.values(), strict=True):
                total += tails @ (density[a, b] * (2 - (a == b)))
            # Each pair's first zero, in any irrep.
            first = np.where(kept.all(axis=0), len(pivots), kept.argmin(axis=0))
            schwarz = np.einsum("ij,ij->j", tails, tails) * claimed[first]
            error = np.abs(lower @ tails[:, schwarz > exact.tol**2]).max(initial=error)
            np.cumsum(np.square(vectors, out=vectors), axis=0, out=vectors)
            np.subtract(exact.diagonal[a, b], vectors, out=vectors)
            np.maximum(history, vectors.max(axis=1), out=history)
            advance((start + len(chunk)) / len(pairs), "")
    return Rebuilt(dict(zip(densities, lost, strict=True)), history, float(error))
