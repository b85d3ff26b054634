"""Progress on standard error: a bar on a terminal, plain lines in a log."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

import click

from eritrans.runtime.frontend import Advance

_WORTH_LOGGING = 2.0  # seconds; a shorter phase leaves no line in a log
_SECONDS_BETWEEN_LINES = 15.0
_TEXT = 66  # columns for the phase, the percentage, the time and the longest note


def say(text: str) -> None:
    """A line on standard error. A full log disk or a closed pipe must not end the work."""
    with suppress(OSError):
        click.echo(text, err=True)


def show_progress(phase: str) -> AbstractContextManager[Advance]:
    """Show one phase; the result is told the fraction done and a note."""
    return _bar(phase) if sys.stderr and sys.stderr.isatty() else _lines(phase)


def _terminal_size() -> tuple[int, int]:
    """That of standard error, since standard output may be a file or a pipe."""
    columns = rows = 0
    with suppress(OSError, ValueError):
        columns, rows = os.get_terminal_size(sys.stderr.fileno())
    # tqdm would draw nothing on a terminal that does not know its size.
    guess = shutil.get_terminal_size()
    return columns or guess.columns or 80, rows or guess.lines or 24


@contextmanager
def _bar(phase: str) -> Iterator[Advance]:
    from tqdm import tqdm

    columns, rows = _terminal_size()
    # The bar gives way to the text.
    width = min(24, columns - 1 - _TEXT)
    drawing = f"|{{bar:{width}}}| " if width > 3 else ""
    layout = "{desc:<10}{percentage:3.0f}% " + drawing + "{elapsed}{postfix}"
    size = {"ncols": columns - 1, "nrows": rows}
    with tqdm(desc=phase, total=1.0, bar_format=layout, miniters=0, file=sys.stderr, **size) as bar:

        def advance(fraction: float, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.n = max(bar.n, min(fraction, 1.0))
            bar.update(0)

        yield advance
        bar.n = 1.0


@contextmanager
def _lines(phase: str) -> Iterator[Advance]:
    start = printed = time.monotonic()
    last = ""

    def advance(fraction: float, note: str) -> None:
        nonlocal printed, last
        last = f", {note}" if note else ""
        if time.monotonic() - printed > _SECONDS_BETWEEN_LINES:
            printed = time.monotonic()
            say(f"{phase}: {fraction:.0%}{last}")

    announce = threading.Timer(_WORTH_LOGGING, say, [f"{phase}: started"])
    announce.daemon = True
    announce.start()
    try:
        yield advance
    finally:
        announce.cancel()
    if (seconds := time.monotonic() - start) >= _WORTH_LOGGING:
        announce.join()
        say(f"{phase}: done in {seconds:.1f} s{last}")
