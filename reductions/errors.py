"""The ways in which a problem is turned down."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from reductions.adapter.outcomes import SolverError

_QUOTE_LENGTH = 160


class UnsupportedProblem(SolverError):
    """The requested algorithm cannot solve this problem.

    Attributes
    ----------
    reason : str
        What stands in the way.
    expression : cvxpy.Expression or cvxpy.Constraint or None
        The part of the problem that does, when there is one.
    remedy : str or None
        A rewriting or an option that works.
    """

    def __init__(self, reason: str, expression: Any = None, remedy: str | None = None) -> None:
        super().__init__(reason)
        self.reason, self.expression, self.remedy = reason, expression, remedy

    def __str__(self) -> str:
        where = "" if self.expression is None else f", in {quote(self.expression)}"
        return f"{self.reason}{where}." + (f" {self.remedy}" if self.remedy else "")


@contextmanager
def without_advice_to_vectorise() -> Iterator[None]:
    """Hide CVXPY's complaint about a problem's many nodes, where the user did not write them."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*too many subexpressions")
        yield


def printable(name: str) -> str:
    """Escape the characters of a user's name that a terminal would act on."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)


def quote(node: Any, depth: int = 4) -> str:
    """Print an expression or constraint on one short line, with data shown by its shape."""
    name = type(node).__name__.removesuffix("Approx")
    if not node.args:
        if name != "Constant":
            return printable(node.name())
        return f"{node.value.item():g}" if node.size == 1 else f"<data {node.shape}>"
    if depth == 0:
        return "..."
    parts = [quote(arg, depth - 1) for arg in node.args[:3]] + ["..."] * (len(node.args) > 3)
    infix = {
        "AddExpression": " + ",
        "MulExpression": " @ ",
        "multiply": " * ",
        "DivExpression": " / ",
        "Equality": " == ",
        "Inequality": " <= ",
    }
    if name in infix:
        text = infix[name].join(parts).replace("+ -", "- ")
    elif name in ("NegExpression", "Promote"):
        text = "-" * (name == "NegExpression") + parts[0]
    else:
        text = f"{name}({', '.join(parts)})"
    return text if len(text) <= _QUOTE_LENGTH else text[:_QUOTE_LENGTH] + "..."


def not_finite(expression: Any) -> ValueError:
    """Return the error for NaN or infinity in data that the problem uses."""
    return ValueError(
        f"The data contain NaN or infinity, in {quote(expression)}. Missing values are allowed "
        "only where a zero mask or an index leaves them out, as in cp.multiply(seen, X - M)."
    )
