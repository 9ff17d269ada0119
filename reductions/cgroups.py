"""The memory limits that Linux control groups put on this process."""

import functools
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
"""By the type of file system, which is version 1 or 2."""
_USUAL_MOUNTS = (("cgroup", "/", "/sys/fs/cgroup/memory"), ("cgroup2", "/", "/sys/fs/cgroup"))
"""Assumed where the mounts are not listed."""


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """Yield the limit in bytes of the process's own group, and of each ancestor that has one.

    ``root`` is the folder that holds /proc and /sys.
    """
    for path in _limit_files(root, os.getpid()):
        with suppress(OSError, ValueError):  # No such file, or "max".
            yield int(path.read_text())


@functools.cache
def _limit_files(root: Path, process: int) -> list[Path]:
    """A process seldom changes its group, and finding that takes longer than reading its limit."""
    groups, found = dict(_memberships(root)), []
    for kind, top, mount in list(_mounts(root)) or _USUAL_MOUNTS:
        # A container mounts only its own branch, whose top may be all that we can see.
        group = groups.get(kind, PurePosixPath(top))
        is_inside = group.is_relative_to(top) and ".." not in group.parts
        below = group.relative_to(top) if is_inside else PurePosixPath()
        base = root / mount.lstrip("/")
        found += [base / folder / _LIMIT_FILES[kind] for folder in (below, *below.parents)]
    return found


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []


def _memberships(root: Path) -> Iterator[tuple[str, PurePosixPath]]:
    """Yield the type of each hierarchy that can limit memory, and our group in it."""
    for line in _lines(root / "proc/self/cgroup"):
        match line.split(":", 2):
            case [_, "", group]:
                yield "cgroup2", PurePosixPath(group)
            case [_, controllers, group] if "memory" in controllers.split(","):
                yield "cgroup", PurePosixPath(group)


def _mounts(root: Path) -> Iterator[tuple[str, str, str]]:
    """Yield the type of each such hierarchy, the group at its top, and where it is mounted."""
    for line in _lines(root / "proc/self/mountinfo"):
        match line.split(" "):
            case [_, _, _, top, mount, *_, "-", kind, _, options] if kind == "cgroup2" or (
                kind == "cgroup" and "memory" in options.split(",")
            ):
                yield kind, _unescaped(top), _unescaped(mount)


def _unescaped(path: str) -> str:
    """Undo the octal escapes in which the kernel writes spaces and backslashes."""
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
