"""Basis sets from the optional basis_set_exchange package, which works offline."""

import importlib
from functools import partial
from typing import Any

from eritrans.inputs.basis.library import name_key
from eritrans.inputs.basis.model import Entry, Source
from eritrans.inputs.basis.nwchem import read_nwchem
from eritrans.inputs.basis.records import read_records


def exchange_names() -> dict[str, str]:
    """The package's spelling for each key; empty if it is not installed."""
    package = _import_package()
    return {name_key(name): name for name in package.get_all_basis_names()} if package else {}


def exchange_source(name: str) -> Source | None:
    """The set of that name, if the package is installed and has it."""
    spelling = exchange_names().get(name_key(name))
    if spelling is None:
        return None
    package = _import_package()
    role = package.get_metadata()[package.misc.transform_basis_name(spelling)]["role"]
    return Source(
        name,
        partial(_entry, spelling),
        warning="" if role == "orbital" else "is a fitting set, not an orbital basis",
        note=f"{spelling} from basis_set_exchange {package.version()}",
    )


def _import_package() -> Any:
    try:
        return importlib.import_module("basis_set_exchange")
    except ImportError:
        return None


def _entry(name: str, symbol: str) -> Entry:
    try:
        text = _import_package().get_basis(name, elements=[symbol], fmt="nwchem", header=False)
    except KeyError:
        return Entry()
    found = read_nwchem(read_records(f"{name} for {symbol}", text.splitlines())).entry(symbol)
    # As for PySCF's own sets, a name does not decide between spherical and Cartesian functions.
    return Entry(found.shells, found.potential, found.needs_potential)
