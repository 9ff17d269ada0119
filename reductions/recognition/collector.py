"""What the rule for an atom may ask of the reader that calls it."""

from typing import Any, Protocol

from reductions.affine.expression import Affine
from reductions.affine.folding import Folder
from reductions.form import Term


class Collector(Protocol):
    """A sum of terms and a linear part, to which a rule adds."""

    folder: Folder
    terms: list[Term]

    @property
    def linear(self) -> Affine:
        """The linear part so far, with the constant."""

    def nested(self) -> "Collector":
        """Return an empty sum for a sub-expression of the same problem."""

    def new_variable(self, name: str, size: int) -> Affine:
        """Return a vector of unknowns that the user's problem does not have."""

    def atoms_in(self, expression: Affine) -> list[int]:
        """Return the leaves that are nonlinear atoms."""

    def add(self, expression: Affine, origin: Any) -> None:
        """Add a one-entry expression whose leaves are variables and convex atoms."""

    def add_weighted(self, expression: Affine, weights: Affine, origin: Any) -> None:
        """Add the sum of ``weights * expression``."""

    def add_term(self, term: Term, constant: float = 0.0) -> None:
        """Add a term whose argument must be affine, and a constant beside it."""
