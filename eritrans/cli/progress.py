"""Progress on standard error: a bar on a terminal, plain lines in a log."""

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


def say(text: str) -> None:
    """A line on standard error. A full log disk or a closed pipe must not end the work."""
    with suppress(OSError):
        click.echo(text, err=True)


def show_progress(phase: str) -> AbstractContextManager[Advance]:
    """Show one phase; the result is told the fraction done and a note."""
    return _bar(phase) if sys.stderr and sys.stderr.isatty() else _lines(phase)


@contextmanager
def _bar(phase: str) -> Iterator[Advance]:
    from tqdm import tqdm

    layout = "{desc:<10}{percentage:3.0f}% |{bar:24}| {elapsed}{postfix}"
    # tqdm would draw nothing on a terminal that does not know its size.
    columns, rows = shutil.get_terminal_size()
    size = {"ncols": (columns or 80) - 1, "nrows": rows or 24}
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
