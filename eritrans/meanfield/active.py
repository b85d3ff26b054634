"""Frozen cores and active spaces: which orbitals are stored, and their Hamiltonian."""

import numbers
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf.data import elements

from eritrans._types import Floats, Ints, Mole
from eritrans.errors import EritransWarning, InputError
from eritrans.factor.cholesky import Cholesky, pair_count
from eritrans.factor.storage import batches
from eritrans.meanfield.orbitals import Orbitals, mean_field
from eritrans.symmetry.groups import PointGroup

_DEGENERATE = 1e-5  # Eh between orbital energies


@dataclass(frozen=True)
class ActiveSpace:
    """``count`` stored orbitals after ``frozen`` doubly occupied ones; None means all the rest."""

    frozen: int
    count: int | None

    def size(self, orbitals: int) -> int:
        """How many are stored, of this many orbitals."""
        available = orbitals - self.frozen
        if available < (self.count or 1):
            raise InputError(
                f"There are {orbitals} orbitals, and {self.frozen} are frozen, which leaves too "
                f"few to store {self.count or 'any'}. Choose fewer active or frozen orbitals."
            )
        return self.count or available


@dataclass(frozen=True)
class Hamiltonian:
    """The stored orbitals and all of their Hamiltonian but the vectors.

    ``coeff``, ``hcore`` and ``irreps`` hold one array, or for UHF an alpha and a beta one.
    """

    coeff: list[Floats]
    hcore: list[Floats]
    ecore: float
    nelec: tuple[int, int]
    frozen: int
    group: PointGroup | None = None
    irreps: list[Ints] | None = None


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and int(value) >= 0


def core_orbitals(mol: Mole) -> int:
    """PySCF's chemical core of each real atom, less what its ECP has already removed."""
    return int(
        sum(
            max(0, elements.chemcore_atm[mol.atom_charge(i) + removed] - removed // 2)
            for i in range(mol.natm)
            for removed in [mol.atom_nelec_core(i)]
        )
    )


def choose_active_space(mol: Mole, frozen_core: Any, active: Any) -> ActiveSpace:
    """Check the user's choice against the molecule's electrons."""
    nalpha, nbeta = mol.nelec
    if isinstance(frozen_core, str) and frozen_core == "auto":
        frozen_core = core_orbitals(mol)
    elif frozen_core is not None and not _is_count(frozen_core):
        raise InputError(
            f"The frozen core must be 'auto' or a number of orbitals, not {frozen_core!r}."
        )
    frozen = int(frozen_core or 0)
    if frozen > nbeta:
        raise InputError(
            f"Cannot freeze {frozen} orbitals: only {nbeta} are doubly occupied. Freeze fewer."
        )
    if active is None:
        return ActiveSpace(frozen, None)
    if np.shape(np.array(active, dtype=object)) != (2,) or not all(map(_is_count, active)):
        raise InputError(
            f"The active space must be two numbers, electrons and orbitals, not {active!r}."
        )
    electrons, count = map(int, active)
    inactive, odd = divmod(nalpha + nbeta - electrons, 2)
    if odd or not 0 <= inactive <= nbeta:
        raise InputError(
            f"{electrons} active electrons are impossible: the molecule has {nalpha + nbeta}, "
            f"{nalpha - nbeta} of them unpaired, and the inactive ones must be paired. Choose an "
            f"{'odd' if (nalpha + nbeta) % 2 else 'even'} number from {nalpha - nbeta} to "
            f"{nalpha + nbeta}."
        )
    if count < max(1, nalpha - inactive):
        raise InputError(
            f"{electrons} active electrons need at least {max(1, nalpha - inactive)} active "
            f"orbitals, not {count}. The order is electrons, then orbitals."
        )
    if frozen > inactive:
        raise InputError(
            f"The active space reaches into the {frozen} frozen orbitals. An active space "
            "freezes everything below it, so leave out the frozen core."
        )
    return ActiveSpace(int(inactive), count)


def stored_irreps(orbitals: Orbitals, frozen: int, count: int) -> list[Ints] | None:
    """The irreps of each set's stored orbitals, in the order of ``split_orbitals``."""
    if orbitals.irreps is None:
        return None
    sets = zip(np.atleast_2d(orbitals.irreps), np.atleast_2d(orbitals.mo_occ), strict=True)
    return [x[np.argsort(-occ, kind="stable")][frozen : frozen + count] for x, occ in sets]


def split_orbitals(orbitals: Orbitals, space: ActiveSpace) -> tuple[list[Floats], Floats | None]:
    """Each set's stored orbitals, and the (sets, n, n) densities of the frozen ones, if any."""
    # Occupied first, so that a reader finds the determinant from the electron counts alone.
    ordered = [c[:, np.argsort(-occ, kind="stable")] for c, occ in orbitals.by_spin()]
    frozen = space.frozen
    stop = frozen + space.size(ordered[0].shape[1])
    cores = np.array([c[:, :frozen] @ c[:, :frozen].T for c in ordered]) if frozen else None
    return [np.ascontiguousarray(c[:, frozen:stop]) for c in ordered], cores


def fold_core(
    orbitals: Orbitals, space: ActiveSpace, jk: tuple[Floats, Floats] | None
) -> Hamiltonian:
    """Fold the frozen orbitals into a constant and a field, given J and K of their densities."""
    (coeff, cores), frozen = split_orbitals(orbitals, space), space.frozen
    fields, energy = np.array([orbitals.hcore] * 2), 0.0
    if cores is not None and jk is not None:
        fields, energy = mean_field(orbitals.hcore, cores, *jk)
    hcore = [c.T @ field @ c for c, field in zip(coeff, fields, strict=False)]
    occupations = [occ for _, occ in orbitals.by_spin()]
    nalpha = int(np.count_nonzero(occupations[0]))
    nbeta = round(float(np.sum(occupations))) - nalpha
    return Hamiltonian(
        coeff=coeff,
        hcore=[(h + h.T) / 2 for h in hcore],
        ecore=orbitals.nuclear_energy + energy,
        nelec=(nalpha - frozen, nbeta - frozen),
        frozen=frozen,
        group=orbitals.group,
        irreps=stored_irreps(orbitals, frozen, coeff[0].shape[1]),
    )


def without_forbidden(hamiltonian: Hamiltonian) -> Hamiltonian:
    """With zeros in place of the rounding that ``hcore`` has between irreps."""
    sets = zip(hamiltonian.hcore, hamiltonian.irreps or (), strict=True)
    return replace(hamiltonian, hcore=[np.where(x[:, None] == x, h, 0.0) for h, x in sets])


def warn_of_split_level(orbitals: Orbitals, space: ActiveSpace) -> None:
    """The order of degenerate orbitals is chance, and so is an active space that splits them."""
    first, stop = space.frozen, space.frozen + space.size(orbitals.mo_coeff.shape[-1])
    spins = zip(
        np.atleast_2d(np.asarray(orbitals.mo_energy)), np.atleast_2d(orbitals.mo_occ), strict=True
    )
    for energies, occ in spins:
        order = np.argsort(-occ, kind="stable")
        level = (np.abs(np.diff(energies[order])) < _DEGENERATE) & (np.diff(occ[order]) == 0)
        for edge in (first, stop):
            if 0 < edge < len(occ) and level[edge - 1] and orbitals.source != "matrix":
                warnings.warn(
                    f"Orbitals {edge} and {edge + 1} (counting from 1) are degenerate, and only "
                    "one of them is stored. Correlated energies will then depend on an arbitrary "
                    "choice. Move the edge of the active space or frozen core past the whole set.",
                    EritransWarning,
                    stacklevel=2,
                )
                return


def determinant_energy(hamiltonian: Hamiltonian, sets: list[Cholesky]) -> float:
    """The energy of the first ``nelec`` stored orbitals, with the vectors over each set."""
    context, energy = sets[0].context, np.zeros(1)
    rows, cols = np.tril_indices(max(hamiltonian.nelec))
    for start, stop in batches(context.comm.local_count(sets[0].rank), sets[0].batch_size()):
        values, charge = [each.vectors.read(start, stop) for each in sets], 0.0
        for packed, count in zip((values[0], values[-1]), hamiltonian.nelec, strict=True):
            diagonal = (rows == cols)[: pair_count(count)]
            occupied = packed[:, : len(diagonal)]
            charge += occupied @ diagonal
            energy -= np.square(occupied).sum(axis=0) @ (1 - diagonal / 2)
        energy += np.square(charge).sum() / 2
    spins = zip((hamiltonian.hcore[0], hamiltonian.hcore[-1]), hamiltonian.nelec, strict=True)
    one_body = sum(np.trace(hcore[:count, :count]) for hcore, count in spins)
    return hamiltonian.ecore + float(one_body + context.comm.allreduce(energy)[0])
