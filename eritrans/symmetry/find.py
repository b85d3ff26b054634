"""Find a molecule's point group, and move its atoms into that group's standard frame."""

import warnings
from itertools import permutations, product

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR

from eritrans._types import Floats, Mole
from eritrans.errors import InputError
from eritrans.runtime.frontend import option, position
from eritrans.symmetry.atoms import LARGEST_MOVE, Atoms, Fit, along, frames
from eritrans.symmetry.groups import GROUPS, PointGroup

# The largest first; Td and D2d have both D2 and C2v, and PySCF takes D2.
PREFERRED = [GROUPS[name] for name in ("D2h", "D2", "C2v", "C2h", "C2", "Cs", "Ci", "C1")]
_SLACK = 10 * LARGEST_MOVE  # for an operation that is only a first guess
_ROUGH = 0.5  # bohr; for those that a refusal measures a molecule against


def largest_group(mol: Mole) -> PointGroup:
    """The largest subgroup of D2h that the molecule nearly has."""
    return _search(Atoms(mol), PREFERRED)[0].group


def find_frame(mol: Mole, group: PointGroup | None) -> Fit:
    """Fit this group, or the largest, with the axes that PySCF would name its irreps by.

    As there, a named group keeps the molecule's own axes whenever it holds along them.
    """
    atoms, unturned = Atoms(mol), np.eye(3)
    if group and (kept := atoms.fit(group, unturned, refine=False)):
        return kept
    fits = _search(atoms, [group] if group else PREFERRED)
    if group and not fits:
        raise _refusal(mol, atoms, group)
    best = max(fits, key=lambda fit: round(float(np.abs(fit.axes.diagonal()).sum()), 2))
    # PySCF is strict, and may see the group only once the atoms have been moved.
    for points in atoms.points, best.coordinates @ best.axes:
        axes = _pyscf_axes(mol, points, best.group)
        if axes is not None and (theirs := atoms.fit(best.group, axes)):
            best = theirs
            break
    axes = _least_turn(atoms, best)
    if np.abs(axes - unturned).max() < 0.1:
        best = atoms.fit(best.group, unturned, refine=False) or best
    return best if np.array_equal(best.axes, unturned) else atoms.fit(best.group, axes) or best


def _search(atoms: Atoms, groups: list[PointGroup]) -> list[Fit]:
    """Every way in which the first group that fits does so."""
    candidates = [np.eye(3), *frames(atoms.twofold_axes(_SLACK))]
    for group in groups:
        if fits := [fit for axes in candidates if (fit := atoms.fit(group, axes))]:
            return fits
    return []


def _pyscf_axes(mol: Mole, points: Floats, group: PointGroup) -> Floats | None:
    from pyscf.symm import geom

    labelled = [(mol.atom_symbol(i), point) for i, point in enumerate(points)]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            top, _, axes = geom.detect_symm(labelled, mol._basis, verbose=0)
            axes = np.array(geom.as_subgroup(top, axes, group.name)[1], dtype=float)
    except Exception:  # it has no such subgroup, or fails in many ways on a near symmetry
        return None
    orthogonal = np.allclose(axes @ axes.T, np.eye(3), rtol=0, atol=1e-4)
    return axes * np.sign(np.linalg.det(axes)) if orthogonal else None


def _least_turn(atoms: Atoms, fit: Fit) -> Floats:
    """Of the axes that give the irreps the same names, those nearest to the old ones."""
    signs = np.array(fit.group.generators).reshape(-1, 3)
    if (signs == signs[:, :1]).all():
        return np.eye(3)
    line = atoms.long_axis()
    if (signs[:, 0] == signs[:, 1]).all() or (line is not None and abs(line @ fit.axes[2]) > 0.9):
        return along(fit.axes[2])
    x, _, z = fit.axes
    turns = [np.array([a, np.cross(c, a), c]) for a, c in product((x, -x), (z, -z))]
    return max(turns, key=lambda axes: round(float(np.trace(axes)), 6))


def _refusal(mol: Mole, atoms: Atoms, group: PointGroup) -> InputError:
    """Name the atom that fits worst, along the axes that fit best."""
    operations = [np.ones(3)]
    for generator in group.generators:
        operations += [each * generator for each in operations]
    principal = np.linalg.eigh(atoms.points.T @ atoms.points)[1].T
    candidates = [np.array(x) for axes in (np.eye(3), principal) for x in permutations(axes)]
    gaps = min(
        (
            np.array([atoms.nearest(axes.T * each @ axes)[0] for each in operations])
            for axes in candidates + frames(atoms.twofold_axes(_ROUGH))
        ),
        key=lambda each: float(each.sum()),
    )
    atom = int(gaps.sum(axis=0).round(9).argmax())
    return InputError(
        f"The molecule is not {group.name}: atom {position(atom)} ({mol.atom_symbol(atom)}) has an "
        f"image {BOHR * gaps[:, atom].max():.2g} angstrom from the nearest atom of the same "
        f"element, basis and ECP. Correct the input, or use {option('symmetry', 'auto')}, which "
        f"finds {largest_group(mol).name}."
    )


def is_turned(fit: Fit) -> bool:
    return not np.array_equal(fit.axes, np.eye(3))


def moved(mol: Mole, fit: Fit) -> Mole:
    """A copy with the new coordinates, whose symmetry elements pass through the origin."""
    free = (np.array(fit.group.generators).reshape(-1, 3) == 1).all(axis=0)
    old = mol.atom_coords()
    new = fit.coordinates + free * (fit.axes @ old.mean(axis=0))
    mol = mol.copy()
    mol.symmetry = False
    if np.abs(new - old).max() > 1e-15 * np.abs(old).max():
        # Building anew would lose whatever was set on the molecule afterwards.
        mol._env[mol._atm[:, gto.PTR_COORD, None] + np.arange(3)] = new
        mol._atom = [(label, x) for (label, _), x in zip(mol._atom, new.tolist(), strict=True)]
        mol.atom, mol.unit, mol.enuc = list(mol._atom), "bohr", None
    return mol
