"""The kernels that Numba compiles, each imported on first use, since most solves need none."""

import importlib
from typing import Any


class _Deferred:
    def __init__(self, name: str) -> None:
        self._name = f"{__package__}.{name}"

    def __getattr__(self, kernel: str) -> Any:
        setattr(self, kernel, found := getattr(importlib.import_module(self._name), kernel))
        return found


copies, pairs, perturbation, sweeps = map(_Deferred, ("copies", "pairs", "perturbation", "sweeps"))
