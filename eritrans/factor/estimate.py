"""The size of a decomposition, guessed before any of it is done."""

import math
from dataclasses import dataclass

import numpy as np

from eritrans._types import Mole
from eritrans.factor.cholesky import pair_count
from eritrans.integrals.matrix import pair_cutoff
from eritrans.integrals.shells import Shells


@dataclass(frozen=True)
class Estimate:
    """The number of AOs, vectors, AO pairs that survive screening, and primitives."""

    nao: int
    rank: int
    pairs: int
    primitives: int

    @property
    def vector_bytes(self) -> int:
        return 8 * self.rank * self.pairs

    @property
    def generous_rank(self) -> int:
        """A rank that is unlikely to be passed, for promises about memory."""
        return min(self.pairs, math.ceil(1.15 * self.rank))


def estimate(mol: Mole, tol: float) -> Estimate:
    """Guess from the basis and the geometry alone, in milliseconds."""
    shells = Shells(mol)
    nao, digits = len(shells.of_ao), -math.log10(tol)
    # Two shells' product falls off as exp(-ab / (a + b) R^2) in their smallest exponents.
    softest = np.array([mol.bas_exp(i).min() for i in range(shells.count)])
    centres = mol.atom_coords()[shells.atom]
    sample = np.unique(np.linspace(0, shells.count - 1, 500).astype(int))
    reached, reach = 0, 0.5 - math.log(pair_cutoff(mol, tol))
    for i in sample:
        decay = softest[i] * softest / (softest[i] + softest)
        near = decay * np.square(centres - centres[i]).sum(axis=1) < reach
        reached += shells.width[i] * shells.width[near].sum()
    pairs = min(pair_count(nao), (int(reached * nao / shells.width[sample].sum()) + nao) // 2)
    rank = min(pairs, math.ceil(nao * (0.9 + 0.6 * digits + 0.115 * digits**2)))
    return Estimate(nao, rank, pairs, int(shells.primitives.sum()))
