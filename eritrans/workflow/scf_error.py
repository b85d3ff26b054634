"""What fewer vectors do to the energy of a file's determinant: the SCF's error, to first order."""

from dataclasses import dataclass

import numpy as np

from eritrans._types import Floats
from eritrans.errors import InputError
from eritrans.factor import workspace
from eritrans.factor.cholesky import Cholesky
from eritrans.factor.estimate import estimate
from eritrans.factor.transform import to_orbitals, transform_direct
from eritrans.resultfile.read import Contents
from eritrans.runtime.context import Context
from eritrans.workflow.verify import stored


@dataclass(frozen=True)
class ScfError:
    """The determinant's energy at each tolerance, less that at the file's.

    Attributes:
        omitted: How many frozen orbitals are left out, for lack of memory.
    """

    errors: Floats
    omitted: int


def scf_error(contents: Contents, tols: Floats, context: Context) -> ScfError:
    """The orbitals are held fixed; where they are variational, relaxing them is second order."""
    # With an MO tolerance the frozen orbitals' field is exact, whatever the vectors.
    frozen = 0 if contents.mo_tol else contents.hamiltonian.frozen
    if frozen and (vectors := _over_all_occupied(contents, context)):
        nalpha, nbeta = contents.mol.nelec
        first = nalpha if contents.orbitals.reference == "uhf" else 0
        return ScfError(_errors([vectors], (slice(nalpha), slice(first, first + nbeta)), tols), 0)
    context.reserve(stored.work_space(contents.mo[0].norb, context.threads), "this plot")
    nalpha, nbeta = contents.hamiltonian.nelec
    return ScfError(_errors(contents.mo, (slice(nalpha), slice(nbeta)), tols), frozen)


def _over_all_occupied(contents: Contents, context: Context) -> Cholesky | None:
    """From /ao if it is there, else by decomposing again. None if memory does not allow it."""
    sets = [
        c[:, np.argsort(-occ, kind="stable")[: np.count_nonzero(occ)]]
        for c, occ in contents.orbitals.by_spin()
    ]
    coeff, tol, threads = np.hstack(sets), contents.mo[0].tol, context.threads
    n, m = coeff.shape
    space = stored.work_space(m, threads)
    if contents.ao:
        space += workspace.transformation(n, m, contents.ao.width, threads)
    else:
        size = estimate(contents.mol, tol)
        space += workspace.transformation(n, m, size.pairs, threads)
        space += workspace.decomposition(size, threads)
    try:
        context.reserve(space, "this plot")
    except InputError:
        return None
    if contents.ao:
        return to_orbitals(contents.ao, coeff).stored()
    return transform_direct(contents.mol, coeff, tol, context)


def _errors(sets: list[Cholesky], occupied: tuple[slice, slice], tols: Floats) -> Floats:
    def task(*matrices: Floats) -> Floats:
        """Each vector's Coulomb energy less its exchange energy."""
        spins = zip((matrices[0], matrices[-1]), occupied, strict=True)
        blocks = [c[:, filled, filled] for c, filled in spins]
        charge = sum(np.trace(block, axis1=1, axis2=2) for block in blocks)
        return np.asarray(charge**2 - sum(np.square(b).sum(axis=(1, 2)) for b in blocks)) / 2

    shares = np.zeros(sets[0].rank + 1)
    with sets[0].context.phase("scf error") as advance:
        for span, part in stored.stream(sets, task, advance):
            shares[span] = part
    left_out = np.cumsum(shares[::-1])[::-1]
    return -left_out[[int(np.argmax(sets[0].residual <= tol)) for tol in tols]]
