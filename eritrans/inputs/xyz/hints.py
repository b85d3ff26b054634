"""Signs of a charge or spin that are too loose to use, and too plain to pass over in silence."""

import re

from eritrans.inputs.text import parse_number, quote
from eritrans.inputs.xyz.columns import Row
from eritrans.inputs.xyz.comment import read_columns
from eritrans.inputs.xyz.frames import Frame

_WORDS = {
    "charge": r"(?:di|tri)?(?:an|cat)ion|q ?= ?[-+]?[1-9](?![.\d])|^[1-9] +\d(?= +[a-z])",
    "multiplicity": r"triplet|(?:quin|sep)tet|(?-i:S) ?= ?[1-3](?![.\d])",
}
_COLUMNS = {
    "charge": ("initial_charges", "charges", "charge"),
    "multiplicity": ("initial_magmoms", "magmoms"),
}
_ION = re.compile(r"[A-Za-z]+(?:(\d?)([-+])|([-+])(\d))")


def find_hints(frame: Frame, rows: list[Row]) -> dict[str, str]:
    """For "charge" and "multiplicity", what suggests that the default is not meant."""
    hints = {}
    ions = filter(None, (_ION.fullmatch(row.word) for row in rows if row.label.real))
    if total := sum(int((ion[2] or ion[3]) + (ion[1] or ion[4] or "1")) for ion in ions):
        hints["charge"] = f"the signs on the labels add up to {total:+d}"
    columns = read_columns(frame.comment) or {}
    for what, pattern in _WORDS.items():
        for name in _COLUMNS[what]:
            if len(columns.get(name, ())) == 1 and abs(_column_sum(frame, columns[name][0])) > 0.5:
                hints[what] = f"the column {name} does not add up to zero"
        if word := re.search(rf"(?<![a-z])(?:{pattern})(?![a-z])", frame.comment, re.IGNORECASE):
            hints[what] = f"the comment says {quote(word[0])}"
    return hints


def _column_sum(frame: Frame, column: int) -> float:
    return sum(
        parse_number("".join(text.split()[column : column + 1])) or 0 for _, text in frame.rows
    )
