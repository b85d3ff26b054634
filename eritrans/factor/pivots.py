"""Step 1: find the pivots, by a blocked Cholesky factorization with diagonal pivoting."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from eritrans._types import Floats, Ints
from eritrans.factor import workspace
from eritrans.factor.schur import SchurComplement
from eritrans.factor.storage import CANDIDATES
from eritrans.factor.tiles import Round, Tile
from eritrans.integrals.matrix import EriMatrix
from eritrans.runtime.context import Context

_SPAN = 1e-3  # a round accepts pivots down to this share of the largest residual
_BELOW_OTHERS = 0.01  # and down to this share of the largest that is not a candidate


@dataclass
class Pivots:
    """The outcome of step 1.

    Attributes:
        residual: (r + 1,), the largest residual diagonal seen after each number of vectors.
            Rows stop being updated once they are within the tolerance.
        converged: This process's rows, with the vectors they had when they left the search.
    """

    rounds: list[Round]
    residual: Floats
    converged: list[Tile] = field(default_factory=list)

    @property
    def rank(self) -> int:
        return len(self.residual) - 1

    @property
    def rows(self) -> Ints:
        return np.concatenate([np.empty(0, np.intp), *(each.pivots for each in self.rounds)])

    @property
    def irreps(self) -> Ints:
        return np.concatenate([np.empty(0, np.intp), *(each.irreps for each in self.rounds)])


def find_pivots(eri: EriMatrix, context: Context, *, keep: bool) -> Pivots:
    """Pivot until no residual diagonal is above the matrix's threshold.

    Args:
        keep: Save what is computed here for step 2, which then repeats almost none of it.
    """
    eri.remember(context.spare_memory(workspace.all_in_memory(eri, context.threads)))
    history = [eri.diagonal.max(initial=0.0, keepdims=True)]
    with context.phase("pivots") as advance, context.pool() as pool:
        schur = SchurComplement(eri, context, pool, keep=keep)
        rows, diagonals = schur.diagonal()
        while len(rows):
            candidates, floor = _choose_candidates(eri, rows, diagonals.sum(axis=0))
            accepted = schur.select_pivots(
                rows[candidates], diagonals[:, candidates], floor, _factor_block
            )
            history.append(schur.eliminate(accepted))
            rows, diagonals = schur.diagonal()
            advance(*_progress(history, eri.threshold))
    eri.stop_remembering()
    residual = np.concatenate(history)
    np.maximum(residual, schur.largest_converged(), out=residual)
    return Pivots(schur.rounds, residual, schur.converged)


def _choose_candidates(eri: EriMatrix, rows: Ints, diagonal: Floats) -> tuple[Ints, float]:
    """Which rows may become pivots in this round, and the smallest pivot that it may accept."""
    # A small pivot magnifies rounding by the ratio to the largest, so at the tightest
    # tolerances the span narrows.
    span = max(_SPAN, min(1e-2, 1e-13 / eri.tol))
    floor = max(span * diagonal.max(), eri.threshold)
    large = np.flatnonzero(diagonal > floor)
    # By shell pairs, whose integrals come whole.
    shell_pair = eri.shell_pair[rows[large]]
    best = np.zeros(shell_pair.max() + 1)
    np.maximum.at(best, shell_pair, diagonal[large])
    most = round(
        CANDIDATES / math.sqrt(len(eri.block_diagonals))
    )  # each has a column in every block
    candidates, others = np.split(large[np.lexsort((rows[large], -best[shell_pair]))], [most])
    # Going far below the rows that found no place would put small pivots before large ones.
    return candidates, max(floor, _BELOW_OTHERS * diagonal[others].max(initial=0.0))


def _factor_block(square: Floats, floor: float) -> tuple[Ints, Floats]:
    """The pivots above ``floor`` in a symmetric matrix, in order, and their triangular factor."""
    lower, order, count, _ = lapack.dpstrf(square.T, floor, lower=1, overwrite_a=1)
    return order[:count] - 1, np.tril(lower[:count, :count])


def _progress(history: list[Floats], goal: float) -> tuple[float, str]:
    top, now = float(history[0][0]), max(float(history[-1][-1]), goal)
    rank = sum(map(len, history)) - 1
    return math.log(top / now) / math.log(top / goal), f"{rank} vectors, residual {now:.1e}"
