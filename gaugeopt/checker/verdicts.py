"""From the two sides of an optimum to a status."""

import math
from dataclasses import dataclass

from gaugeopt.checker.program import Side
from gaugeopt.checker.rounding import ALLOWED

PROOFS = frozenset(("proof", "farkas", "ray"))
"""The kinds of evidence that certify a status."""
TIGHTER = 1e-2
"""A solve is much tighter than another if it reaches this share of its error."""
_GROWTH = 3.0
"""Iterates that run away grow as a root of the accuracy, and so by more than this."""
_CANCELLED = 1e-12
"""An objective whose terms cancel to this share is zero. It leaves a solver four digits."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """The ``value`` at a solver's point, and where the optimum lies, all for a minimisation."""

    value: float
    low: Side
    high: Side
    gap: float
    evidence: str
    bound: float | None

    @property
    def is_optimal(self) -> bool:
        return self.evidence != "none"


def relative_gap(low: float, high: float, zero: float) -> float:
    """Return an interval's width over its magnitude, or over ``zero`` if it holds that."""
    if not math.isfinite(width := high - low):
        return math.inf
    return width / max(abs(low), abs(high), zero if low <= 0 <= high else 0.0) if width else 0.0


def judged(
    value: float,
    low: Side,
    high: Side,
    tol: float,
    zero: float = 0.0,
    constant: float = 0.0,
    rougher: Verdict | None = None,
    is_steady: bool = False,
) -> Verdict:
    """Decide whether a value is within the tolerance of the optimum.

    Parameters
    ----------
    zero : float
        What the gap is relative to, if the optimum may be zero.
    constant : float
        The objective's, which must not buy accuracy.
    rougher : Verdict, optional
        That of an earlier solve, if the present one is much tighter.
    is_steady : bool
        Whether the point and its multipliers kept their size while the violations fell far.
    """
    ends = value, low.number, high.number
    zero = max(zero, _CANCELLED / tol * min(low.terms, high.terms))
    gap = math.inf
    if all(map(math.isfinite, ends)):
        gap = max(relative_gap(min(ends) - k, max(ends) - k, zero) for k in (0.0, constant))
    evidence = "none"
    if gap <= tol and low.is_proved and high.is_proved:
        evidence = "proof"
    elif gap <= tol and low.is_proved and is_steady:
        evidence = "bound"
    elif gap <= tol and rougher:
        room = tol * max(abs(value), zero)
        sides = (low, rougher.low), (high, rougher.high)
        if abs(value - rougher.value) <= 2 * room and all(
            own[0].is_proved or _has_settled(own, other, room, tol)
            for own, other in (sides, sides[::-1])
        ):
            evidence = "bound" if low.is_proved else "settled"
    bound = low.number if low.is_proved and low.number > -math.inf else None
    return Verdict(value, low, high, gap, evidence, bound)


def _has_settled(own: tuple[Side, Side], other: tuple[Side, Side], room: float, tol: float) -> bool:
    """Test an unproved side. Its misses are worth what the other side's solution makes them.

    With nearly dependent features that solution is far from the solver's, which `wander` shows.
    """
    stays = [now.size <= _GROWTH * before.size for now, before in (own, other)]
    is_priced = stays[1] or own[0].doubt <= 0.1 * room
    return stays[0] and is_priced and own[0].miss <= TIGHTER * tol and own[0].wander() <= room


def is_clear(gain: float, terms: float, is_curved: bool) -> bool:
    """Test whether a ray gains more than rounding could. On a PSD cone's face that is its root."""
    return gain > (math.sqrt(ALLOWED) if is_curved else ALLOWED) * terms
