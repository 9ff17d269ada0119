"""The proofs that a written model has no solution."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gaugeopt.checker.bounds import lower_side
from gaugeopt.checker.steps import Expired
from gaugeopt.checker.values import upper_side
from gaugeopt.checker.verdicts import faint_worth, is_clear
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
    if not (side.is_proved and side.number > 0):
        return None
    listed = [term for term in constraints.model.terms if term.key in side.witness]
    y = np.concatenate([np.zeros(0), *(side.witness[term.key] for term in listed)])
    constants = np.concatenate([np.zeros(0), *(term.argument.to_array() for term in listed)])
    gain = side.number - faint_worth(y, constants)
    return side.witness if is_clear(gain, side.terms, _is_curved(constraints)) else None


def is_ray(written: Written, values: Mapping[int, Any], expired: Expired) -> bool:
    """Test whether an exact direction near this one keeps the constraints and lowers the cost."""
    side = upper_side(written.rays(), Evidence(values), 0.0, expired)
    return side.is_proved and is_clear(-side.number, side.terms, _is_curved(written))
