"""From a program's points and multipliers to the checker's evidence about the written model."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gaugeopt.certificates.duality import DualFunction, Shrunk
from gaugeopt.checker.claims import Claim, Measured
from gaugeopt.checker.written import Evidence, Written
from gaugeopt.gauges import extras
from gaugeopt.gauges.protocols import Search
from gaugeopt.kernels.products import matmul
from gaugeopt.operators.blocks import each
from gaugeopt.program.lowering import solution_of
from gaugeopt.program.pairing import is_paired
from gaugeopt.program.program import Point, Program
from gaugeopt.program.scales import Scales
from gaugeopt.program.smooth import Evaluation
from reductions import form
from reductions.arrays import Array
from reductions.losses.atomic import Atomic
from reductions.losses.norms import GroupNorms, Nuclear
from reductions.lowrank import LowRank
from reductions.reduction import Reduction

_REACH = 100.0
"""Multipliers are worth a check if they rule out points so many times the current one."""
_FAR = 1e30
"""This far along a ray, a model's constants are lost in the rounding of the point."""


def _product(gradient: Any, cost: Any, theta: float, block: Array) -> Array:
    image = theta * matmul(gradient, block)
    return np.asarray(image if cost is None else image + (1 - theta) * matmul(cost, block))


def claims_of(evaluation: Evaluation, shrunk: Shrunk) -> dict[int, Claim]:
    """Return what is proved of each block's polar."""
    program, found = evaluation.problem.program, {}
    columns = program.model.gauges, program.views, each(evaluation.gradient), shrunk.polars
    for gauge, block, G, polar in zip(*columns, strict=False):
        times = partial(_product, G, None if block.cost.ridge else block.cost.matrix, shrunk.theta)
        norm = gauge.norm if isinstance(gauge.norm, Nuclear) else None
        found[gauge.variable] = Claim(block.gauge.shape, times, polar, norm)
    return found


def measured_at(program: Program, point: Point) -> list[Measured]:
    """Return what is proved of each block's matrix norm."""
    return [
        Measured(block.written_value(atoms), float(atoms.s.sum()), gauge.norm)
        for gauge, block, atoms in zip(
            program.model.gauges, program.blocks, each(point.atoms), strict=False
        )
        if isinstance(gauge.norm, Nuclear)
    ]


def atoms_in_use(program: Program, point: Point) -> tuple[tuple[Array, Array], ...]:
    """Return the atoms and the weights of each atomic norm, the heaviest first."""
    found = []
    for gauge, atoms in zip(program.model.gauges, each(point.atoms), strict=False):
        if isinstance(gauge.norm, Atomic):
            order = np.argsort(-atoms.s)
            found.append(
                (atoms.vectors[order].reshape(-1, *gauge.norm.oracle.shape), atoms.s[order])
            )
    return tuple(found)


def dual_solution(reduction: Reduction, written: Written, solution: form.Solution) -> form.Solution:
    """Undo the rewritings, with every multiplier that the checker needs."""
    norms = frozenset(
        term.key
        for term in written.beside(written.owns)
        if isinstance(term.loss, Nuclear | GroupNorms) or term.loss.name == "l1"
    )
    return reduction.restored(replace(solution, reads_duals=reduction.reads_duals, wanted=norms))


def evidence_of(
    reduction: Reduction,
    written: Written,
    evaluation: Evaluation,
    shrunk: Shrunk,
    held: list[Array],
) -> tuple[Evidence, form.Solution]:
    """Return the evidence of shrunk multipliers, with those of what the gauges have ``held``.

    Also return the written solution that it comes from.
    """
    program, point = evaluation.problem.program, evaluation.point
    own = solution_of(program, point, evaluation.duals, held, shrunk.theta)
    found = dual_solution(reduction, written, replace(own, budget_dual=shrunk.price))
    claims = claims_of(evaluation, shrunk)
    return Evidence(found.values, found.duals, shrunk.price, claims, share=shrunk.theta), found


def idle_solution(program: Program, point: Point) -> form.Solution:
    """Return a point with multipliers of zero."""
    sums = [gauge.norm.sums for gauge in program.model.gauges]
    sizes = [len(own.totals) if own else 1 for own in sums] + [1]
    duals = [np.zeros(len(term.offset)) for term in program.terms]
    return solution_of(program, point, duals, list(map(np.zeros, sizes)), 0.0)


def separating(
    evaluation: Evaluation, scales: Scales, search: Search[Any]
) -> tuple[Evaluation, Shrunk, list[Array]] | None:
    """Return the arguments of `evidence_of`, if the multipliers seem to rule out every point."""
    program, point = scales.program, evaluation.point
    # An interior point grows with its multipliers, and says nothing of where a feasible one is.
    trust = float(not is_paired(evaluation))
    blocks, gradient = program.blocks, evaluation.problem.adjoint(evaluation.duals)[0]
    gradient, fixed, value = extras.with_multipliers(program.gauge, gradient, point.atoms)
    evaluation = replace(evaluation, gradient=gradient, fixed_duals=fixed, fixed_value=value)
    dual, pulls = DualFunction(evaluation, [0.0] * len(blocks)), np.abs(evaluation.free_gradient)
    excess = dual.unshrunk - _REACH * float(
        pulls @ np.maximum(trust * np.abs(point.free), scales.free_units)
    )
    if not excess > 0:
        return None
    polar = program.gauge.polar(gradient, point.atoms, replace(search, previous=None))
    is_open = np.array([block.size_limit == math.inf for block in blocks])
    sizes = np.where(
        is_open,
        _REACH * np.maximum(trust * point.sizes, scales.sizes),
        [b.size_limit for b in blocks],
    )
    estimates = np.maximum(np.atleast_1d(polar.estimates), 0.0)
    room = excess - dual.unshrunk + dual.along(1.0, estimates.tolist(), sizes).bound
    if not room > 0:
        return None
    target = estimates + room / 2 / len(blocks) / np.where(sizes > 0, sizes, 1.0)
    polars = np.atleast_1d(polar.prove(target if program.is_product else float(target[0]), True)[0])
    shrunk = dual.along(1.0, polars.tolist(), sizes)
    prices = np.maximum(
        polars - (0.0 if program.shares is None else shrunk.price * program.shares), 0.0
    )
    prices[is_open] = 0.0
    held = [
        own + price if own.size else np.array([price])
        for own, price in zip(fixed, prices, strict=True)
    ]
    return (
        evaluation,
        shrunk._replace(price=1.000001 * shrunk.price),
        [*held, np.array([shrunk.price])],
    )


def far_along(program: Program, directions: Program, ray: Point) -> form.Solution:
    """Return the point of a program that lies far along a point of its recession program."""
    atoms = dict(zip((g.variable for g in directions.model.gauges), each(ray.atoms), strict=False))
    origin = Point(program.gauge.start(np.random.default_rng(0)), _FAR * ray.free)
    found = idle_solution(program, origin)
    values = dict(found.values)
    for gauge, block in zip(program.model.gauges, program.blocks, strict=False):
        if (own := atoms.get(gauge.variable)) is not None:
            value = block.written_value(own)
            is_factored = isinstance(value, LowRank)
            values[gauge.variable] = (
                replace(value, s=_FAR * value.s) if is_factored else _FAR * value
            )
    return replace(found, values=values, reads_duals=False)
