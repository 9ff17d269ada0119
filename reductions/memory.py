"""Refusing a step that cannot fit, before it allocates."""

import sys
from collections.abc import Iterator

import psutil

from reductions import cgroups
from reductions.errors import UnsupportedProblem

_ALWAYS_FITS = 2e8
"""Bytes below which only the process's own limits count."""
_ASSUMED_BYTES = 16e9
"""The size assumed of a machine that does not report one, as where /proc is hidden."""


def _physical_bytes() -> float:
    try:
        return float(psutil.virtual_memory().total)
    except (OSError, psutil.Error):
        return _ASSUMED_BYTES


def _used_bytes(measure: str) -> int:
    """Return one of the process's sizes, where the system reports it."""
    try:
        return int(getattr(psutil.Process().memory_info(), measure, 0))
    except (OSError, psutil.Error):
        return 0


def _room_under_rlimits() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    for kind, measure in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        limit = resource.getrlimit(kind)[0]
        if limit > 0 and limit != resource.RLIM_INFINITY:
            yield max(limit - _used_bytes(measure), 0)


def available_bytes() -> float:
    """Return the least of the physical memory, the containers' limits and the room under ours."""
    return float(min([_physical_bytes(), *cgroups.memory_limits(), *_room_under_rlimits()]))


def is_addressable(size: float) -> bool:
    """Test whether the process's own limits leave room for ``size`` bytes."""
    return all(size < room for room in _room_under_rlimits())


def fits(size: float) -> bool:
    """Test whether ``size`` bytes can be allocated."""
    return is_addressable(size) if size < _ALWAYS_FITS else size < available_bytes()


def refusal(size: float, purpose: str, remedy: str | None = None) -> UnsupportedProblem:
    have = available_bytes()
    reason = f"{purpose} needs about {size / 1e9:,.1f} GB, and {have / 1e9:,.1f} GB are available"
    return UnsupportedProblem(reason, remedy=remedy)


def require(size: float, purpose: str, remedy: str | None = None) -> None:
    """Raise `UnsupportedProblem` unless ``size`` bytes can be allocated."""
    if not fits(size):
        raise refusal(size, purpose, remedy)


def require_entries(count: float) -> None:
    """Refuse to list more entries than fit, at the size of a few index and value arrays each."""
    require(
        64.0 * count,
        f"A term that involves {count:,.0f} entries",
        "Restrict it to the observed entries, with gaugeopt.entries or a sparse mask.",
    )
