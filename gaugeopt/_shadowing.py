"""Importing this checks that the name ``reductions`` leads to our own package."""

import importlib.util
import sys
from pathlib import Path

_NAME = "reductions"


def _place() -> Path | None:
    """Return the file or folder that the name leads to, without running what is there."""
    if module := sys.modules.get(_NAME):
        file, folders = getattr(module, "__file__", None), getattr(module, "__path__", None)
    elif spec := importlib.util.find_spec(_NAME):
        file, folders = spec.origin, spec.submodule_search_locations
    else:
        return None
    place = next(iter(folders or ()), file)
    return Path(place) if place else None


def _check() -> None:
    place, ours = _place(), Path(__file__).parent.with_name(_NAME)
    if place is not None and place.resolve() != ours.resolve():
        raise ImportError(
            f"{place} shadows the package {_NAME!r}, which is part of gaugeopt: the two names "
            f"clash, and Python finds that one first. Rename it, for example to my_{place.name}, "
            "or move it into a package of your own.",
            name=_NAME,
            path=str(place),
        )


_check()
