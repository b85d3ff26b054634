"""The pieces that NWChem and Gaussian basis files share: rows of numbers, and their checks."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pyscf.data.elements import charge

from eritrans.errors import InputError
from eritrans.inputs.basis.model import SYMBOLS, Entry, Potential, Shells
from eritrans.inputs.text import parse_number, quote

MAX_PRIMITIVES = 64  # libcint's limit, for the primitives and for the contractions of a shell
_MAX_CHARACTERS = 20_000_000
_MAX_SHELLS = 1000
_POWERS = 7  # PySCF takes ECP terms r^(n-2) for n from 0 to 6
ECP_LETTERS = "SPDFGH"


class Record(NamedTuple):
    """A line of a basis file that is not blank or a comment."""

    file: str
    line: int
    words: list[str]

    def error(self, message: str) -> InputError:
        """An error that names this line."""
        return InputError(f"{self.file}, line {self.line}: {message}")

    def unexpected(self, wanted: str) -> InputError:
        """The error for a line that is not what belongs here."""
        return self.error(f"expected {wanted}, not {quote(' '.join(self.words))}")

    def numbers(self, start: int = 0) -> list[float]:
        """The words from `start` on, which must all be ordinary numbers."""
        values = []
        for word in self.words[start:]:
            value = parse_number(word)
            if value is None or not abs(value) < 1e15:
                raise self.error(f"{quote(word)} is not a finite number")
            values.append(value)
        return values

    def whole(self, index: int, low: int, high: int, what: str) -> int:
        """The word at `index`, which must be a whole number in a range."""
        value = parse_number(self.words[index])
        if value is None or not (low <= value <= high and value.is_integer()):
            raise self.error(f"{what} must be from {low} to {high}, not {quote(self.words[index])}")
        return int(value)

    def symbol(self, word: str) -> str:
        """The element that a word names."""
        if word.upper() not in SYMBOLS:
            raise self.error(f"{quote(word)} is not an element symbol")
        return SYMBOLS[word.upper()]


def read_records(name: str, lines: Iterable[str]) -> list[Record]:
    """Split lines into words, without comments and empty lines."""
    records, size = [], 0
    for number, line in enumerate(lines, 1):
        size += len(line) + 20  # so that a flood of short lines also meets the limit
        if size > _MAX_CHARACTERS:
            raise InputError(f"{name} is too large for a basis file")
        words = line.partition("#")[0].partition("!")[0].split()
        if words := [word.rstrip(",") for word in words if word != ","]:
            records.append(Record(name, number, words))
    return records


@dataclass
class Contents:
    """The shells and ECPs of a file, checked as they are added."""

    shells: dict[str, Shells] = field(default_factory=dict)
    potentials: dict[str, Potential] = field(default_factory=dict)
    cartesian: bool = False

    def entry(self, symbol: str) -> Entry:
        """What the file holds for an element."""
        potential = self.potentials.get(symbol)
        return Entry(self.shells.get(symbol), potential, potential is not None, self.cartesian)

    def add_shell(
        self, symbol: str, momenta: list[int], head: Record, rows: list[Record], scale: float = 1
    ) -> None:
        """Add a shell of one angular momentum, or an SP shell with a column for each."""
        table = [row.numbers() for row in rows]
        if not 0 < len(table) <= MAX_PRIMITIVES:
            raise head.error(f"a shell needs 1 to {MAX_PRIMITIVES} lines of numbers after it")
        width = len(momenta) + 1 if len(momenta) > 1 else max(2, len(table[0]))
        for row, values in zip(rows, table, strict=True):
            if len(values) != width or width > MAX_PRIMITIVES + 1:
                raise row.unexpected(f"an exponent and {min(width - 1, 64)} coefficient(s)")
            values[0] *= scale**2
            if not 1e-10 < values[0] < 1e15:
                raise row.error(f"the exponent {values[0]:g} is not between 1e-10 and 1e15")
        shells = self.shells.setdefault(symbol, [])
        for column, momentum in enumerate(momenta, 1):
            part = table if len(momenta) == 1 else [[row[0], row[column]] for row in table]
            shell = [momentum, *(row for row in part if any(row[1:]))]
            if len(shell) == 1:
                raise head.error("every coefficient of this shell is zero")
            if shell in shells:
                raise head.error(f"{symbol} already has this very shell")
            if len(shells) == _MAX_SHELLS:
                raise head.error(f"{symbol} has more than {_MAX_SHELLS} shells")
            shells.append(shell)

    def add_potential(
        self, symbol: str, core: int, head: Record, channels: dict[int, list[Record]]
    ) -> None:
        """Add an ECP, whose rows are "power exponent coefficient". Channel -1 is the local one."""
        if symbol in self.potentials:
            raise head.error(f"{symbol} already has an ECP")
        if core >= charge(symbol):
            raise head.error(f"an ECP cannot replace {core} electrons of {symbol}")
        parts = {momentum: _read_terms(channels[momentum]) for momentum in sorted(channels)}
        if not any(map(any, parts.values())):
            raise head.error(f"the ECP of {symbol} has no terms")
        self.potentials[symbol] = [core, [list(part) for part in parts.items()]]


def _read_terms(rows: list[Record]) -> list[list[list[float]]]:
    by_power: list[list[list[float]]] = [[] for _ in range(_POWERS)]
    for row in rows:
        values = row.numbers()
        # A fourth number is a spin-orbit coefficient, which a scalar Hamiltonian does not use.
        if len(values) not in (3, 4) or (values[2] and values[1] <= 0):
            raise row.unexpected("a power of r, a positive exponent and a coefficient")
        power = row.whole(0, 0, _POWERS - 1, "the power of r")
        if values[2]:
            by_power[power].append(values[1:3])
    return by_power
