"""Read one geometry from an XYZ file."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from pyscf.data.elements import ELEMENTS

from eritrans._types import Floats, PathName
from eritrans.errors import InputError
from eritrans.inputs.text import Lines, open_lines, quote
from eritrans.inputs.xyz.bonds import ANGSTROMS
from eritrans.inputs.xyz.checks import refuse_coinciding, settle_names, warn_of_collisions
from eritrans.inputs.xyz.columns import Row, read_rows
from eritrans.inputs.xyz.comment import is_periodic
from eritrans.inputs.xyz.fields import atom_style
from eritrans.inputs.xyz.foreign import name_foreign_format
from eritrans.inputs.xyz.frames import PERIODIC, select_frame
from eritrans.inputs.xyz.hints import find_hints
from eritrans.inputs.xyz.units import choose_unit


@dataclass(frozen=True)
class Geometry:
    """The atoms of one frame in file order, without dummies."""

    symbols: tuple[str, ...]
    ghosts: tuple[bool, ...]
    coordinates: Floats  # (atoms, 3), as written
    unit: str
    comment: str
    comment_place: str  # file and line, for messages
    hints: dict[str, str]  # signs of a "charge" or "multiplicity" that the file does not state
    notes: tuple[str, ...]


def read_xyz(
    path: PathName, *, unit: str | None = None, frame: int | str | None = None
) -> Geometry:
    """Read the only frame of a file, or frame number `frame` (from 1), or the "last" one."""
    if unit is not None and str(unit).lower() not in ANGSTROMS:
        raise InputError(f"--unit must be angstrom or bohr, not {quote(str(unit))}")
    wanted = _check_frame(frame)
    with open_lines(path) as lines:
        lines.peek()
        held, _ = lines.held()
        start = [lines.peek(ahead) or "" for ahead in range(min(len(held), 200))]
        try:
            return _read_geometry(lines, unit and unit.lower(), wanted)
        except InputError as error:
            is_xyz = len(start) > 2 and start[0].isdecimal() and atom_style(start[2]) == (0, False)
            foreign = None if is_xyz else name_foreign_format(lines.name, start)
            raise foreign or error from None


def _check_frame(frame: int | str | None) -> int | str | None:
    if frame is None:
        return None
    text = str(frame).strip().lower()
    if text == "last":
        return text
    if isinstance(frame, Integral | str) and text.isdecimal() and len(text) < 19 and int(text):
        return int(text)
    raise InputError(f"--frame must be a number from 1, or last, not {quote(text)}")


def _read_geometry(lines: Lines, unit: str | None, wanted: int | str | None) -> Geometry:
    frame, number = select_frame(lines, wanted)
    if is_periodic(frame.comment):
        fix = 'for a molecule in a box, add pbc="F F F"'
        raise lines.error(f"{PERIODIC}; {fix}", frame.comment_line)
    written, xyz = read_rows(lines, frame, unit)
    if not any(row.label.real for row in written):
        raise InputError(f"{lines.name} holds no real atom, only ghosts or dummies")
    if frame.comment.startswith("Atoms. Timestep") and written[0].word.isdecimal():
        cause = "LAMMPS writes atom types, not atomic numbers; replace them with element symbols"
        raise lines.error(cause, written[0].line)
    rows = [row for row in written if row.label.z]
    xyz = xyz[[row.label.z > 0 for row in written]]

    z = np.array([row.label.z for row in rows])
    chosen = choose_unit(lines.name, frame.comment, z, xyz, unit)
    angstroms = xyz * ANGSTROMS[chosen]
    refuse_coinciding(lines, rows, angstroms)
    rows = settle_names(lines, rows, angstroms)
    warn_of_collisions(lines, rows, angstroms)

    notes = [] if wanted is None else [f"frame {number}"]
    if chosen == "bohr" and unit is None:
        notes.append("coordinates in bohr, from the comment line")
    return Geometry(
        symbols=tuple(ELEMENTS[row.label.z] for row in rows),
        ghosts=tuple(row.label.ghost for row in rows),
        coordinates=xyz,
        unit=chosen,
        comment=frame.comment,
        comment_place=f"{lines.name}, line {frame.comment_line}",
        hints=find_hints(frame, rows),
        notes=(*notes, *_describe_labels(rows, len(written) - len(rows))),
    )


def _describe_labels(rows: list[Row], dummies: int) -> list[str]:
    notes = []
    if names := {row.word: ELEMENTS[row.label.z] for row in rows if row.label.force_field}:
        shown = [f"{word} as {symbol}" for word, symbol in names.items()]
        notes.append(f"labels read: {', '.join(shown[:8])}{', ...' if shown[8:] else ''}")
    if ghosts := sum(row.label.ghost for row in rows):
        notes.append(f"{ghosts} ghost atom{'s' * (ghosts > 1)}, with basis functions only")
    if dummies:
        notes.append(f"{dummies} dummy atom{'s' * (dummies > 1)} dropped")
    return notes
