"""One rule for each convex CVXPY atom: from its arguments and weights to terms."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special

from reductions.adapter.nodes import SCALED_HUBERS, Huber, MatrixFrac, Pnorm, Power, QuadForm
from reductions.affine import algebra
from reductions.affine.effects import spread
from reductions.affine.expression import Affine
from reductions.affine.pieces import Block, matrix_shape
from reductions.affine.rules import reduced_axes
from reductions.arrays import Array, Values, all_finite
from reductions.atoms.atomic import atomic_norm
from reductions.atoms.multiview import multiview_norm
from reductions.atoms.remote import remote_loss
from reductions.atoms.robust import RobustLoss
from reductions.errors import UnsupportedProblem, not_finite
from reductions.form import Term
from reductions.losses.atomic import Atomic
from reductions.losses.base import Loss, Penalty
from reductions.losses.entrywise import Concave, Logistic, Piecewise
from reductions.losses.largest import Largest, Sorted
from reductions.losses.maxima import Softmax
from reductions.losses.norms import GroupNorms, Nuclear, PowerNorms
from reductions.losses.remote import Remote
from reductions.recognition import curves, spectral
from reductions.recognition.collector import Collector
from reductions.recognition.maxima import maxima
from reductions.recognition.norms import single_norm
from reductions.recognition.quadratic import diagonal_of, square_root
from reductions.recognition.rows import (
    above_a_floor,
    divisor_of,
    grouped_rows,
    require_nonnegative,
    scalar_value,
    weighted_rows,
)
from reductions.recognition.slips import remedy_for

Rule = Callable[[Collector, Any, list[Affine], Affine], None]


def _entrywise(
    reader: Collector,
    atom: Any,
    argument: Affine,
    weights: Affine,
    function: Callable[[Array], Array],
    loss: Callable[[Values], Loss],
) -> None:
    rows, kept, remainder = weighted_rows(argument, weights, function)
    require_nonnegative(kept, atom)
    reader.add_term(Term(loss(kept), rows, atom), remainder)


def _spread(weights: Affine, atom: Any) -> Affine:
    """Give each entry of an axis atom's argument the weight of the output that it goes into."""
    shape, axes = atom.args[0].shape, reduced_axes(atom)
    kept = tuple(1 if axes is None or axis in axes else n for axis, n in enumerate(shape))
    return algebra.broadcast(weights.reshaped(kept), shape)


def _inner_atom(reader: Collector, argument: Affine) -> tuple[Any, float]:
    """Return (atom, c) if the argument is c times one atom, entry for entry, or else (None, 0)."""
    argument = algebra.consolidated(argument)
    if len(argument.linear) == 1 and argument.offset.uniform() == 0:
        (piece,) = argument.linear
        if isinstance(piece, Block) and piece.source.is_bare and piece.source.size == argument.size:
            in_order = not piece.transposed or 1 in piece.grid
            if in_order and piece.source.leaf in reader.folder.atoms:
                return reader.folder.atoms[piece.source.leaf], piece.scale
    return None, 0.0


def _is_euclidean(atom: Any) -> bool:
    return isinstance(atom, Pnorm) and atom.p == 2


def _squares(reader: Collector, atom: Any, argument: Affine, weights: Affine) -> None:
    if not reader.atoms_in(argument):
        for rows, own in above_a_floor(argument, weights):
            _entrywise(reader, atom, rows, own, np.square, lambda w: Piecewise("squares", 2 * w))
        return
    inner, scale = _inner_atom(reader, argument)
    if isinstance(inner, cp.abs) or _is_euclidean(inner):
        weights = weights.scaled(scale**2).reshaped(inner.shape)
        weights = _spread(weights, inner) if _is_euclidean(inner) else weights
        _squares(reader, atom, reader.folder.fold(inner.args[0]), weights)
    elif isinstance(inner, cp.maximum | cp.minimum) and (part := _positive_part(reader, inner)):
        _entrywise(
            reader,
            atom,
            part,
            weights.scaled(scale**2).reshaped(inner.shape),
            lambda r: np.maximum(r, 0) ** 2,
            lambda w: Piecewise("squared hinge", 2 * w, 0.0),
        )
    elif isinstance(inner, cp.norm_inf) or (
        isinstance(inner, cp.max) and inner.args[0].is_nonneg()
    ):
        peaks = reader.folder.fold(cp.max(cp.square(inner.args[0]), inner.axis))
        reader.add_weighted(peaks.reshaped(weights.shape), weights.scaled(scale**2), atom)
    else:
        _power_of_norm(reader, atom, argument, weights, 2.0)


def _positive_part(reader: Collector, atom: Any) -> Affine | None:
    """Return r if ``atom`` is plus or minus max(r, 0)."""
    args = [algebra.broadcast(reader.folder.fold(arg), atom.shape) for arg in atom.args]
    others = [arg for arg in args if arg.uniform() != 0]
    if len(others) != 1 or len(args) == 1 or reader.atoms_in(others[0]):
        return None
    return others[0].scaled(1.0 if isinstance(atom, cp.maximum) else -1.0)


def _power_of_norm(
    reader: Collector, atom: Any, argument: Affine, weights: Affine, exponent: float
) -> None:
    if argument.size == 1 and exponent > 1:
        inner = reader.nested()
        inner.add(argument, atom)
        term = single_norm(inner.terms)
        if term and inner.linear.uniform() == 0 and isinstance(term.loss, GroupNorms | Nuclear):
            weight, penalty = weights.to_array().item(), term.loss.penalty
            require_nonnegative(weight, atom)
            if penalty.is_linear:
                power = Penalty(coefficient=weight * penalty.slope**exponent, exponent=exponent)
                reader.add_term(Term(replace(term.loss, penalty=power), term.argument, atom))
                return
    raise UnsupportedProblem(
        "This power is not recognised",
        atom,
        "A power above 1 may be of an affine expression, its absolute value, its positive part, "
        "or one nuclear, l1 or Euclidean norm. A p-norm may have the power p, and a maximum of "
        "sizes the power 2.",
    )


def _power(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    exponent = scalar_value(atom.p)
    if exponent == 1:
        reader.add_weighted(args[0], weights, atom)
    elif exponent == 2:
        _squares(reader, atom, args[0], weights)
    elif exponent > 1 and not reader.atoms_in(args[0]):
        if np.log2(exponent) % 1:
            curves.confined_power(reader, atom, args, weights)
        else:
            curves.power(reader, atom, args[0], weights, "power", exponent)
    elif exponent < 1 or not _entrywise_power(reader, atom, args[0], weights, exponent):
        _power_of_norm(reader, atom, args[0], weights, exponent)


def _entrywise_power(
    reader: Collector, atom: Any, argument: Affine, weights: Affine, exponent: float
) -> bool:
    """Read a power of absolute values or of hinges, or the p-th power of p-norms."""
    inner, scale = _inner_atom(reader, argument)
    is_norm = isinstance(inner, Pnorm) and float(inner.p) == exponent
    if isinstance(inner, cp.abs) or is_norm:
        name, rows = "power", reader.folder.fold(inner.args[0])
    elif isinstance(inner, cp.maximum | cp.minimum) and (part := _positive_part(reader, inner)):
        name, rows = "hinged power", part
    else:
        return False
    if reader.atoms_in(rows):
        return False
    weights = weights.scaled(abs(scale) ** exponent).reshaped(inner.shape)
    curves.power(
        reader, atom, rows, _spread(weights, inner) if is_norm else weights, name, exponent
    )
    return True


def _quad_over_lin(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    _squares(reader, atom, args[0], _spread(weights.scaled(1 / divisor_of(atom)), atom))


def _quad_form(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    if args[1].linear:
        raise UnsupportedProblem("The matrix of a quadratic form must be constant", atom)
    if not args[1].is_finite():
        raise not_finite(atom)
    column = args[0].reshaped((args[0].size, 1))
    matrix = weights.to_array().item() * args[1].reshaped((column.size,) * 2).to_matrix()
    if (diagonal := diagonal_of(matrix)) is not None and (diagonal >= 0).all():
        _squares(reader, atom, column, Affine.of_constant(diagonal[:, None]))
    elif (root := square_root(matrix)) is None:
        raise UnsupportedProblem("This quadratic form is not convex", atom)
    elif root.shape[0]:
        rows = algebra.left_multiplied(root, column)
        _squares(reader, atom, rows, algebra.filled(1.0, rows.shape))


def _huber(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """With a scale t, the function is huber(x, M t) / t."""
    scale = divisor_of(atom) if len(args) > 1 else 1.0
    width = scalar_value(atom.M) * scale
    if not np.isfinite(width):
        raise not_finite(atom)
    if width:
        _entrywise(
            reader,
            atom,
            algebra.broadcast(args[0], weights.shape),
            weights.scaled(1 / scale),
            lambda r: 2 * scipy.special.huber(width, r),
            lambda w: Piecewise("huber", 2 * w, -2 * w * width, 2 * w * width),
        )


def _logistic(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    _entrywise(reader, atom, args[0], weights, lambda r: np.logaddexp(0, r), Logistic)


def _robust(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    profile, argument = atom.profile, args[0]
    inner, scale = _inner_atom(reader, argument)
    if isinstance(inner, cp.abs):
        argument = reader.folder.fold(inner.args[0]).scaled(scale).reshaped(argument.shape)
    _entrywise(
        reader,
        atom,
        argument,
        weights,
        lambda r: profile.at(np.abs(r))[0],
        lambda w: Concave(profile, w),
    )


def _runs(atom: Any, argument: Affine, weights: Affine) -> tuple[Affine, Array]:
    """Return a matrix with a row for each entry of an axis atom that has a weight, and those."""
    if (axes := reduced_axes(atom)) is not None:
        others = (axis for axis in range(len(argument.shape)) if axis not in axes)
        argument = argument.transposed((*others, *axes))
    width, (runs, kept) = argument.size // atom.size, weights.nonzeros()
    require_nonnegative(kept, atom)
    if len(runs) < atom.size:
        positions = (runs[:, None] * width + np.arange(width)).ravel()
        argument = argument.select(positions.shape, positions)
    return argument.reshaped((len(runs), width)), kept


def _log_sum_exp(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    scores, kept = _runs(atom, args[0], weights)
    reader.add_term(Term(Softmax(kept, scores.shape[1]), scores.flattened(), atom))


def _largest(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """The largest of |r| are those of r and -r, and the largest of pos(r) those of r and zero."""
    (inner, scale), choices = _inner_atom(reader, args[0]), [args[0]]
    if isinstance(inner, cp.abs):
        choices = [reader.folder.fold(inner.args[0]).scaled(sign * scale) for sign in (1, -1)]
    elif isinstance(inner, cp.maximum | cp.minimum) and (part := _positive_part(reader, inner)):
        choices = [part.scaled(abs(scale)), Affine(part.shape)]
    found = [_runs(atom, own.reshaped(args[0].shape), weights) for own in choices]
    (count, width), kept = found[0][0].shape, found[0][1]
    rows = algebra.concatenated([runs.flattened() for runs, _ in found])
    rows = rows.reshaped((len(found), count, width)).transposed((1, 0, 2)).flattened()
    loss = Largest(kept, len(found) * width, min(float(atom.k), width))
    reader.add_term(Term(loss, rows, atom))


def _sorted(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    inner, scale = _inner_atom(reader, args[0])
    given = scale * weights.to_array().item() * args[1].to_array().ravel()
    if not all_finite(given):
        raise not_finite(atom)
    if not isinstance(inner, cp.abs) or given.min() < 0:
        raise UnsupportedProblem(
            "dotsort is recognised for absolute values, with no negative weight", atom
        )
    rows = reader.folder.fold(inner.args[0]).flattened()
    falling = np.append(np.sort(given)[::-1], np.zeros(rows.size - len(given)))
    if falling[0]:
        reader.add_term(Term(Sorted(falling), rows, atom))


def _absolute(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    if reader.atoms_in(args[0]) and atom.args[0].is_nonneg():
        reader.add_weighted(args[0], weights, atom)
    else:
        loss = lambda w: Piecewise("l1", lower=-w, upper=w)  # noqa: E731
        _entrywise(reader, atom, args[0], weights, np.abs, loss)


def _norm1(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    _absolute(reader, atom, args, _spread(weights, atom))


def _maximum(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    """Read max(a, b) as b + max(a - b, 0), and min(a, b) as -max(-a, -b)."""
    if len(args) != 2 or any(map(reader.atoms_in, args)):
        maxima(reader, atom, args, weights)
        return
    if isinstance(atom, cp.minimum):
        args, weights = [arg.scaled(-1.0) for arg in args], weights.scaled(-1.0)
    first, second = args if args[0].linear else args[::-1]
    _entrywise(
        reader,
        atom,
        algebra.consolidated(first - second),
        weights,
        lambda r: np.maximum(r, 0),
        lambda w: Piecewise("hinge", lower=0.0, upper=w),
    )
    reader.add_weighted(second, weights, atom)


def _pnorm(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    if atom.p <= 1:
        raise UnsupportedProblem("A p-norm is recognised for p of at least 1", atom)
    argument, axes = args[0], reduced_axes(atom)
    inner, scale = _inner_atom(reader, argument)
    if isinstance(inner, cp.abs):
        argument = reader.folder.fold(inner.args[0]).scaled(scale).reshaped(argument.shape)
    elif atom.size == 1 and isinstance(inner, Pnorm) and inner.p == atom.p:
        argument, axes = reader.folder.fold(inner.args[0]).scaled(scale), None
    groups, kept = weights.nonzeros()
    require_nonnegative(kept, atom)
    if len(groups):
        rows, labels, used = grouped_rows(argument, axes, groups)
        loss: Loss = GroupNorms(labels, kept[used], Penalty(1.0))
        loss = loss if atom.p == 2 else PowerNorms(labels, kept[used], float(atom.p))
        reader.add_term(Term(loss, rows, atom))


def _nuclear(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    weight = weights.to_array().item()
    require_nonnegative(weight, atom)
    views = atom.views if isinstance(atom, multiview_norm) else None
    if views and (reason := views.obstacle()):
        raise UnsupportedProblem(reason, atom, "Stack some of the views into one.")
    loss = Nuclear(matrix_shape(args[0].shape), Penalty(weight), views)
    if isinstance(atom, atomic_norm):
        loss = Atomic(loss.shape, loss.penalty, oracle=atom.oracle)
    reader.add_term(Term(loss, args[0].flattened(), atom))


def _remote(reader: Collector, atom: Any, args: list[Affine], weights: Affine) -> None:
    weight = weights.to_array().item()
    require_nonnegative(weight, atom)
    matrix, constants = args[0], None
    for axis, effects in enumerate(args[1:]):
        if (whole := spread(effects, axis, matrix_shape(matrix.shape))) is None:
            raise UnsupportedProblem("The effects in a distributed loss must read vectors", atom)
        matrix += whole
    if len(args) > 1:
        constants = args[1].to_array().ravel(), args[2].to_array().ravel()
        if not all(map(all_finite, constants)):
            raise ValueError("The effects in a distributed loss hold NaN or infinity.")
    reader.add_term(Term(Remote(atom.source, weight, constants), matrix.flattened(), atom))


_RULES: dict[type, Rule] = {
    Power: _power,
    cp.quad_over_lin: _quad_over_lin,
    QuadForm: _quad_form,
    **dict.fromkeys((Huber, *SCALED_HUBERS), _huber),
    cp.logistic: _logistic,
    RobustLoss: _robust,
    cp.log_sum_exp: _log_sum_exp,
    cp.sum_largest: _largest,
    cp.dotsort: _sorted,
    cp.abs: _absolute,
    cp.norm1: _norm1,
    cp.maximum: _maximum,
    cp.minimum: _maximum,
    **dict.fromkeys((cp.max, cp.min, cp.norm_inf), maxima),
    cp.exp: curves.exponential,
    cp.log: curves.logarithm,
    cp.entr: curves.entropy,
    cp.kl_div: curves.divergence,
    cp.rel_entr: curves.divergence,
    Pnorm: _pnorm,
    **dict.fromkeys((cp.sigma_max, cp.lambda_max), spectral.peak),
    **dict.fromkeys(spectral.SMOOTH, spectral.smooth),
    MatrixFrac: spectral.fraction,
    cp.normNuc: _nuclear,
    multiview_norm: _nuclear,
    atomic_norm: _nuclear,
    remote_loss: _remote,
}


def rule_for(atom: Any) -> Rule:
    """Return the rule for an atom, or refuse it, with a rewriting where one is known."""
    for kind in type(atom).__mro__:
        if kind in _RULES:
            return _RULES[kind]
    reason = f"The atom {type(atom).__name__} is not recognised"
    raise UnsupportedProblem(reason, atom, remedy_for(atom))
