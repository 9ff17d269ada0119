"""What recognition needs of a problem that stands in for the user's."""

from collections.abc import Mapping
from typing import Any, Protocol


class Respelling(Protocol):
    """An equivalent ``problem``, and the way back from its solution, all by id."""

    problem: Any

    def values(self, found: Mapping[int, Any]) -> dict[int, Any]:
        """Return the values of the original's variables."""

    def duals(self, found: Mapping[int, Any]) -> dict[int, Any]:
        """Return the dual values of the original's constraints."""
