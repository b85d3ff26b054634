"""The size of a decomposition, guessed before any of it is done."""

import math
from dataclasses import dataclass, replace

import numpy as np

from eritrans._types import Mole
from eritrans.factor.cholesky import pair_count
from eritrans.factor.storage import PROBE_BATCH
from eritrans.integrals.matrix import pair_cutoff
from eritrans.integrals.native import libcint_work_space
from eritrans.integrals.shells import Shells
from eritrans.symmetry.aos import AoSymmetry


@dataclass(frozen=True)
class Estimate:
    """The number of AOs, vectors, AO pairs that survive screening, primitives, and pairs stored."""

    nao: int
    rank: int
    pairs: int
    primitives: int
    orbits: int
    libcint: int = 0  # bytes for each thread

    @property
    def vector_bytes(self) -> int:
        """With about half of them in single precision, and some pairs finished early."""
        return 6 * self.rank * self.orbits

    @property
    def generous_rank(self) -> int:
        """A rank that is unlikely to be passed, for promises about memory."""
        return min(self.pairs, math.ceil(1.15 * self.rank))


def expected_rank(nao: int, tol: float) -> int:
    digits = -math.log10(tol)
    return math.ceil(nao * (0.9 + 0.6 * digits + 0.115 * digits**2))


def estimate(
    mol: Mole, tol: float, cutoff: float | None = None, symmetry: AoSymmetry | None = None
) -> Estimate:
    """Guess from the basis and the geometry alone, in milliseconds."""
    shells = Shells(mol)
    nao = len(shells.of_ao)
    # Two shells' product falls off as exp(-ab / (a + b) R^2) in their smallest exponents.
    softest = np.array([mol.bas_exp(i).min() for i in range(shells.count)])
    centres = mol.atom_coords()[shells.atom]
    sample = np.unique(np.linspace(0, shells.count - 1, 500).astype(int))
    reached, reach = 0, 0.5 - math.log(cutoff or pair_cutoff(mol, tol))
    for i in sample:
        decay = softest[i] * softest / (softest[i] + softest)
        near = decay * np.square(centres - centres[i]).sum(axis=1) < reach
        reached += shells.width[i] * shells.width[near].sum()
    pairs = min(pair_count(nao), (int(reached * nao / shells.width[sample].sum()) + nao) // 2)
    rank = min(pairs, expected_rank(nao, tol))
    orbits = pairs
    if symmetry and symmetry.order > 1:
        # Pairs lie on the symmetry elements less often than AOs do.
        orbits = math.ceil(pairs * len(symmetry.group.sizes) / nao)
        rank = min(pairs, math.ceil(1.05 * rank))
    return Estimate(nao, rank, pairs, int(shells.primitives.sum()), orbits, libcint_work_space(mol))


def pivot_tol(mo_tol: float) -> float:
    """The AO tolerance from which one Nystrom step usually reaches an MO tolerance."""
    return min(max(mo_tol / 20, 1e-12), 1e-4)


@dataclass(frozen=True)
class MoEstimate:
    """The size of a decomposition to an MO tolerance.

    Attributes:
        ao: The decomposition that it starts from.
        width: The number of MO pairs, of all ``sets`` of ``norb`` orbitals.
        rank: The number of vectors in the result.
        probes: How many one Nystrom step takes, in all irreps.
        drawn: How many of them are multiplied by the integrals: each serves every irrep.
        block: The most AO pairs in one shell pair.
    """

    ao: Estimate
    norb: int
    sets: int
    width: int
    rank: int
    probes: int
    drawn: int
    block: int

    @classmethod
    def of(
        cls, mol: Mole, norb: int, sets: int, tol: float, symmetry: AoSymmetry | None = None
    ) -> "MoEstimate":
        # Pairs are kept down to about this, once coefficients have had their say.
        ao, width = estimate(mol, pivot_tol(tol), 1e-7 * tol), sets * pair_count(norb)
        order = symmetry.order if symmetry else 1
        # The irreps are of unequal size.
        drawn = PROBE_BATCH * math.ceil(min(3, 5 / order) * norb / PROBE_BATCH)
        rank = min(width, estimate(mol, tol).rank)
        return cls(
            ao, norb, sets, width, rank, order * drawn, drawn, int(Shells(mol).width.max()) ** 2
        )

    def with_pairs(self, pairs: int) -> "MoEstimate":
        return replace(self, ao=replace(self.ao, pairs=pairs))

    @property
    def whole(self) -> bool:
        """Whether the MO matrix is formed: it is then no larger than the vectors would be."""
        return self.width <= 12 * self.ao.nao

    @property
    def vector_bytes(self) -> int:
        """The vectors before they are compressed, and the products with the probes."""
        return 8 * self.width * (self.rank if self.whole else self.ao.rank + 2 * self.probes)

    @property
    def flops(self) -> int:
        """Of the exact pass, and of the algebra after it."""
        pairs, rank = self.ao.pairs, self.ao.rank + self.probes
        half = 2 * self.sets * pairs**2 * self.norb
        if self.whole:
            return half + 2 * pairs * self.width**2
        return half + 2 * pairs**2 * self.drawn + 5 * rank**2 * self.width
