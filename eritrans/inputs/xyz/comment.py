"""What the comment line states: charge, spin, a periodic cell and the columns."""

import re
from dataclasses import dataclass

from eritrans.inputs.text import parse_number

_PROPERTIES = re.compile(r"\bproperties\s*=\s*[\"']?(\w+:[srilb]:[\w:.-]+)", re.IGNORECASE)
_CELL = re.compile(r"\b(?:lattice|cell)\s*=\s*[\"'\[{]+([^\"'}=a-df-z]*)|\bCRYST1\b", re.IGNORECASE)
_PBC = re.compile(r"\bpbc\s*=\s*((?:[\"'\[{,\s]*(?:true|false|[tf01])\b){1,3})", re.IGNORECASE)
# Before other text, only a sign or a zero sets a charge apart from a name such as "1,4 dioxane".
_PAIR = re.compile(
    r"[#!\"\s]*(?P<charge>(?P<sure>[-+]\d|0)|\d)(?:\s*[,;]\s*|\s+)(?P<multiplicity>1?\d)"
    r"(?:[\",;\s]*$|(?(sure)\s+[^-+.\d\s]|(?!)))"
)
_KEYS = {
    "charge": r"(?:(?:total|tot|net|formal|mol|molecular)[-_]?)?(?:charge|chrg|chg)",
    "multiplicity": r"(?:(?:spin|molecular)[-_ ]?)?(?:multiplicity|multip|multi|mult)|2s\s?\+\s?1",
    "unpaired": r"uhf(?=\s*=)|(?:n_?|num_)?unpaired(?:[_ ]electrons)?|2s(?=\s*=)",
    "spin": r"(?:total_)?spin",
}
_STATEMENT = re.compile(
    r"(?<![^\W_])(?<!partial.)(?<!nuclear.)(?<!mulliken.)(?:"
    + "|".join(f"(?P<{name}>{key})" for name, key in _KEYS.items())
    + r")[\"']?(?:\s*[=:]\s*|\s+)[\"']?"
    r"(?P<value>[-+]?\d{1,9}(?:\.\d*(?:e[-+]?\d+)?|/2|[-+](?!\w))?)(?![^\W_]|[-.]\w)",
    re.IGNORECASE,
)
# As tmQM writes them. Either letter alone could mean anything.
_Q = re.compile(r"(?:^|[\s|,;])q\s*=\s*([-+]?\d{1,2})(?=$|[\s|;]|,(?!\d))")
_S = re.compile(r"(?:^|[\s|,;])S\s*=\s*(\d{1,2}(?:\.[05]|/2)?)(?=$|[\s|;]|,(?!\d))")


@dataclass(frozen=True)
class Stated:
    """Every value that a comment gives for each key, so that contradictions stay visible."""

    charge: tuple[float, ...] = ()
    multiplicity: tuple[float, ...] = ()
    unpaired: tuple[float, ...] = ()
    spin: tuple[float, ...] = ()  # S, 2S or 2S+1, depending on the program


def read_state(comment: str) -> Stated:
    """Read "0 1", "charge=-1 mult=2", "Mult: 3", "q = -1 | S = 0" and their like."""
    found: dict[str, set[float]] = {name: set() for name in _KEYS}
    for match in _STATEMENT.finditer(_PROPERTIES.sub("", comment)):
        name = next(name for name in _KEYS if match[name])
        found[name].add(_read_value(match["value"]))
    if (charge := _Q.search(comment)) and (spin := _S.search(comment)):
        found["charge"].add(int(charge[1]))
        found["multiplicity"].add(2 * _read_value(spin[1]) + 1)
    if not any(found.values()) and (pair := _PAIR.match(comment)):
        found["charge"].add(int(pair["charge"]))
        found["multiplicity"].add(int(pair["multiplicity"]) or 1)  # a 0 can only be 2S
    return Stated(**{name: tuple(sorted(values)) for name, values in found.items()})


def _read_value(text: str) -> float:
    if text.endswith("/2"):
        return float(text[:-2]) / 2
    if text[-1] in "+-":  # as on an ion: 2-
        return float(text[-1] + text[:-1].lstrip("+-"))
    return float(text)


def is_periodic(comment: str) -> bool:
    """Extended XYZ: a lattice is periodic unless `pbc` is false along every axis."""
    if pbc := _PBC.search(comment):
        return re.search(r"\b(t|true|1)\b", pbc[1], re.IGNORECASE) is not None
    if not (cell := _CELL.search(comment)):
        return False
    return cell[1] is None or any(map(parse_number, re.split(r"[\s,\[\]]+", cell[1])))


def declares_columns(comment: str) -> bool:
    """Whether the comment has the `Properties` key of extended XYZ."""
    return _PROPERTIES.search(comment) is not None


def read_columns(comment: str) -> dict[str, range] | None:
    """The columns of each extended-XYZ property, by lower-case name; None if malformed."""
    match = _PROPERTIES.search(comment)
    parts = match[1].lower().split(":") if match else []
    widths = parts[2::3]
    if len(parts) % 3 or not all(width.isdecimal() and len(width) < 7 for width in widths):
        return None
    columns, start = {}, 0
    for name, width in zip(parts[0::3], map(int, widths), strict=True):
        columns[name] = range(start, start + width)
        start += width
    return columns
