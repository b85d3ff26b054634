"""Name the format of a file that is not XYZ, so that the message can say what to do."""

import re
from pathlib import Path

from eritrans.errors import InputError

_SIGNS = {
    "a PDB file": r"^(ATOM  |HETATM)[ \d]{5} |^(HEADER|COMPND|CRYST1)  ",
    "an SDF or MOL file": r"V[23]000$|^M  END",
    "a MOL2 file": r"^@<TRIPOS>",
    "a CIF file": r"^_(cell_length_a|atom_site)",
    "a Molden file": r"(?i)^\[molden format\]",
    "a Turbomole coord file": r"^\$coord",
    "a Q-Chem input": r"(?i)^\$(molecule|rem)\b",
    "a GAMESS input": r"(?i)^\$(contrl|data)\b",
    "an ORCA input": r"(?i)^\* ?(xyz|xyzfile|int|gzmt) ",
    "a Psi4 input": r"^molecule\b.*\{",
    "an NWChem input": r"(?i)^geometry\b[\s\S]*^end\b",
    "a Gaussian output": r"Entering Gaussian System",
    "a Gaussian input": r"(?i)^%(chk|mem|nproc\w*) ?=|^#[pnt]? ?(.* )?(\S+/\S+|opt|freq|sp)\b",
    "a VASP POSCAR file": r"(?i)^(direct|cartesian)$",
    "a Z-matrix": r"^[A-Za-z]{1,2}\d*\n[A-Za-z]{1,2}\d* +\w+ +\S+$",
    "a Git LFS pointer": r"^version https://git-lfs",
    "a web page": r"(?i)^<(!doctype html|html)",
}
_SUFFIXES = {
    ".pdb": "a PDB file",
    ".sdf": "an SDF or MOL file",
    ".mol": "an SDF or MOL file",
    ".gjf": "a Gaussian input",
    ".com": "a Gaussian input",
}


def name_foreign_format(name: str, first_lines: list[str]) -> InputError | None:
    """The error for a file in another known format, judged by its first lines and its suffix."""
    text = "\n".join(line[:200] for line in first_lines)
    found = (what for what, sign in _SIGNS.items() if re.search(sign, text, re.MULTILINE))
    what = next(found, _SUFFIXES.get(Path(name).suffix.lower()))
    if what is None:
        return None
    if what in ("a Git LFS pointer", "a web page"):
        return InputError(f"{name} is {what}, not an XYZ file; download the file itself")
    return InputError(
        f"{name} looks like {what}, not an XYZ file; convert it to XYZ, for example with Open Babel"
    )
