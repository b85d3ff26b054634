"""A molecule as labelled points: which half turns and mirrors it has, and how nearly."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from eritrans._types import Floats, Ints, Mole
from eritrans.symmetry.groups import PointGroup

LARGEST_MOVE = 1.5e-3 / BOHR  # enough for any coordinates that were rounded to 0.001 angstrom
_APART = 1e6  # bohr; the distance that stands between atoms of different kinds
_REFINEMENTS = 3


@dataclass(frozen=True)
class Fit:
    """A molecule made exactly symmetric.

    Attributes:
        axes: The new x, y and z as rows, in the old frame.
        coordinates: In the new frame, about the atoms' mean.
        move: The farthest that an atom went, apart from the turn.
    """

    group: PointGroup
    axes: Floats
    coordinates: Floats
    move: float


class Atoms:
    """The positions about their mean, and a number for each kind of atom."""

    def __init__(self, mol: Mole) -> None:
        self.mean: Floats = mol.atom_coords().mean(axis=0)
        self.points: Floats = mol.atom_coords() - self.mean
        seen: dict[str, int] = {}
        self.kinds = np.array([seen.setdefault(_kind(mol, i), len(seen)) for i in range(mol.natm)])
        self._tree = KDTree(np.column_stack([self.points, _APART * self.kinds]))

    def nearest(self, operation: Floats) -> tuple[Floats, Ints]:
        """For each atom's image under a matrix, the distance to a like atom, and which that is."""
        images = np.column_stack([self.points @ operation.T, _APART * self.kinds])
        distances, partners = self._tree.query(images)
        return distances, partners

    def fit(self, group: PointGroup, axes: Floats, *, refine: bool = True) -> Fit | None:
        """The nearest geometry with the group along about these axes, if it is near enough."""
        partners = [self.nearest(axes.T * each @ axes)[1] for each in group.generators]
        if any((each[each] != np.arange(len(each))).any() for each in partners):
            return None
        for step in range(1 + _REFINEMENTS * refine):
            turned = exact = self.points @ axes.T
            for signs, partner in zip(group.generators, partners, strict=True):
                exact = (exact + signs * exact[partner]) / 2
            if refine and step < _REFINEMENTS:
                # The identity keeps the turn about a linear molecule's axis at zero.
                axes = _rotation(exact.T @ turned + LARGEST_MOVE**2 * np.eye(3)) @ axes
        move = float(np.linalg.norm(exact - turned, axis=1).max())
        return Fit(group, axes, exact, move) if move <= LARGEST_MOVE else None

    def long_axis(self) -> Floats | None:
        """That of a linear molecule, or z for an atom."""
        axis = np.linalg.eigh(self.points.T @ self.points)[1][:, -1]
        off = np.linalg.norm(np.cross(self.points, axis), axis=1).max()
        return None if off > LARGEST_MOVE else axis if self.points.any() else np.eye(3)[2]

    def twofold_axes(self, slack: float) -> list[Floats]:
        """The axes of half turns and the normals of mirrors that hold to about ``slack``."""
        if (axis := self.long_axis()) is not None:
            return list(along(axis))
        found: list[Floats] = []
        for turn, sign in self._candidates(slack):
            if np.trace(turn) < -0.9 and self.nearest(sign * turn)[0].max() <= slack:
                axis = np.linalg.eigh(turn + turn.T)[1][:, -1]
                found += [axis] * all(abs(axis @ other) < 0.9999 for other in found)
        return found

    def _candidates(self, slack: float) -> Iterator[tuple[Floats, int]]:
        """An operation is a rotation and a sign, and the images of two atoms fix the rotation.

        They are the farthest from the centre and from the line to the first, so that their noise
        is not magnified. Moments of inertia would say nothing of a spherical top.
        """
        points, radii = self.points, np.linalg.norm(self.points, axis=1)
        a = int(radii.argmax())
        b = int(np.linalg.norm(np.cross(points, points[a]), axis=1).argmax())
        like = [(self.kinds == self.kinds[i]) & (abs(radii - radii[i]) <= slack) for i in (a, b)]
        span = np.linalg.norm(points[a] - points[b])
        for first, sign in product(points[like[0]], (1, -1)):
            spans = np.linalg.norm(points - first, axis=1)
            for second in points[like[1] & (abs(spans - span) <= slack)]:
                yield _rotation(sign * np.column_stack([first, second]) @ points[[a, b]]), sign


def frames(axes: list[Floats]) -> list[Floats]:
    """Each of these axes as z, alone and with each perpendicular one as y."""
    pairs = [(y, z) for y, z in permutations(axes, 2) if abs(y @ z) < 0.1]
    both = [_rotation(np.array([np.cross(y, z), y, z])) for y, z in pairs]
    return [*map(along, axes), *both]


def along(axis: Floats) -> Floats:
    """The axes after the least turn that puts z on this line."""
    axis = axis if axis[2] >= 0 else -axis
    halfway = axis + np.eye(3)[2]
    mirror = np.eye(3) - 2 * np.outer(halfway, halfway) / (halfway @ halfway)
    return np.diag([1.0, 1.0, -1.0]) @ mirror


def _rotation(matrix: Floats) -> Floats:
    """The proper rotation that is nearest to a matrix."""
    left, _, right = np.linalg.svd(matrix)
    left[:, -1] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def _kind(mol: Mole, atom: int) -> str:
    """All that the Hamiltonian knows of an atom. Its label, as in H1, does not count."""
    env, shells = mol._env, mol.atom_shell_ids(atom)
    basis = [(mol.bas_angular(i), mol.bas_exp(i), mol._libcint_ctr_coeff(i)) for i in shells]
    potential = [
        (row[1:5], *(env[start : start + row[2]] for start in row[5:7]))
        for row in mol._ecpbas
        if row[gto.ATOM_OF] == atom
    ]
    nucleus = mol.atom_charge(atom), mol.atom_nelec_core(atom), env[mol._atm[atom, gto.PTR_ZETA]]
    return repr([[np.asarray(x).tolist() for x in each] for each in (nucleus, *basis, *potential)])
