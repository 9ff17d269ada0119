"""Collecting the convex expressions that an affine one bounds, as epigraph terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from reductions.affine import algebra
from reductions.affine.expression import Affine
from reductions.arrays import Array, accumulate
from reductions.form import Term
from reductions.losses.entrywise import Piecewise
from reductions.losses.epigraphs import Epigraphs
from reductions.losses.norms import GroupNorms
from reductions.recognition.sums import Sums


@dataclass(frozen=True, eq=False)
class Levels:
    """The entries ``positions`` of a constraint: ``loss`` at ``rows`` is at most ``limits``."""

    constraint: Any
    positions: Array
    loss: Epigraphs
    rows: Affine
    limits: Affine


def levels_of_sum(constraint: Any, terms: Sequence[Term], limit: Affine) -> Levels | None:
    """Read a bound on a sum of Euclidean norms, absolute values, hinges and squares."""
    parts = []
    for term in terms:
        loss, size = term.loss, term.argument.size
        if isinstance(loss, GroupNorms) and loss.penalty.is_linear:
            parts.append((loss.labels, loss.weights * loss.penalty.slope, 0.0))
        elif isinstance(loss, Piecewise) and loss.name == "squares":
            parts.append((np.arange(size), np.zeros(size), loss.curvature / 2))
        elif isinstance(loss, Piecewise) and loss.name in ("l1", "hinge"):
            # A kink with the slopes a and b is (b - a) |r| / 2 + (a + b) r / 2.
            parts.append((np.arange(size), np.broadcast_to((loss.upper - loss.lower) / 2, size), 0))
            mean = algebra.filled((loss.upper + loss.lower) / 2, term.argument.shape)
            limit -= algebra.summed(algebra.multiplied(mean, term.argument))
        else:
            return None
    if not parts:
        return None
    first = np.zeros(1, int)
    losses = [
        Epigraphs(labels, np.zeros(len(slopes), int), slopes, np.broadcast_to(squares, len(slopes)))
        for labels, slopes, squares in parts
    ]
    rows = algebra.concatenated([term.argument for term in terms])
    return Levels(constraint, first, _joined(losses, [0] * len(losses)), rows, limit)


def levels_of_rows(constraint: Any, sums: Sums, is_chosen: Array) -> Levels:
    """Read the chosen sums, each of which has a norm, as being at most zero."""
    own = sums.only(is_chosen)
    slopes, squares = own.weights * ~own.is_squared, own.weights * own.is_squared
    loss = Epigraphs(own.labels, own.owners, slopes, squares)
    return Levels(constraint, np.flatnonzero(is_chosen), loss, own.rows, own.lines.scaled(-1.0))


def _joined(losses: Sequence[Epigraphs], first_owners: Any) -> Epigraphs:
    starts = np.cumsum([0, *(len(loss.owners) for loss in losses)])
    return Epigraphs(
        np.concatenate([loss.labels + start for loss, start in zip(losses, starts, strict=False)]),
        np.concatenate([f.owners + start for f, start in zip(losses, first_owners, strict=False)]),
        np.concatenate([loss.slopes for loss in losses]),
        np.concatenate([loss.squares for loss in losses]),
    )


def epigraph_term(found: Sequence[Levels]) -> tuple[Term, Array]:
    """Return one term for all the bounds, and the number that each was divided by.

    That is the length of the function's gradient where the data put it, so that a bound and the
    rows under it have the same unit.
    """
    loss = _joined([each.loss for each in found], np.cumsum([0, *(f.limits.size for f in found)]))
    rows = algebra.concatenated([each.rows for each in found])
    limits = algebra.concatenated([each.limits for each in found])
    count, owners = limits.size, loss.owners
    lengths = accumulate(loss.labels, rows.to_array() ** 2, len(owners))
    # A negative constant in a limit is one that its variables must cancel, so it shows no level.
    data, constants = accumulate(owners, loss.squares * lengths, count), limits.to_array()
    level = np.where(data, data + np.maximum(constants, 0.0), np.abs(constants))
    bend = accumulate(owners, loss.squares, count) / np.bincount(owners, minlength=count)
    units = np.sqrt(
        accumulate(owners, loss.slopes**2, count) + 4 * bend * np.where(level, level, 1)
    )
    scaled = Epigraphs(
        loss.labels, owners, loss.slopes / units[owners], loss.squares / units[owners]
    )
    limits = algebra.multiplied(Affine.of_constant(1 / units), limits)
    argument = algebra.consolidated(algebra.concatenated([rows, limits]))
    return Term(scaled, argument, found[0].constraint), units


def own_epigraph(
    constraint: Any, terms: Sequence[Term], limit: Affine
) -> tuple[Term, Array] | None:
    """Return the same for a bound on one loss that has an epigraph of its own, or else None."""
    if len(terms) != 1 or not (found := terms[0].loss.epigraph()):
        return None
    rows = algebra.concatenated([terms[0].argument, limit.scaled(1 / found[1])])
    return Term(found[0], rows, constraint), np.array([found[1]])
