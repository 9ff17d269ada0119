"""A smooth loss whose data this process never sees."""

from typing import Any

from reductions.atoms.scalar import ScalarConvexAtom


class remote_loss(ScalarConvexAtom):
    """The loss that ``source`` computes. Reductions use only its ``value(X)`` and ``name``."""

    def __init__(self, X: Any, source: Any) -> None:
        self.source = source
        super().__init__(X)

    def get_data(self) -> list[Any]:
        return [self.source]

    def numeric(self, values: list[Any]) -> float:
        return float(self.source.value(values[0]))
