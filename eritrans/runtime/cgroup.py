"""Limits that a container or batch system sets through Linux control groups, v1 or v2."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """This process's group and its ancestors, any of which may hold the tightest limit."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            for folder in (relative, *relative.parents):
                yield _MOUNT / controllers / folder


def _numbers(*files: Path) -> list[int]:
    """The integers in the files; none if one is missing or says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for file in files for word in file.read_text().split()]
    return []


def memory_limit() -> int | None:
    """Bytes, or None if there is no limit."""
    limits = [
        limit
        for folder in _folders("memory")
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes")
        for limit in _numbers(folder / name)
    ]
    return min(limits, default=None)


def cpu_limit() -> float | None:
    """Cores' worth of processor time, or None if there is no limit."""
    shares = [
        _numbers(folder / "cpu.max")
        or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    ]
    return min((s[0] / s[1] for s in shares if len(s) == 2 and s[0] > 0), default=None)
