"""Find the compiled kernel, and make sure that it was built from the source beside it."""

import ctypes
import sys
import warnings
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from eritrans.errors import EritransWarning

_PACKAGE = Path(__file__).parents[1]


def _builds() -> Iterator[Path]:
    """This package's own build, then an installed one: a checkout hides it from ``import``."""
    for package in (_PACKAGE, *(Path(folder, "eritrans") for folder in sys.path)):
        for suffix in EXTENSION_SUFFIXES:
            if (path := package / f"_libkernel{suffix}").is_file():
                yield path.absolute()


@cache
def library() -> ctypes.CDLL | None:
    """The kernel, or None with a warning if there is no build of the present source."""
    sources = b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.c")))
    builds = list(_builds())
    for path in builds:
        with suppress(OSError, AttributeError, ValueError):
            loaded = ctypes.CDLL(str(path))
            if ctypes.c_uint32.in_dll(loaded, "eritrans_source_crc").value == zlib.crc32(sources):
                return loaded
    fault, cure = "is not built", "install a C compiler and reinstall eritrans"
    if builds:
        fault, cure = f"{builds[0]} does not match its source", "reinstall eritrans to rebuild it"
    warnings.warn(
        f"The C kernel {fault}, so integrals take the much slower Python path. "
        f"The results are the same. For speed, {cure}.",
        EritransWarning,
        stacklevel=2,
    )
    return None
