"""The proofs that a written model has no solution."""

import math
from collections.abc import Mapping
from typing import Any

from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.steps import Expired
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import is_clear
from gaugeopt.checker.written import Evidence, Written
from reductions.arrays import Array


def _is_curved(written: Written) -> bool:
    return any(term.loss.symmetric_order for term in written.model.terms)


def is_feasible(constraints: Written, values: Mapping[int, Any], expired: Expired) -> bool:
    return upper_side(constraints, Evidence(values), math.inf, expired).is_proved


def farkas_certificate(
    constraints: Written, evidence: Evidence, expired: Expired
) -> dict[int, Array] | None:
    """Return exact multipliers that bound an objective of zero by a positive number, or None."""
    side = lower_side(constraints, evidence, 0.0, expired)
    is_proof = side.is_proved and is_clear(side.number, side.terms, _is_curved(constraints))
    return side.witness if is_proof else None


def is_ray(written: Written, values: Mapping[int, Any], expired: Expired) -> bool:
    """Test whether an exact direction near this one keeps the constraints and lowers the cost."""
    side = upper_side(written.rays(), Evidence(values), 0.0, expired)
    return side.is_proved and is_clear(-side.number, side.terms, _is_curved(written))
