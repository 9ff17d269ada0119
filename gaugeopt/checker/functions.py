"""Each loss of the normal form as a function and its conjugate, from their textbook formulas."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from gaugeopt.checker.domains import Domain, Limits, balls, by_entry, group_norms, slots, unpacked
from gaugeopt.checker.maps import Map
from gaugeopt.checker.program import Function
from gaugeopt.checker.rounding import ALLOWED, ratio
from reductions import form
from reductions.arrays import Array, Values
from reductions.curved import Curve, Maxima, PowerNorms
from reductions.lowrank import thin_svd
from reductions.spectral import LogDet, Peak

Norm = Callable[[Array], tuple[float, Array]]
"""Gives its value and a subgradient."""


def symmetric_order(loss: form.Loss) -> int:
    """Return the order of the matrices whose symmetric parts a loss reads, packed, or else zero."""
    if isinstance(loss, form.Semidefinite | LogDet):
        return loss.order
    return loss.shape[0] if isinstance(loss, Peak) and loss.is_signed else 0


@functools.singledispatch
def function_of(loss: Any) -> Function:
    raise NotImplementedError(f"The checker does not know the {loss.name} loss.")


def recession_of(loss: form.Loss) -> Function | None:
    """Return the slope far along a direction, which is the support of the conjugate's domain."""
    if isinstance(loss, form.Concave):
        slope = loss.weights * loss.profile.eta
        return _support(-slope, slope)
    if isinstance(loss, LogDet):
        return function_of(form.Semidefinite(loss.order))
    if isinstance(loss, Maxima):
        floors = np.where(np.isinf(loss.floors), loss.floors, 0.0)
        own = function_of(replace(loss, constants=0 * loss.constants, floors=floors))
        return replace(own, primal=_pinned(own.primal, loss.squares[loss.labels] > 0))
    own = function_of(loss)
    if isinstance(loss, form.Epigraphs):
        is_squared = np.append(loss.squares[loss.labels] > 0, np.zeros(loss.count, bool))
        return replace(own, primal=_pinned(own.primal, is_squared))
    if own.dual.is_box:
        return _support(own.dual.lower, own.dual.upper)
    return None if isinstance(loss, form.Softmax) else own


def _pinned(domain: Domain, marks: Array) -> Domain:
    return replace(domain, lower=np.where(marks, 0.0, -np.inf), upper=np.where(marks, 0.0, np.inf))


def _support(lower: Values, upper: Values) -> Function:
    return function_of(form.Piecewise("", math.inf, lower, upper))


@function_of.register
def _(f: form.Piecewise) -> Function:
    k, is_straight = f.curvature, np.isinf(f.curvature)
    least, most = (np.where(is_straight & np.isinf(end), 0.0, end) for end in (f.lower, f.upper))
    primal = Domain(
        np.where(is_straight & np.isinf(f.lower), 0.0, -np.inf)[()],
        np.where(is_straight & np.isinf(f.upper), 0.0, np.inf)[()],
    )

    def conjugate(y: Array) -> float:
        return float(y @ (y / k) if np.ndim(k) else y @ y / k) / 2

    def value(r: Array) -> float:
        if np.isinf(least).all() and np.isinf(most).all():
            return float(r @ (k * r) if np.ndim(k) else r @ r * k) / 2
        y = np.clip(np.where(r == 0, 0.0, k * r) if np.any(is_straight) else k * r, least, most)
        return float(y @ r) - conjugate(y)

    return Function(primal, Domain(f.lower, f.upper), value, conjugate)


@function_of.register
def _(f: form.Logistic) -> Function:
    w = f.weights
    return Function(
        dual=Domain(0.0, w),
        value=lambda r: float(np.sum(w * np.logaddexp(0, r))),
        conjugate=lambda y: float(np.sum(xlogy(y, y / w) + xlogy(w - y, 1 - y / w))),
    )


@function_of.register
def _(f: form.Softmax) -> Function:
    def totals(y: Array) -> Limits:
        slopes = by_entry(np.arange(len(y)) // f.width, np.ones(len(y)), len(f.weights))
        return Limits(y.reshape(-1, f.width).sum(axis=1) - f.weights, slopes, True)

    return Function(
        dual=Domain(0.0, limits=totals),
        value=lambda r: float(f.weights @ logsumexp(r.reshape(-1, f.width), axis=1)),
        conjugate=lambda y: float(np.sum(xlogy(y, y / np.repeat(f.weights, f.width)))),
    )


@function_of.register
def _(f: Curve) -> Function:
    w, p, s = f.weights, f.exponent, f.slopes

    def power(part: Callable[[Array], Array]) -> tuple[Any, Any]:
        return (
            lambda r: w * part(r) ** p,
            lambda u: (p - 1) * w * (part(u) / (p * w)) ** (p / (p - 1)),
        )

    hinged = power(lambda z: np.maximum(z, 0.0))
    phi, star, dual = {
        "exp": (lambda r: w * np.exp(r), lambda u: xlogy(u, u / w) - u, Domain(s)),
        "log": (lambda r: -xlogy(w, r), lambda u: xlogy(w, w) - xlogy(w, -u) - w, Domain(upper=s)),
        "entropy": (lambda r: w * xlogy(r, r), lambda u: w * np.exp(u / w - 1), Domain()),
        "power": (*power(np.abs), Domain()),
        "hinged power": (*hinged, Domain(s)),
        "confined power": (*hinged, Domain()),
    }[f.name]
    return Function(
        Domain(0.0) if f.is_constraint else Domain(),
        dual,
        lambda r: f.level + float(np.sum(phi(r) + s * r)),
        lambda y: float(np.sum(star(y - s))) - f.level,
    )


def _sum_of_norms(labels: Array, weights: Array, p: float) -> Callable[[Array], float]:
    return lambda z: float(weights @ group_norms(z, labels, len(weights), p)[0])


@function_of.register
def _(f: PowerNorms) -> Function:
    p, q = f.exponent, f.exponent / (f.exponent - 1)
    if f.is_constraint:
        return Function(balls(f.labels, f.sizes, p), conjugate=_sum_of_norms(f.labels, f.sizes, q))
    return Function(dual=balls(f.labels, f.sizes, q), value=_sum_of_norms(f.labels, f.sizes, p))


@function_of.register
def _(f: form.Balls) -> Function:
    return function_of(PowerNorms(f.labels, f.radii, 2.0, True))


def penalty(h: form.Penalty, size: float) -> float:
    return h.slope * size + (h.coefficient * size**h.exponent if h.coefficient else 0.0)


def penalty_conjugate(h: form.Penalty, polar: float) -> float:
    """Return the most that ``polar * t - h(t)`` can be, for t from zero to the radius."""
    if (excess := polar - h.slope) <= ALLOWED * h.slope:
        return 0.0
    best = h.radius if excess < math.inf else math.inf
    if h.coefficient:
        best = min(
            best, float(np.float64(excess / (h.coefficient * h.exponent)) ** (1 / (h.exponent - 1)))
        )
    return best if best == math.inf else polar * best - penalty(h, best)


def ball(norm: Norm, radius: float) -> Domain:
    def limits(z: Array) -> Limits:
        size, slopes = norm(z)
        return Limits(np.array([size - radius]), by_entry(np.zeros(len(z), int), slopes, 1))

    return Domain() if radius == math.inf else Domain(limits=limits) if radius else Domain(0.0, 0.0)


def gauge_of(f: form.GroupNorms | form.Nuclear) -> Norm:
    if isinstance(f, form.Nuclear):
        return functools.partial(_singular, f.shape, False)

    def norm(r: Array) -> tuple[float, Array]:
        norms, slopes = group_norms(r, f.labels, len(f.weights))
        return float(f.weights @ norms), slopes * f.weights[f.labels]

    return norm


def group_polar(f: form.GroupNorms, y: Array) -> float:
    return float((group_norms(y, f.labels, len(f.weights))[0] / f.weights).max())


@function_of.register
def _(f: form.GroupNorms) -> Function:
    h, norm = f.penalty, gauge_of(f)
    own = Function(ball(norm, h.radius), value=lambda r: penalty(h, norm(r)[0]))
    if h.is_linear:
        return replace(own, dual=balls(f.labels, h.slope * f.weights))
    return replace(own, conjugate=lambda y: penalty_conjugate(h, group_polar(f, y)))


def singular_values(z: Array, shape: tuple[int, int]) -> Array:
    return np.asarray(np.linalg.svd(z.reshape(shape), compute_uv=False))


def _singular(shape: tuple[int, int], is_top: bool, z: Array) -> tuple[float, Array]:
    """Return the largest singular value or the sum of all, with a subgradient."""
    U, s, Vt = thin_svd(z.reshape(shape))
    count = 1 if is_top else np.count_nonzero(s > max(shape) * ALLOWED * s[0])
    return float(s[0] if is_top else s.sum()), (U[:, :count] @ Vt[:count]).ravel()


@function_of.register
def _(f: form.Nuclear) -> Function:
    h, shape = f.penalty, f.shape
    own = Function(
        ball(gauge_of(f), h.radius), value=lambda r: penalty(h, singular_values(r, shape).sum())
    )
    if h.is_linear:
        return replace(own, dual=ball(functools.partial(_singular, shape, True), h.slope))
    return replace(own, conjugate=lambda y: penalty_conjugate(h, singular_values(y, shape)[0]))


@function_of.register
def _(f: Peak) -> Function:
    if f.is_constraint:
        primal = ball(functools.partial(_singular, f.shape, True), f.radius)
        return Function(primal, conjugate=lambda y: f.radius * singular_values(y, f.shape).sum())
    if not f.is_signed:
        dual = ball(functools.partial(_singular, f.shape, False), f.weight)
        return Function(dual=dual, value=lambda r: f.weight * singular_values(r, f.shape)[0])
    order = f.shape[0]

    def trace(y: Array) -> Limits:
        cols, ones = slots(order).diagonal(), np.ones(order)
        slopes = Map(np.zeros(order, int), cols, ones, (1, len(y)))
        return Limits(slopes @ y - f.weight, slopes, True)

    dual = Domain(limits=trace, order=order)
    return Function(
        dual=dual, value=lambda r: f.weight * np.linalg.eigvalsh(unpacked(r, order))[0, -1]
    )


@function_of.register
def _(f: form.Semidefinite) -> Function:
    return Function(Domain(order=f.order), Domain(order=f.order).negated())


@function_of.register
def _(f: LogDet) -> Function:
    def value(r: Array) -> float:
        try:
            roots = np.linalg.cholesky(unpacked(r, f.order)[0]).diagonal()
        except np.linalg.LinAlgError:
            return math.inf
        return -2 * f.weight * float(np.log(roots).sum())

    cone = function_of(form.Semidefinite(f.order))
    return replace(cone, value=value, conjugate=lambda y: value(-y / f.weight) - f.weight * f.order)


@function_of.register
def _(f: form.NuclearEpigraph) -> Function:
    def cone(is_dual: bool) -> Domain:
        def limits(z: Array) -> Limits:
            size, slopes = _singular(f.shape, is_dual, z[:-1])
            return Limits(
                np.array([size - z[-1]]), by_entry(np.zeros(len(z), int), np.append(slopes, -1), 1)
            )

        return Domain(np.append(np.full(math.prod(f.shape), -np.inf), 0.0), limits=limits)

    return Function(cone(False), cone(True).negated())


@function_of.register
def _(f: form.Epigraphs) -> Function:
    groups, body = len(f.owners), len(f.labels)
    floors = np.append(np.full(body, -np.inf), np.zeros(f.count))

    def sums(r: Array) -> Limits:
        norms, slopes = group_norms(r[:body], f.labels, groups)
        totals = np.bincount(f.owners, f.slopes * norms + f.squares * norms**2, f.count)
        slopes = np.append(slopes * (f.slopes + 2 * f.squares * norms)[f.labels], -np.ones(f.count))
        return Limits(
            totals - r[body:],
            by_entry(np.append(f.owners[f.labels], np.arange(f.count)), slopes, f.count),
        )

    def excess(y: Array) -> tuple[Array, Array]:
        norms, slopes = group_norms(y[:body], f.labels, groups)
        return norms + f.slopes * y[body + f.owners], slopes

    def prices(y: Array) -> Limits:
        (over, slopes), is_plain = excess(y), f.squares == 0
        rows, cols = (
            np.append(f.labels, np.arange(groups)),
            np.append(np.arange(body), body + f.owners),
        )
        return Limits(
            over * is_plain,
            Map(rows, cols, np.append(slopes, f.slopes) * is_plain[rows], (groups, len(y))),
        )

    def conjugate(y: Array) -> float:
        over = np.maximum(excess(y)[0], 0.0) * (f.squares > 0)
        return _quotients(over**2, -4 * f.squares * y[body + f.owners])

    return Function(
        Domain(floors, limits=sums), Domain(upper=-floors, limits=prices), conjugate=conjugate
    )


def _quotients(tops: Array, bottoms: Array) -> float:
    return math.inf if (tops[bottoms == 0] > 0).any() else float(ratio(tops, bottoms).sum())


@function_of.register
def _(f: Maxima) -> Function:
    """A dual point shares each maximum's weight among its sums and its floor."""
    groups, count, contests = len(f.owners), len(f.contests), len(f.weights)
    line_rows = np.flatnonzero(f.is_line[f.labels])
    line_of = np.full(count, -1)
    line_of[f.owners[f.labels[line_rows]]] = line_rows
    is_norm = ~f.is_line & (f.squares == 0)

    def value(r: Array) -> float:
        norms = group_norms(r, f.labels, groups)[0]
        parts = np.where(is_norm, norms, f.squares * norms**2)
        parts[f.labels[line_rows]] = r[line_rows]
        peaks = f.floors.copy()
        np.maximum.at(peaks, f.contests, f.constants + np.bincount(f.owners, parts, count))
        return float(f.weights @ peaks)

    def shares(y: Array) -> tuple[Array, Array, Array]:
        """Return each sum's share: its line's multiplier, or else the largest of its groups'."""
        norms, slopes = group_norms(y, f.labels, groups)
        np.maximum.at(largest := np.zeros(count), f.owners, norms)
        return np.where(line_of >= 0, y[line_of], largest), norms, slopes

    def limits(y: Array) -> Limits:
        own, norms, slopes = shares(y)
        lines, index = line_of[f.owners], np.arange(len(y))
        is_under, is_top = is_norm & (lines >= 0), (lines < 0) & (norms == own[f.owners])
        slopes[line_rows], under = 1.0, np.flatnonzero(is_under)
        rows = np.concatenate(
            [
                np.where(is_under, contests + np.arange(groups), f.contests[f.owners])[f.labels],
                contests + under,
            ]
        )
        values = np.append(slopes * (is_under | is_top | f.is_line)[f.labels], -np.ones(len(under)))
        excess = np.append(
            np.bincount(f.contests, own, contests) - f.weights, (norms - own[f.owners]) * is_under
        )
        gradients = Map(rows, np.append(index, lines[under]), values, (len(excess), len(y)))
        return Limits(excess, gradients, np.append(np.isinf(f.floors), np.zeros(groups, bool)))

    def conjugate(y: Array) -> float:
        own, norms, _ = shares(y)
        left = f.weights - np.bincount(f.contests, own, contests)
        squares = _quotients(norms**2 * (f.squares > 0), 4 * f.squares * own[f.owners])
        return squares - float(
            own @ f.constants + left @ np.where(np.isinf(f.floors), 0.0, f.floors)
        )

    dual = Domain(np.where(f.is_line[f.labels], 0.0, -np.inf), limits=limits)
    return Function(dual=dual, value=value, conjugate=conjugate)
