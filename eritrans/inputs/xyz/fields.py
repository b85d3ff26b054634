"""Split one line into fields, and tell an atom line from other text."""

import csv
import re

from eritrans.inputs.text import parse_number
from eritrans.inputs.xyz.labels import read_label

_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+(?:(?:[ed]|\*\^)[-+]?\d+)?", re.IGNORECASE)
_REMARK = re.compile(r"\s[#!]")
_COUNT = re.compile(r"\"?(\d{1,18})\"?(?:[\s,;]+(.*))?", re.ASCII)
_SEARCHED_LENGTH = 1000


def split_fields(line: str) -> list[str]:
    """The leading fields of a line. Commas separate them, unless they are decimal marks."""
    if len(line) > _SEARCHED_LENGTH:
        line = " ".join(line.split(maxsplit=16)[:16])[:_SEARCHED_LENGTH]
    line = _REMARK.split(line, maxsplit=1)[0]
    words = [word.strip('"') for word in line.replace(";", " ").split()]
    if all(_DECIMAL_COMMA.fullmatch(word) for word in words if "," in word and "(" not in word):
        return words
    cells = next(csv.reader([line], skipinitialspace=True))
    fields = [word for cell in cells for word in cell.split()]
    if len(fields) > 4 and "." not in line and '"' not in line:
        return words  # O,0,5,1,0,0,0 has lost the difference between the two kinds of comma
    return fields


def label_column(fields: list[str]) -> int | None:
    """Where the label is: first, after a serial number, or after the coordinates."""
    if len(fields) < 4:
        return None
    numeric = [parse_number(field) is not None for field in fields[:5]]
    if all(numeric[1:4]) and read_label(fields[0]):
        return 0
    if fields[0].isdecimal() and numeric[1:] == [False, True, True, True]:
        return 1
    if numeric[:4] == [True, True, True, False] and read_label(fields[3]):
        return 3
    return None


def atom_style(line: str | None) -> tuple[int, bool] | None:
    """An atom line's label column and whether the label is a number; None for other text."""
    fields = split_fields(line or "")
    column = label_column(fields)
    return None if column is None else (column, parse_number(fields[column]) is not None)


def read_count(line: str | None) -> tuple[int, str] | None:
    """The atom count that starts a frame, and any title after it; None for other text."""
    match = _COUNT.fullmatch(line or "")
    if not match or (match[2] and atom_style(line)):
        return None
    return int(match[1]), match[2] or ""


def is_blank(line: str) -> bool:
    """Whether a line is empty, or a spreadsheet's empty row."""
    return not line.strip(',;" \t')
