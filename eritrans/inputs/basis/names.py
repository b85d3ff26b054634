"""The names of the basis sets in a molecule that a Python user has built."""

import re
from typing import Any

from pyscf.data.elements import charge

from eritrans._types import Mole


def basis_names(mol: Mole) -> dict[str, str]:
    """For each atom label, its set's name without PySCF's "unc" and "@3s2p"; "" if it has none."""
    names = {}
    for label in map(mol.atom_symbol, range(mol.natm)):
        given = _given(mol.basis, label)
        if isinstance(given, list | tuple):
            given = next((part for part in given if isinstance(part, str)), None)
        named = _is_name(given) and "/" not in given
        names[label] = re.sub(r"(?i)^unc[-_]?|@.*", "", given) if named else ""
    return names


def describe_basis(mol: Mole) -> str:
    """``mol.basis`` as the command would write it, or "" unless all of it is named."""
    if isinstance(mol.basis, dict) and all(map(_is_name, mol.basis.values())):
        return ",".join(f"{key}:{name}" for key, name in mol.basis.items())
    return mol.basis if _is_name(mol.basis) else ""


def _given(basis: Any, label: str) -> Any:
    if not isinstance(basis, dict):
        return basis
    given = {str(key).lower(): value for key, value in basis.items()}
    keys = (label.lower(), re.sub(r"[^a-z]", "", label.lower()), str(charge(label)), "default")
    return next((given[key] for key in keys if key in given), None)


def _is_name(basis: Any) -> bool:
    return isinstance(basis, str) and "\n" not in basis
