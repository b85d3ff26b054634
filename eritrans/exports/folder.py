"""An export of several files, which belong together and are replaced together."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from eritrans.errors import CalculationError, InputError
from eritrans.runtime.frontend import option
from eritrans.runtime.outputs import atomic_file


@contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """Use a folder, or make one that goes again if nothing comes of the export."""
    try:
        new = not path.is_dir()
        if new:
            path.mkdir()
    except FileExistsError:
        raise InputError(
            f"The output {path} is a file. Name a folder with {option('output')}."
        ) from None
    except FileNotFoundError:
        raise InputError(
            f"The output's folder {path.parent} does not exist. Create it first."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
    try:
        yield
    finally:
        if new:
            with suppress(OSError):
                path.rmdir()


@contextmanager
def atomic_files(paths: list[Path], *, force: bool) -> Iterator[list[Path]]:
    """``atomic_file`` for one file or two. A new file never stands beside an old one.

    Two files cannot be renamed at once. So the old second file steps aside before the first
    is replaced, and a process killed in between leaves a set that is plainly incomplete.
    """
    if len(paths) == 1:
        with atomic_file(paths[0], force=force) as partial:
            yield [partial]
        return
    first, second = paths
    old = second.resolve()
    aside = old.with_name(f".{old.name}.{secrets.token_hex(4)}.partial")
    new: os.stat_result | None = None
    try:
        with atomic_file(second, force=force) as late, atomic_file(first, force=force) as early:
            yield [early, late]
            for partial in (early, late):
                with partial.open("rb") as file:
                    os.fsync(file.fileno())
            new = early.stat()
            if force and old.exists():
                old.rename(aside)
    except BaseException as error:
        if not (new and first.exists() and os.path.samestat(new, first.stat())):
            if aside.exists():
                aside.rename(old)
        elif isinstance(error, CalculationError):
            cause = str(error).partition(" Nothing was replaced.")[0]
            raise CalculationError(
                f"{cause} Only {first.name} is in place. Repeat the export with {option('force')}."
            ) from None
        raise
    finally:
        aside.unlink(missing_ok=True)
