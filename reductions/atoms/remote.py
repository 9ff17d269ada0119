"""A smooth loss whose data this process never sees."""

from typing import Any

from reductions.adapter.atoms import ScalarConvexAtom


class remote_loss(ScalarConvexAtom):
    """The loss that a source computes, of a matrix and of any row and column effects.

    The source is the last argument. Reductions use only its ``value`` and ``name``.
    """

    def __init__(self, *arguments: Any) -> None:
        *expressions, self.source = arguments
        super().__init__(*expressions)

    def get_data(self) -> list[Any]:
        return [self.source]

    def numeric(self, values: list[Any]) -> float:
        return float(self.source.value(*values))
