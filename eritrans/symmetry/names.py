"""The group that a user names."""

import re
from typing import Any

import numpy as np

from eritrans.errors import InputError
from eritrans.runtime.frontend import option
from eritrans.symmetry.groups import GROUPS, PointGroup

_CUBIC_AND_SPHERICAL = dict.fromkeys(("t", "td", "o", "i"), "D2") | dict.fromkeys(
    ("th", "oh", "ih", "kh", "so3", "o3"), "D2h"
)
# By the letters of an axial group: its largest subgroup here if the axis is even, and if odd.
_AXIAL = {
    "dh": ("D2h", "C2v"),
    "dd": ("D2", "C2h"),
    "d": ("D2", "C2"),
    "ch": ("C2h", "Cs"),
    "cv": ("C2v", "Cs"),
    "c": ("C2", "C1"),
}


def named_group(name: Any) -> PointGroup | None:
    """The group of this name in any letter case, or None for "auto" and True."""
    text = name.strip().lower() if isinstance(name, str) else ""
    if text == "auto" or (isinstance(name, bool | np.bool_) and name):
        return None
    for group in GROUPS.values():
        if group.name.lower() == text:
            return group
    if subgroup := _subgroup(text):
        raise InputError(
            f"{name} is not D2h or one of its subgroups, which are all that eritrans uses. Choose "
            f"its subgroup with {option('symmetry', subgroup)}, or {option('symmetry', 'auto')}."
        )
    raise InputError(f"The symmetry must be auto or one of {', '.join(GROUPS)}, not {name!r}.")


def _subgroup(text: str) -> str | None:
    match = re.fullmatch(r"([cds])([1-9][0-9]?|oo|inf|\*|∞)([hvd]?)", text)
    if not match:
        return _CUBIC_AND_SPHERICAL.get(text)
    letters, fold = match[1] + match[3], int(match[2]) if match[2].isdigit() else 2
    if letters == "s":
        return ("C2", "Cs", "Ci", "Cs")[fold % 4]
    return _AXIAL[letters][fold % 2] if letters in _AXIAL else None
