"""Notice a valence basis that is about to be run without its ECP."""

import re
import warnings

import numpy as np
from pyscf.data.elements import ELEMENTS, charge
from scipy.linalg import block_diag

from eritrans._types import Mole
from eritrans.errors import EritransWarning
from eritrans.inputs.basis.choice import is_for_solids
from eritrans.inputs.basis.library import library_source
from eritrans.inputs.basis.model import Shells
from eritrans.inputs.basis.names import basis_names
from eritrans.inputs.basis.relativity import is_relativistic, shells_of


def lacks_core_functions(shells: Shells, z: int) -> bool:
    """Whether the s shells fall well short of the bare nucleus's 1s energy, -Z^2/2.

    All-electron sets, even STO-3G, reach 93% of it or more, unless they were contracted for a
    relativistic heavy atom, which is told apart. Most valence sets reach under 30%, and those of
    lanthanides 89%.
    """
    if z < 3:
        return False
    # A row is an exponent and its coefficients. Relativistic shells put a kappa before the rows.
    tables = [np.array([r for r in s[1:] if np.ndim(r)], float) for s in shells if s[0] == 0]
    if not tables:
        return True
    exponents = np.concatenate([table[:, 0] for table in tables])
    contraction = block_diag(*(table[:, 1:] for table in tables))
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2 * np.sqrt(products) / sums) ** 1.5
    hamiltonian = overlap * (3 * products / sums - 2 * z * np.sqrt(sums / np.pi))
    weights, vectors = np.linalg.eigh(contraction.T @ overlap @ contraction)
    independent = weights > 1e-9 * weights[-1]
    orthonormal = contraction @ vectors[:, independent] / np.sqrt(weights[independent])
    lowest = np.linalg.eigvalsh(orthonormal.T @ hamiltonian @ orthonormal).min(initial=0)
    return lowest / (-z * z / 2) < (0.9 if z > 36 else 0.85) and not is_relativistic(shells, z)


def check_core_potentials(mol: Mole) -> None:
    """Warn if an atom of a built `Mole` has a basis that was made for an ECP, but no ECP."""
    doubts: dict[str, str] = {}
    names = basis_names(mol)
    for label, atom in {mol.atom_symbol(i): i for i in range(mol.natm)}.items():
        z = charge(label)
        keys = (label, re.sub(r"[^A-Za-z]", "", label))
        if not z or mol.atom_nelec_core(atom) or {*keys} & {*mol._ecp, *mol._pseudo}:
            continue
        name, shells = names[label], shells_of(mol, label)
        if name and _was_made_for_ecp(name, ELEMENTS[z]):
            doubts[ELEMENTS[z]] = f"the basis {name} was made for an ECP"
        elif shells and lacks_core_functions(shells, z):
            doubts[ELEMENTS[z]] = "the basis describes the 1s core poorly, as if made for an ECP"
    for cause in dict.fromkeys(doubts.values()):
        symbols = ", ".join(symbol for symbol in doubts if doubts[symbol] == cause)
        message = f"on {symbols}, {cause}, but the molecule has none there; set mol.ecp"
        warnings.warn(message, EritransWarning, stacklevel=2)


def _was_made_for_ecp(name: str, symbol: str) -> bool:
    source = library_source(name)
    return source.entry(symbol).needs_potential if source else is_for_solids(name)
