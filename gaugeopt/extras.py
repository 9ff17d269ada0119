"""Importing an optional dependency."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    """Import a module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This part of gaugeopt needs {module}. In the checkout, run: pip install ".[{extra}]"'
        ) from error
