"""Basis sets and ECPs in Gaussian's format, which Psi4's .gbs files share."""

import warnings
from collections import deque

from eritrans.errors import EritransWarning
from eritrans.inputs.basis.records import ECP_LETTERS, MAX_PRIMITIVES, Contents, Record
from eritrans.runtime.frontend import option

_MOMENTA = {letter: [i] for i, letter in enumerate("SPDFGHIJ")} | {
    "SP": [0, 1],
    "L": [0, 1],
    "SPD": [0, 1, 2],
}


def is_gaussian(records: list[Record]) -> bool:
    """Whether the file starts as only this format does."""
    return any(_is_separator(record) or _is_heading(record) for record in records[:3])


def read_gaussian(records: list[Record]) -> Contents:
    """Read blocks that start with elements and a 0, and go on with shells or with an ECP."""
    contents, rest = Contents(), deque(records)
    while rest:
        head = rest.popleft()
        if [word.lower() for word in head.words] in (["cartesian"], ["spherical"]):
            contents.cartesian = head.words[0].lower() == "cartesian"
        elif _is_heading(head):
            symbols = [head.symbol(word.removeprefix("-")) for word in head.words[:-1]]
            first = _take(rest, 1, head)[0]
            rest.appendleft(first)
            is_ecp = len(first.words) == 3 and first.words[0].upper() not in _MOMENTA
            read = _read_potential if is_ecp and first.words[2].isdecimal() else _read_shells
            read(contents, symbols, head, rest)
        elif not _is_separator(head):
            raise head.unexpected("element symbols and a 0, as in 'O 0'")
    return contents


def _is_separator(record: Record) -> bool:
    return record.words in (["****"], ["++++"])


def _is_heading(record: Record) -> bool:
    *symbols, last = record.words
    return bool(symbols) and last == "0" and all(s.removeprefix("-").isalpha() for s in symbols)


def _take(rest: deque[Record], count: int, head: Record) -> list[Record]:
    if len(rest) < count:
        raise head.error("the file ends before this part does; is it cut off?")
    return [rest.popleft() for _ in range(count)]


def _read_shells(contents: Contents, symbols: list[str], head: Record, rest: deque[Record]) -> None:
    while rest and not _is_separator(rest[0]):
        shell = rest.popleft()
        momenta = _MOMENTA.get(shell.words[0].upper())
        if len(shell.words) == 1 and any(map(str.isalpha, shell.words[0])):
            raise shell.error(
                f"names in a file are not read; give them as {option('basis', 'O:NAME,H:NAME')}"
            )
        if momenta is None or len(shell.words) not in (2, 3, 4):
            raise shell.unexpected("a shell such as 'S 3 1.00', or ****")
        rows = _take(rest, shell.whole(1, 1, MAX_PRIMITIVES, "the number of primitives"), shell)
        for row in rows:
            if len(row.words) != len(momenta) + 1:
                raise row.unexpected(f"an exponent and {len(momenta)} coefficient(s)")
        scale = (shell.numbers(2) or [1.0])[0]
        for symbol in symbols:
            contents.add_shell(symbol, momenta, shell, rows, scale)
    if not rest:
        message = f"{head.file}, line {head.line}: no **** ends this block; is the file cut off?"
        warnings.warn(message, EritransWarning, stacklevel=2)


def _read_potential(
    contents: Contents, symbols: list[str], head: Record, rest: deque[Record]
) -> None:
    title = rest.popleft()
    highest = title.whole(1, 0, len(ECP_LETTERS), "the ECP's highest angular momentum")
    core = title.whole(2, 0, 118, "the number of core electrons")
    channels = {}
    for momentum in range(-1, highest):  # the local part comes first
        count = _take(rest, 1, title)[0]
        if len(count.words) > 1 or not count.words[0].isdecimal():
            count = _take(rest, 1, title)[0]  # the line before it was a free description
        if len(count.words) > 1:
            raise count.unexpected("the number of terms")
        channels[momentum] = _take(rest, count.whole(0, 0, 100, "the number of terms"), count)
    for symbol in symbols:
        contents.add_potential(symbol, core, head, channels)
