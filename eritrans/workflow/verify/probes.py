"""Hold every stored vector to the exact integrals.

With L the Cholesky factor of the pivots' block (J|K), the vectors obey
sum_i L[J, i] C_i[a, b] = (J|ab) on the pairs that survive screening. A contraction with a random
density turns that into one number for each pivot, which a Coulomb build gives exactly.
"""

import numpy as np

from eritrans._types import Floats
from eritrans.resultfile.read import Contents
from eritrans.workflow.verify import savings
from eritrans.workflow.verify.exact import Exact, solve
from eritrans.workflow.verify.pivots import Pivots
from eritrans.workflow.verify.report import Report

COUNT = 3  # a vector can be nearly orthogonal to one random probe, but hardly to three
_SKIPPED = 1e-4  # share of tol, for the integrals that the run and the direct pass skip
_ROUNDING = 3e-14  # relative to the Schwarz bound of a pivot's integrals
_DISPLACED = 3.0  # what an atom that misses its symmetric place does to an integral, per bohr
_SINGLE = 2.0  # times the estimate of float32 rounding; sound files reach a third of that


class Probes:
    """Random densities within the span of the (n, m) orbitals of the dataset ``name``."""

    def __init__(self, name: str, coeff: Floats, exact: Exact, rng: np.random.Generator) -> None:
        self.name, self.densities, self._exact = name, {}, exact
        n, m = coeff.shape
        # Even over the AOs, so that orbitals with large coefficients do not drown the rest.
        inverse, lengths = np.linalg.pinv(coeff), np.linalg.norm(coeff, axis=0)
        self._weights = np.empty((COUNT, m * m))
        self._sizes, self._magnified = np.empty((2, COUNT))
        for i in range(COUNT):
            noise = rng.standard_normal((n, n))
            weights = inverse @ (noise + noise.T) @ inverse.T
            density = coeff @ weights @ coeff.T
            self.densities[f"{name} {i}"] = (density + density.T) / 2 * exact.kept
            self._weights[i] = weights.ravel()
            self._sizes[i] = np.linalg.norm(density)
            self._magnified[i] = np.linalg.norm(weights * np.outer(lengths, lengths))

    def contract(self, matrices: Floats) -> Floats:
        """(b, COUNT), from a batch of stored vectors."""
        return matrices.reshape(len(matrices), -1) @ self._weights.T

    def _allowed(self, pivots: Pivots, lower: Floats, contents: Contents) -> Floats:
        """(r, COUNT): by how much a sound file may miss each pivot's integrals."""
        exact = self._exact
        lengths = np.sqrt(exact.diagonal[tuple(pivots.pairs.T)])
        # The Schwarz test skips integrals of small pivots only, and their rounding has a floor.
        skipped = np.where(lengths < 1e-3, 10.0, 1.0) * (_SKIPPED * exact.tol + exact.noise / 5)
        skipped += _DISPLACED * pivots.mismatch
        if contents.depths is None:
            skipped += contents.decomposition.savings.finish_cutoff
        rounding = np.maximum(lengths, 0.01) * _ROUNDING * np.sqrt(exact.largest)
        variances = np.square(savings.single_rounding(contents))
        rounding += _SINGLE * np.sqrt(np.einsum("ij,ij,j->i", lower, lower, variances))
        return np.outer(skipped, self._sizes) + np.outer(rounding, self._magnified)

    def check(
        self,
        stored: Floats,
        lost: dict[str, Floats],
        pivots: Pivots,
        lower: Floats,
        contents: Contents,
        j: dict[str, Floats],
        report: Report,
    ) -> None:
        """Compare all the vectors' contractions with the exact Coulomb matrices ``j``.

        Args:
            lost: The contractions of the elements that were set to zero, if there are any.
        """
        allowed = self._allowed(pivots, lower, contents)
        exact = np.column_stack([pivots.of(j[key]) for key in self.densities])
        if lost:
            exact -= lower @ np.column_stack([lost[key] for key in self.densities])
        wrong = np.flatnonzero(~(np.abs(lower @ stored - exact) <= allowed).all(axis=1))
        if len(wrong):
            report.failures.append(
                f"/{self.name} disagrees with the exact integrals, first at row {wrong[0]}."
            )
            return
        # Row i and those below it would show the loss of vector i.
        faint = sum(
            not (np.abs(np.outer(lower[i:, i], vector)) > 2 * allowed[i:]).any()
            for i, vector in enumerate(stored)
        )
        report.checked.append(f"all {len(stored)} rows of /{self.name}, against exact integrals")
        if faint:
            report.unchecked.append(
                f"the scale of {faint} of the rows of /{self.name}, too near zero to tell"
            )


def contractions(lower: Floats, pivots: Pivots, coulomb: Floats) -> Floats:
    """sum_ab C_i[a, b] D[a, b] for each i, from the exact J of the screened density D."""
    return solve(lower, pivots.of(coulomb))
