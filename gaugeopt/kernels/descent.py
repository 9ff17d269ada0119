"""The vector work of one step of L-BFGS or of conjugate gradients, in two passes each."""

from typing import Any

import numpy as np

from gaugeopt.kernels import threads
from gaugeopt.kernels.emitting import SINGLE, Memory, Value, Variable, span, when
from gaugeopt.kernels.linear import LANES, aligned, blocks, ranges_of, summed
from gaugeopt.kernels.native import Kernel
from reductions.arrays import Array


def _found(kernel: Kernel, passes: int, count: int, *arguments: Any) -> Array:
    """Run a kernel that adds up so many numbers, on ranges of its first argument."""
    ranges = ranges_of(arguments[0], passes)
    found = np.zeros((len(ranges), count))
    threads.together([kernel.job(*own, *arguments, found[k]) for k, own in enumerate(ranges)])
    return np.asarray(found.sum(axis=0))


@Kernel
def _step(
    first: Value,
    last: Value,
    vectors: Memory,
    weights: Memory,
    share: Value,
    gradient: Memory,
    direction: Memory,
    x: Memory,
    length: Value,
    scale: Memory,
    trial: Memory,
) -> Value:
    slope = Variable()
    for block in blocks(first, last):
        for k in block():
            direction[k] = share.to(gradient.element) * gradient[k]
        for j in span(0, weights.shape[0]):
            weight, vector = weights[j].to(SINGLE), vectors.row(j)
            with when(abs(weight) > 0):
                for k in block():
                    direction[k] += weight * vector[k]
        own = gradient.zeros(LANES)
        for k in block():
            own += gradient[k] * direction[k]
            trial[k] = x[k] + length.to(x.element) * scale[k] * direction[k]
        slope += own.sum()
    return slope


def step(
    vectors: Array,
    weights: Array,
    share: float,
    gradient: Array,
    direction: Array,
    move: tuple[Array, float, Array],
) -> tuple[float, Array]:
    """Write ``weights @ vectors + share * gradient`` to a direction d, in single precision.

    With ``move`` as (x, length, scale), return d'gradient and x + length scale d. A vector with no
    weight is not read.
    """
    trial = aligned(move[0].shape, move[0].dtype)
    given = vectors, weights, share, gradient, direction, *move, trial
    return summed(_step, trial, len(weights) + 5, *given), trial


@Kernel
def _absorb(
    first: Value,
    last: Value,
    raw: Memory,
    scale: Memory,
    previous: Memory,
    gradient: Memory,
    unit: Value,
    direction: Memory,
    change: Memory,
    vectors: Memory,
    found: Memory,
) -> None:
    count = vectors.shape[0]
    for block in blocks(first, last):
        totals = [gradient.zeros(LANES) for _ in range(4)]
        for k in block():
            gradient[k] = g = raw[k] * scale[k]
            change[k] = y = (g - previous[k]) * unit.to(gradient.element)
            s = direction[k].to(gradient.element)
            for total, product in zip(totals, (g * g, s * y, y * y, s * s), strict=True):
                total += product
        for place, total in enumerate(totals):
            found[count + place] += total.sum()
        for j in span(0, count):
            total, vector = gradient.zeros(LANES), vectors.row(j)
            for k in block():
                total += vector[k] * gradient[k]
            found[j] += total.sum()


def absorb(
    raw: Array,
    scale: Array,
    previous: Array,
    gradient: Array,
    unit: float,
    vectors: Array,
    row: int,
) -> Array:
    """Write g = raw scale to ``gradient``, and y = unit (g - previous) to the vector after a row s.

    Returns each vector's product with g, followed by g'g, s'y, y'y and s's.
    """
    given = (
        np.ascontiguousarray(raw),
        scale,
        previous,
        gradient,
        unit,
        vectors[row],
        vectors[row + 1],
    )
    return _found(_absorb, len(vectors) + 5, len(vectors) + 4, *given, vectors)


@Kernel
def _secant(
    first: Value,
    last: Value,
    raw: Memory,
    scale: Memory,
    gradient: Memory,
    direction: Memory,
    found: Memory,
) -> None:
    for block in blocks(first, last):
        totals = [gradient.zeros(LANES) for _ in range(3)]
        for k in block():
            y = raw[k] * scale[k] - gradient[k]
            for total, other in zip(totals, (direction[k], gradient[k], y), strict=True):
                total += y * other
        for place, total in enumerate(totals):
            found[place] += total.sum()


def secant(raw: Array, scale: Array, gradient: Array, direction: Array) -> list[float]:
    """Return y'direction, y'gradient and y'y, where y = raw scale - gradient."""
    given = np.ascontiguousarray(raw), scale, gradient, direction
    return list(_found(_secant, 4, 3, *given).tolist())


@Kernel
def _turn(
    first: Value,
    last: Value,
    raw: Memory,
    scale: Memory,
    x: Memory,
    trial: Memory,
    gradient: Memory,
    direction: Memory,
    share: Value,
    kept: Value,
    length: Value,
    found: Memory,
) -> None:
    share, kept, length = (own.to(x.element) for own in (share, kept, length))
    for block in blocks(first, last):
        squares, slope = x.zeros(LANES), x.zeros(LANES)
        for k in block():
            own, old = scale[k], gradient[k]
            gradient[k] = g = old + share * (raw[k] * own - old)
            direction[k] = d = kept * direction[k] - g
            x[k] = point = x[k] + share * (trial[k] - x[k])
            trial[k] = point + length * own * d
            squares += g * g
            slope += g * d
        found[0] += squares.sum()
        found[1] += slope.sum()


def turn(
    raw: Array, scale: Array, vectors: tuple[Array, ...], share: float, kept: float, length: float
) -> list[float]:
    """Move x and its scaled gradient g a ``share`` of the way to the trial and to raw scale.

    The ``vectors`` are x, the trial, g and a direction d. Then d becomes kept d - g, and the trial
    x + length scale d. Returns g'g and g'd.
    """
    given = np.ascontiguousarray(raw), scale, *vectors, share, kept, length
    return list(_found(_turn, 10, 2, *given).tolist())
