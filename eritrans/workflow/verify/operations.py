"""What a point group does to the AOs, worked out apart from the code that the run used."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from pyscf import gto

from eritrans._types import Floats, Ints, Mole
from eritrans.symmetry.groups import PointGroup

_NEAR = 1e-4  # bohr; an atom farther than this from another's image is not its partner


@dataclass(frozen=True)
class Operations:
    """Operation h takes AO a to ``signs[h, a]`` times AO ``images[h, a]``.

    Attributes:
        characters: By irrep and operation.
        mismatch: The farthest that an atom is from its partner's image, in bohr.
    """

    images: Ints
    signs: Floats
    characters: Floats
    mismatch: float

    @classmethod
    def identity(cls, nao: int) -> "Operations":
        return cls(np.arange(nao)[None], np.ones((1, nao)), np.ones((1, 1)), 0.0)

    @classmethod
    def of(cls, mol: Mole, group: PointGroup) -> "Operations | None":
        """About the atoms' centre and the coordinate axes; None if the molecule lacks them."""
        axes, characters = np.ones((1, 3)), np.ones((1, 1))
        for generator in group.generators:
            axes = np.vstack([axes, axes * generator])
            characters = np.kron([[1, 1], [1, -1]], characters).astype(np.float64)
        places = mol.atom_coords() - mol.atom_coords().mean(axis=0)
        bounds = mol.aoslice_by_atom()
        shells = [[_shell(mol, i) for i in range(*atom[:2])] for atom in bounds]
        kinds = np.array([shells.index(each) for each in shells])
        images, mismatch = [np.arange(mol.nao)], 0.0
        for flips in axes[1:]:
            distances = np.linalg.norm(places[:, None] * flips - places, axis=2)
            distances[kinds[:, None] != kinds] = np.inf
            mismatch = max(mismatch, float(distances.min(axis=1).max()))
            images.append(np.hstack([np.arange(*bounds[i, 2:]) for i in distances.argmin(axis=1)]))
        if mismatch > _NEAR:
            return None
        signs = np.array([_parities(mol, flips) for flips in axes])
        return cls(np.array(images), signs, characters, mismatch)

    def project(self, columns: Floats, irreps: Ints) -> Floats:
        """Each column's part in its own irrep."""
        out = np.zeros(columns.shape)
        for images, signs, characters in zip(
            self.images, self.signs, self.characters.T, strict=True
        ):
            out += columns[images] * signs[:, None] * characters[irreps]
        return out / len(self.images)


def _shell(mol: Mole, i: int) -> tuple[int, list[float], list[float]]:
    return mol.bas_angular(i), mol.bas_exp(i).tolist(), mol.bas_ctr_coeff(i).tolist()


def _parities(mol: Mole, flips: Floats) -> Floats:
    """A spherical function has the sign of any of the monomials that it is made of."""
    by_momentum = []
    for momentum in range(max(map(mol.bas_angular, range(mol.nbas))) + 1):
        signs = np.array([np.prod(x) for x in combinations_with_replacement(flips, momentum)])
        by_momentum.append(
            signs if mol.cart else signs[np.abs(gto.cart2sph(momentum)).argmax(axis=0)]
        )
    shells = range(mol.nbas)
    return np.hstack([np.tile(by_momentum[mol.bas_angular(i)], mol.bas_nctr(i)) for i in shells])
