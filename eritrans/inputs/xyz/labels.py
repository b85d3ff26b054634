"""What an atom's label says: its element, and whether it is a ghost or a dummy."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache

from pyscf.data.elements import ELEMENTS

from eritrans.inputs.text import parse_number

_NUMBERS = {symbol.upper(): z for z, symbol in enumerate(ELEMENTS) if z} | {"D": 1, "T": 1}
# Placeholders, NMR probes, lone pairs and the massless site of four-point water.
_DUMMIES = {"X", "XX", "DU", "DUM", "DUMMY", "BQ", "GH", "GHOST", "LP", "EP", "EPW", "M", "MW"}
# Force fields name these elements by their symbol and one more letter: OW, HA, CB.
_ORGANIC = "HCNOSP"
_GHOST = re.compile(
    r"gh\((.+)\)|(?:@|ghost[-_:]?|gh[-_:]|x[-_:]|bq[-_]?)([a-z].*)|(.+?)(?::\d*|[-_.](?:bq|gh|ghost))",
    re.IGNORECASE,
)
_LABEL = re.compile(
    r"\d{0,3}([a-z]+)(?:[-+_.*'\"#\d][-+.*'\"#\w]*)?(?:\([\w=,]*\))?", re.IGNORECASE | re.ASCII
)


@dataclass(frozen=True)
class Label:
    """One reading of a label."""

    z: int  # 0 for a dummy, which has neither a nucleus nor functions
    ghost: bool = False
    force_field: bool = False  # the element is only the first letter of a name such as OW
    rival: int = 0  # the element that CA or HG would be as a force-field name

    @property
    def real(self) -> bool:
        """Whether the atom has a nucleus."""
        return self.z > 0 and not self.ghost


@lru_cache(maxsize=1024)
def read_label(word: str) -> Label | None:
    """Read a symbol, an atomic number or a decorated label; None if it is none of these."""
    if len(word) > 40:
        return None
    number = parse_number(word)
    if number is not None:
        return Label(int(number)) if number in range(len(ELEMENTS)) else None
    if ghost := _GHOST.fullmatch(word):
        label = read_label(ghost[1] or ghost[2] or ghost[3])
        return replace(label, ghost=True) if label else None
    match = _LABEL.fullmatch(word)
    if not match:
        return None
    letters = match[1].upper()
    if letters in _DUMMIES:
        return Label(0)
    first = _NUMBERS[letters[0]] if letters[0] in _ORGANIC and len(letters) > 1 else 0
    if letters in _NUMBERS:
        # Force fields keep CL and SI for the elements, and "Ca" is written as a symbol.
        certain = match[1].istitle() or letters in ("CL", "SI")
        return Label(_NUMBERS[letters], rival=0 if certain else first)
    if first and (len(letters) == 2 or letters == "OXT"):
        return Label(first, force_field=True)
    return None
