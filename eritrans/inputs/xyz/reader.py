"""Read one geometry from an XYZ file."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral

import numpy as np
from pyscf.data.elements import ELEMENTS

from eritrans._types import Floats, PathName
from eritrans.errors import EritransWarning, InputError
from eritrans.inputs.text import Lines, open_lines, quote
from eritrans.inputs.xyz.bonds import ANGSTROMS
from eritrans.inputs.xyz.checks import refuse_coinciding, settle_names, warn_of_collisions
from eritrans.inputs.xyz.columns import Row, read_rows
from eritrans.inputs.xyz.comment import is_periodic
from eritrans.inputs.xyz.fields import atom_style
from eritrans.inputs.xyz.foreign import name_foreign_format
from eritrans.inputs.xyz.frames import MAX_ATOMS, PERIODIC, select_frame
from eritrans.inputs.xyz.hints import find_hints
from eritrans.inputs.xyz.units import choose_unit
from eritrans.runtime.frontend import option, position


@dataclass(frozen=True)
class Geometry:
    """The atoms of one frame in file order, without dummies."""

    path: str
    symbols: tuple[str, ...]
    ghosts: tuple[bool, ...]
    coordinates: Floats  # (atoms, 3), as written
    unit: str
    comment: str
    comment_place: str  # file and line, for messages
    hints: dict[str, str]  # signs of a "charge" or "multiplicity" that the file does not state
    notes: tuple[str, ...]
    fragment_state_line: int  # where a fragment's own charge or spin is stated, or 0
    made_ghosts: bool  # whether an option turned atoms of the file into ghosts


def read_xyz(
    path: PathName,
    *,
    unit: str | None = None,
    frame: int | str | None = None,
    ghost: Iterable[int] | None = None,
) -> Geometry:
    """Read the only frame of a file, or frame number `frame` (from 1), or the "last" one.

    `ghost` counts the frame's atom lines from 0, dummies included.
    """
    if unit is not None and str(unit).lower() not in ANGSTROMS:
        raise InputError(f"{option('unit')} must be angstrom or bohr, not {quote(str(unit))}")
    wanted, ghosts = _check_frame(frame), _check_ghosts(ghost)
    with open_lines(path) as lines:
        lines.peek()
        held, _ = lines.held()
        start = [lines.peek(ahead) or "" for ahead in range(min(len(held), 200))]
        try:
            return _read_geometry(lines, unit and unit.lower(), wanted, ghosts)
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
    raise InputError(f"{option('frame')} must be a number from 1, or last, not {quote(text)}")


def _check_ghosts(ghost: Iterable[int] | None) -> set[int]:
    if ghost is None:
        return set()
    if np.iterable(ghost) and not isinstance(ghost, str | bytes):
        atoms = list(islice(ghost, 10 * MAX_ATOMS))
        if all(isinstance(atom, Integral) and not isinstance(atom, bool) for atom in atoms):
            return set(map(int, atoms))
    raise InputError(
        f"{option('ghost')} must list atoms by their numbers from 0, like [3, 4, 5], "
        f"not {quote(str(ghost))}"
    )


def _ghost_lines(lines: Lines, written: list[Row], ghosts: set[int]) -> set[int]:
    """The lines of the atoms that are to become ghosts."""
    for atom in sorted(ghosts):
        names = f"{option('ghost')} names atom {position(atom)}"
        if not 0 <= atom < len(written):
            span = f"{position(0)} to {position(len(written) - 1)}"
            raise InputError(f"{lines.name}: {names}, but the atoms are {span}")
        if not written[atom].label.z:
            cause = f"{names}, which has no element; write its symbol for {written[atom].word}"
            raise lines.error(cause, written[atom].line)
    if not any(row.label.real for atom, row in enumerate(written) if atom not in ghosts):
        raise InputError(f"{lines.name}: {option('ghost')} leaves no real atom")
    return {written[atom].line for atom in ghosts if written[atom].label.real}


def _warn_of_bare_ghosts(lines: Lines, written: list[Row]) -> None:
    """Other programs give such a centre functions, which cannot be chosen without an element."""
    bare = [row for row in written if not row.label.z and re.search("(?i)bq|gh", row.word)]
    if bare:
        warnings.warn(
            f"{lines.name}, line {bare[0].line}: {bare[0].word} names no element, so "
            f"{len(bare)} centre{'s are' if bare[1:] else ' is'} dropped, with no basis functions; "
            f"for a ghost atom write O-Bq, or the element and {option('ghost')}",
            EritransWarning,
            stacklevel=2,
        )


def _read_geometry(
    lines: Lines, unit: str | None, wanted: int | str | None, ghosts: set[int]
) -> Geometry:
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
    ghost_lines = _ghost_lines(lines, written, ghosts)
    _warn_of_bare_ghosts(lines, written)
    rows = [row for row in written if row.label.z]
    xyz = xyz[[row.label.z > 0 for row in written]]

    z = np.array([row.label.z for row in rows])
    chosen, unit_note = choose_unit(lines.name, frame.comment, z, xyz, unit)
    angstroms = xyz * ANGSTROMS[chosen]
    refuse_coinciding(lines, rows, angstroms)
    rows = settle_names(lines, rows, angstroms)
    warn_of_collisions(lines, rows, angstroms)

    notes = [] if wanted is None else [f"frame {number}"]
    notes += filter(None, [unit_note])
    rows = [
        replace(row, label=replace(row.label, ghost=True)) if row.line in ghost_lines else row
        for row in rows
    ]
    return Geometry(
        path=lines.name,
        symbols=tuple(ELEMENTS[row.label.z] for row in rows),
        ghosts=tuple(row.label.ghost for row in rows),
        coordinates=xyz,
        unit=chosen,
        comment=frame.comment,
        comment_place=f"{lines.name}, line {frame.comment_line}",
        hints=find_hints(frame, rows),
        notes=(*notes, *_describe_labels(rows, len(written) - len(rows))),
        fragment_state_line=frame.fragment_state_line,
        made_ghosts=bool(ghost_lines),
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
