"""What every source of basis sets offers, in the nested lists that PySCF takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from pyscf.data.elements import ELEMENTS

# [[l, [exponent, coefficient, ...], ...], ...]
Shells: TypeAlias = list[Any]
# [core electrons, [[l or -1 for the local part, [terms [exponent, coefficient] by power]], ...]]
Potential: TypeAlias = list[Any]

SYMBOLS: dict[str, str] = {symbol.upper(): symbol for symbol in ELEMENTS[1:]}


@dataclass(frozen=True)
class Entry:
    """What a source holds for one element."""

    shells: Shells | None = None
    potential: Potential | None = None
    needs_potential: bool = False  # the shells were made for an ECP, whether or not it is here
    cartesian: bool = False  # a file says that the shells are meant to be Cartesian


@dataclass(frozen=True)
class Source:
    """A named basis set or a file."""

    name: str
    entry: Callable[[str], Entry]  # by element symbol
    warning: str = ""  # why the set is a doubtful choice of orbital basis
    note: str = ""
    elsewhere: str = ""  # where to look for an element that is missing
