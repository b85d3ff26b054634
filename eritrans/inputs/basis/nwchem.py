"""Basis sets and ECPs in NWChem's format, with or without the BASIS and ECP lines around them."""

import re
from collections.abc import Iterator

from eritrans.inputs.basis.records import ECP_LETTERS, Contents, Record
from eritrans.runtime.frontend import option

_MOMENTA = {letter: [i] for i, letter in enumerate("SPDFGHIK")} | {"SP": [0, 1], "L": [0, 1]}
_CHANNELS = {letter: i for i, letter in enumerate(ECP_LETTERS)} | {"UL": -1}
_FITTING_BLOCK = re.compile(r'"(CD|XC|RI\S*|FITTING) BASIS"')

_Group = tuple[Record, list[Record]]


def read_nwchem(records: list[Record]) -> Contents:
    """Read the orbital basis and the scalar ECPs. Fitting sets and spin-orbit terms are skipped."""
    contents = Contents()
    for opening, groups in _blocks(records):
        title = " ".join(opening.words).upper() if opening else ""
        if title.startswith("SO") or _FITTING_BLOCK.search(title):
            continue
        contents.cartesian |= "CARTESIAN" in title.split()
        # With no block to say so, the ECPs start at the first "nelec".
        kinds = [head.words[1].upper() for head, _ in groups]
        first_ecp = 0 if title.startswith("ECP") else [*kinds, "NELEC"].index("NELEC")
        _add_shells(contents, groups[:first_ecp])
        _add_potentials(contents, groups[first_ecp:])
    return contents


def _blocks(records: list[Record]) -> Iterator[tuple[Record | None, list[_Group]]]:
    """Each block's opening line, and its headings with the rows of numbers under each."""
    opening: Record | None = None
    groups: list[_Group] = []
    for record in records:
        word = record.words[0].upper()
        if word in ("BASIS", "ECP", "SO", "END"):
            yield opening, groups
            opening, groups = None if word == "END" else record, []
        elif word == "ASSOCIATED_ECP":
            continue
        elif "library" in (word.lower() for word in record.words):
            raise record.error(
                f"library lines are not read; give names as {option('basis', 'O:NAME,H:NAME')}"
            )
        elif word[:1].isalpha() and len(record.words) > 1:
            record.symbol(record.words[0])
            groups.append((record, []))
        elif groups:
            groups[-1][1].append(record)
        else:
            raise record.unexpected("a basis set in NWChem or Gaussian format")
    if opening:
        raise opening.error("this block has no END; is the file cut off?")
    yield None, groups


def _add_shells(contents: Contents, groups: list[_Group]) -> None:
    earlier = set(contents.shells)
    for head, rows in groups:
        symbol, letter = head.symbol(head.words[0]), head.words[1].upper()
        if symbol in earlier:
            raise head.error(f"{symbol} already has a basis set in an earlier block")
        # L is another name for SP, but it is also the letter after K.
        past_k = letter == "L" and any(s[0] == 7 for s in contents.shells.get(symbol, []))
        if len(head.words) != 2 or letter not in _MOMENTA or past_k:
            raise head.unexpected("an element and a shell type from S to K, or SP")
        contents.add_shell(symbol, _MOMENTA[letter], head, rows)


def _add_potentials(contents: Contents, groups: list[_Group]) -> None:
    cores: dict[str, Record] = {}
    channels: dict[str, dict[int, list[Record]]] = {}
    for head, rows in groups:
        symbol, kind = head.symbol(head.words[0]), head.words[1].upper()
        own = channels.setdefault(symbol, {})
        if kind == "NELEC" and len(head.words) == 3 and not rows and symbol not in cores:
            cores[symbol] = head
        elif kind in _CHANNELS and len(head.words) == 2 and rows and _CHANNELS[kind] not in own:
            own[_CHANNELS[kind]] = rows
        else:
            raise head.unexpected("'nelec N', or ul or S to H with terms, once for each element")
    for head, _ in groups:
        if head.symbol(head.words[0]) not in cores:
            raise head.error("this ECP has no 'nelec' line")
    for symbol, head in cores.items():
        core = head.whole(2, 0, 118, "the number of core electrons")
        contents.add_potential(symbol, core, head, channels[symbol])
