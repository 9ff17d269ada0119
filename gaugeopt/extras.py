"""Importing an optional dependency."""

import importlib
from types import ModuleType

_REQUIREMENTS = {
    "plots": "matplotlib",
    "sklearn": "scikit-learn",
    "dask": '"dask[dataframe,distributed]"',
    "pandas": "pandas",
}
"""What each extra holds. These commands work however gaugeopt itself was installed."""


def optional(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This part of gaugeopt needs {package}, from its [{extra}] extra. "
            f"Install it with: pip install {_REQUIREMENTS[extra]}"
        ) from error
