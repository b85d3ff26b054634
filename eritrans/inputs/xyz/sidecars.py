"""The charge and spin that xtb and GMTKN55 keep in files beside the geometry."""

import os
import re

from eritrans.errors import InputError
from eritrans.inputs.text import open_lines, quote

CHARGE, UNPAIRED = ".CHRG", ".UHF"


def read_sidecar(geometry: str, name: str, fix: str) -> int | None:
    """The number that starts the file ``name`` in the geometry's folder, if there is that file."""
    path = os.path.join(os.path.dirname(geometry), name)
    if not os.path.lexists(path):
        return None
    with open_lines(path) as lines:
        first = next(filter(None, lines), "")
    # Later lines may hold the charges of fragments.
    match = re.fullmatch(r"([-+]?[0-9]{1,6})(?:\.0*)?(?:\s*[#!].*)?", first)
    if not match:
        raise InputError(f"{path} must hold a whole number, not {quote(first)}; mend it, or {fix}")
    return int(match[1])
