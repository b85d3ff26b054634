"""Screening by a bound on its effect on the MO integrals."""

import numpy as np

from eritrans._types import Floats, Mole
from eritrans.integrals.matrix import EriMatrix, pair_cutoff

_PAIR_SHARE = 0.1  # of the allowed error, for the pairs that are dropped before they are weighed
_CLASSES = 80  # powers of two by which shell pairs are weighed; lighter ones share the last


class Screening:
    """The AO integrals that matter to some orbitals.

    Args:
        sizes: (n, m), bounds on the size of each orbital's coefficients.
        allowed: The error that screening may cause in any integral over these orbitals.
        tol: The tolerance of ``for_pivots``.

    Attributes:
        for_pass: A(u,u) less the quartets that the orbitals give too little weight.
        for_pivots: The same rows, with every quartet that a Cholesky factorization could feel.
        error: The bound that was reached, at most ``allowed``.
        diagonal: (n, n), the integrals (ab|ab).
    """

    def __init__(self, mol: Mole, sizes: Floats, allowed: float, tol: float) -> None:
        magnification = max(1.0, float(sizes.sum(axis=0).max(initial=0.0))) ** 4
        cutoff = min(_PAIR_SHARE * allowed / magnification, pair_cutoff(mol, tol))
        eri = EriMatrix(mol, tol, cutoff)
        (a, b), schwarz = eri.pairs.T, np.sqrt(eri.diagonal)
        self.diagonal = eri.square_diagonal()

        # Shell pairs fall into classes by weight. A quartet is skipped by the sum of two classes.
        largest = sizes.max(axis=1, initial=0.0)
        weight = np.zeros(eri.shell_pair.max(initial=0) + 1)
        np.maximum.at(weight, eri.shell_pair, schwarz * largest[a] * largest[b])
        top = max(weight.max(), np.finfo(float).tiny)
        classes = -np.log2(np.maximum(weight / top, 0.5 ** (_CLASSES - 1)))
        classes = classes.astype(np.intp)[eri.shell_pair]
        sums = np.zeros(_CLASSES)
        for each in np.unique(classes):
            part, matrix = classes == each, np.zeros((eri.nao, eri.nao))
            matrix[a[part], b[part]] = matrix[b[part], a[part]] = schwarz[part]
            sums[each] = (sizes.T @ matrix @ sizes).max(initial=0.0)
        # The Schwarz bound on the error, if quartets are skipped from each sum of classes on.
        errors = np.append(np.cumsum(np.convolve(sums, sums)[::-1])[::-1], 0.0)
        first = max(1, int(np.argmax(errors <= (1 - _PAIR_SHARE) * allowed)))
        self.error = float(errors[first]) + cutoff * magnification

        rows = np.flatnonzero(classes < first)
        self.for_pass = eri.rescreened(rows, np.exp2(-1.0 * classes[rows]), 1.5 * 0.5**first)
        # The solve magnifies what is skipped, whatever the orbitals.
        heaviest = max(1.0, float(largest.max(initial=0.0))) ** 4
        skip = min(1e-4 * pair_cutoff(mol, tol), top**2 * 0.5**first / heaviest)
        self.for_pivots = eri.rescreened(rows, schwarz[rows], skip)
