"""From the two sides of an optimum to a status."""

import math
from dataclasses import dataclass

import numpy as np

from gaugeopt.checker.program import Side
from reductions.arrays import Array
from reductions.rounding import EXACT, FACTORED, RECOMPUTED

PROOFS = frozenset(("proof", "farkas", "ray"))
"""The kinds of evidence that certify a status."""
TIGHTER = 1e-2
"""A solve is much tighter than another if it reaches this share of its error."""
GROWTH = 3.0
"""Iterates that run away grow as a root of the accuracy, and so by more than this."""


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


def relative_gap(low: float, high: float, zero: float, near: float) -> float:
    """Return an interval's width over its magnitude, or over ``zero`` if it comes ``near`` that."""
    if not math.isfinite(width := high - low):
        return math.inf
    reaches_zero = low <= near and high >= -near
    return width / max(abs(low), abs(high), zero * reaches_zero) if width else 0.0


def zero_scale(least: float, most: float, terms: float) -> float:
    """Return what the gap of a zero optimum is relative to.

    It must resolve the ``most``, which the data suggest. But that counts only as far as the
    point's own ``terms`` bear it out, or up to the ``least``.
    """
    return min(max(least, terms), most)


def cancelled(terms: float, tol: float) -> float:
    """Return the least value that terms of this size resolve to the tolerance."""
    return RECOMPUTED / tol * terms


def judged(
    value: float,
    low: Side,
    high: Side,
    tol: float,
    zero: float = 0.0,
    constant: float = 0.0,
    rougher: Verdict | None = None,
    is_steady: bool = False,
    near: float = 0.0,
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
    near : float
        An optimum counts as zero up to this size.
    """
    ends = value, low.number, high.number
    gap = math.inf
    if all(map(math.isfinite, ends)):
        gap = max(relative_gap(min(ends) - k, max(ends) - k, zero, near) for k in (0.0, constant))
    evidence = "none"
    if gap <= tol and low.is_proved and high.is_proved:
        evidence = "proof"
    elif gap <= tol and low.is_proved and is_steady:
        evidence = "bound"
    elif gap <= tol and rougher and (low.is_proved or high.is_proved):
        # A miss is worth what the other side's solution makes it, so neither side may run away.
        room = tol * max(abs(value), zero)
        has_held = (
            high.size <= GROWTH * rougher.high.size and abs(value - rougher.value) <= 2 * room
        )
        is_priced = low.size <= GROWTH * rougher.low.size or (
            low.is_proved and high.doubt <= 0.1 * room
        )
        if (
            has_held
            and is_priced
            and all(
                own.is_proved or (own.miss <= TIGHTER * tol and own.wander() <= room)
                for own in (low, high)
            )
        ):
            evidence = "bound" if low.is_proved else "settled"
    bound = low.number if low.is_proved and low.number > -math.inf else None
    return Verdict(value, low, high, gap, evidence, bound)


def faint_worth(y: Array, constants: Array) -> float:
    """Return what a Farkas certificate owes to constants that may be zeros, rounded by the user."""
    sizes = np.abs(constants)
    is_faint = sizes <= FACTORED * (np.median(sizes[sizes > 0]) if sizes.any() else 0.0)
    return float(np.abs(y[is_faint]) @ sizes[is_faint])


def is_clear(gain: float, terms: float, is_curved: bool) -> bool:
    """Test whether a ray gains more than rounding could. On a PSD cone's face that is its root."""
    return gain > (math.sqrt(EXACT) if is_curved else EXACT) * terms
