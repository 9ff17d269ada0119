"""Refusing a step that cannot fit, before it allocates."""

import os
from pathlib import Path

from reductions.errors import UnsupportedProblem

_ALWAYS_FITS = 2e8
"""Bytes below which the operating system is not asked."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16e9
"""The size assumed of a machine that does not report one."""


def _used_bytes(column: int) -> int:
    """Return one of the process's sizes, where the system lists them."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[column]) * os.sysconf(
            "SC_PAGE_SIZE"
        )
    except OSError:
        return 0


def available_bytes() -> float:
    """Return the least of the physical memory, the container's limit and the room under ours."""
    try:
        import resource

        limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    except (ImportError, ValueError, OSError):
        return _ASSUMED_BYTES
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limits += [
            limit - _used_bytes(column) for limit in resource.getrlimit(kind)[:1] if limit > 0
        ]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def fits(size: float) -> bool:
    """Test whether ``size`` bytes can be allocated."""
    return size < _ALWAYS_FITS or size < available_bytes()


def require(size: float, purpose: str, remedy: str | None = None) -> None:
    """Raise `UnsupportedProblem` unless ``size`` bytes can be allocated."""
    if not fits(size):
        raise UnsupportedProblem(
            f"{purpose} needs about {size / 1e9:,.1f} GB, "
            f"and {available_bytes() / 1e9:,.1f} GB are available",
            remedy=remedy,
        )


def require_entries(count: float) -> None:
    """Refuse to list more entries than fit, at the size of a few index and value arrays each."""
    require(
        64.0 * count,
        f"A term that involves {count:,.0f} entries",
        "Restrict it to the observed entries, with gaugeopt.entries or a sparse mask.",
    )
