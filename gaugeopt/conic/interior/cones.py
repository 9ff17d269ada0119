"""The cones, each with a pair of points inside it: slacks s and multipliers y.

A step towards the central point with the product mu has dy = g - H ds, where H s = y.
"""

from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from gaugeopt.kernels import blocks, threads
from reductions.arrays import Array

_BLAS_SPEEDUP, _ENTRY = 8.0, 8.0
"""A matrix's cube over the first, plus its square times the second, is its work for a thread."""


class Cone(Protocol):
    """``centre`` is its own inverse, and has the square ``degree``."""

    centre: Array
    degree: int

    def move_to(self, s: Array, y: Array) -> bool:
        """Take these points, and return whether both are inside."""

    def weighted(self, ds: Array) -> Array:
        """Return H ds."""

    def aimed(self, ds: Array, mu: float, first: tuple[Array, Array]) -> Array:
        """Return g - H ds, with Mehrotra's correction for a ``first`` step."""

    def longest(self, ds: Array, dy: Array, most: float) -> tuple[float, float]:
        """Return how far each point can move, up to ``most`` times its step."""


def _longest(least: float, most: float) -> float:
    return 1 / max(-least, 1 / most)


class Orthant:
    def __init__(self, count: int) -> None:
        self.centre, self.degree = np.ones(count), count

    def move_to(self, s: Array, y: Array) -> bool:
        self._s, self._y, self._weights = s, y, y / s
        return bool(s.min() > 0 and y.min() > 0)

    def weighted(self, ds: Array) -> Array:
        return np.asarray(self._weights * ds)

    def aimed(self, ds: Array, mu: float, first: tuple[Array, Array]) -> Array:
        return np.asarray((mu - first[0] * first[1] - self._y * ds) / self._s - self._y)

    def longest(self, ds: Array, dy: Array, most: float) -> tuple[float, float]:
        return _longest((ds / self._s).min(), most), _longest((dy / self._y).min(), most)

    def parts(self) -> tuple[Any, None]:
        """Return sparse D and F with H = D + F F'."""
        index = np.arange(self.degree + 1)
        return sp.csr_array((self._weights, index[:-1], index), (self.degree,) * 2), None


class Rotated:
    """Cones of (u, v, w) with x'J x = 2 u v - |w|^2 >= 0, in the scaling of Nesterov and Todd.

    That is H = eta^2 (2 w w' - J), for a w with w'J w = 1.
    """

    def __init__(self, lengths: Array) -> None:
        self._heads, self.degree = np.cumsum(lengths) - lengths, len(lengths)
        heads, self._labels = self._heads, np.repeat(np.arange(len(lengths)), lengths)
        self.centre, self._mirror = np.zeros(lengths.sum()), np.arange(lengths.sum())
        self.centre[heads] = self.centre[heads + 1] = 0.5**0.5
        self._mirror[heads], self._mirror[heads + 1] = heads + 1, heads
        self._signs = np.where(self.centre, 1.0, -1.0)

    def _J(self, x: Array) -> Array:
        return np.asarray(self._signs * x[self._mirror])

    def _dot(self, a: Array, b: Array) -> Array:
        """Give each entry the product over its cone."""
        return np.add.reduceat(a * b, self._heads)[self._labels]

    def _turned(self, w: Array, x: Array) -> Array:
        """Apply the root of 2 w w' - J."""
        u = w + self.centre
        return np.asarray(u * self._dot(u, x) / self._dot(u, self.centre) - self._J(x))

    def move_to(self, s: Array, y: Array) -> bool:
        squares = [self._dot(x, self._J(x)) for x in (s, y)]
        if not all(part.min() > 0 for part in (*squares, s[self._heads], y[self._heads])):
            return False
        self._s, self._y, self._radii = s, y, np.sqrt(squares)
        s, y = s / self._radii[0], y / self._radii[1]
        self._w = (y + self._J(s)) / np.sqrt(2 + 2 * self._dot(s, y))
        self._eta = np.sqrt(self._radii[1] / self._radii[0])
        return True

    def weighted(self, ds: Array) -> Array:
        return np.asarray(self._eta**2 * (2 * self._w * self._dot(self._w, ds) - self._J(ds)))

    def aimed(self, ds: Array, mu: float, first: tuple[Array, Array]) -> Array:
        w, eta, e = self._w, self._eta, self.centre
        point = eta * self._turned(w, self._s)
        a, b = self._turned(w, first[0]), self._turned(self._J(w), first[1])
        ends = self._dot(a, e), self._dot(b, e)
        goal = (mu - self._dot(a, b) + 2 * ends[0] * ends[1]) * e - ends[0] * b - ends[1] * a
        head = self._dot(self._J(point), goal) / (self._radii[0] * self._radii[1])
        rest = goal - head * point
        quotient = e * head + (rest - e * self._dot(rest, e)) / self._dot(point, e)
        return np.asarray(eta * self._turned(w, quotient) - self._y - self.weighted(ds))

    def longest(self, ds: Array, dy: Array, most: float) -> tuple[float, float]:
        def length(x: Array, step: Array, radius: Array) -> float:
            change = self._turned(self._J(x) / radius, step / radius)
            tail = change - self.centre * (head := self._dot(change, self.centre))
            return _longest((head - np.sqrt(self._dot(tail, tail))).min(), most)

        return length(self._s, ds, self._radii[0]), length(self._y, dy, self._radii[1])

    def parts(self) -> tuple[Any, Any]:
        index = np.arange((count := len(self._w)) + 1)
        D = sp.csr_array((-self._signs * self._eta**2, self._mirror, index), (count, count))
        F = sp.csr_array((2**0.5 * self._eta * self._w, self._labels, index), (count, self.degree))
        return D, F


class Matrices:
    """PSD matrices, each row by row. H ds is the symmetric part of Z ds Y, for Z = S^-1.

    This direction needs no eigenvalues. See Helmberg, Rendl, Vanderbei and Wolkowicz, "An
    Interior-Point Method for Semidefinite Programming".
    """

    def __init__(self, orders: Array) -> None:
        starts = np.append(0, np.cumsum(orders**2))
        self.layout, self.degree = (starts, orders), int(orders.sum())
        self.centre = np.zeros(starts[-1])
        steps = np.repeat(orders + 1, orders)
        steps[np.cumsum(orders) - 1] = 1
        self.centre[np.cumsum(steps) - steps] = 1.0
        self._parts = threads.parts_for(float(orders**2 @ (orders / _BLAS_SPEEDUP + _ENTRY)))
        self.Z, self._product, *self._factors = np.empty((4, starts[-1]))
        self._probe = np.random.default_rng(0).standard_normal(orders.max())
        self._work = np.empty((2, blocks.work_length(orders.max())))

    def _shared(self, kernel: Any, *arguments: Any) -> None:
        threads.run(lambda k: kernel(*self.layout, *arguments, k, self._parts), self._parts)

    def _on_both_sides(self, task: Any) -> list[Any]:
        return threads.run(task, 2) if self._parts > 1 else [task(0), task(1)]

    def move_to(self, s: Array, y: Array) -> bool:
        self._points, self.Y = (s, y), y
        pairs = list(zip(self._points, self._factors, strict=True))
        if not all(self._on_both_sides(lambda k: blocks.factorise(*self.layout, *pairs[k]))):
            return False
        self._shared(blocks.invert, self._factors[0], self.Z)
        return True

    def _divided(self) -> Array:
        """Return the symmetric part of Z times the last product."""
        self._shared(blocks.multiply, self.Z, self._product, 0.0, out := np.empty(len(self.Z)))
        self._shared(blocks.symmetrise, out)
        return out

    def weighted(self, ds: Array) -> Array:
        self._shared(blocks.multiply, ds, self.Y, 0.0, self._product)
        return self._divided()

    def aimed(self, ds: Array, mu: float, first: tuple[Array, Array]) -> Array:
        np.multiply(self.centre, -mu, out=self._product)
        for pair in (first, (ds, self.Y)):
            self._shared(blocks.multiply, *pair, 1.0, self._product)
        total = self._divided()
        return np.asarray(np.negative(np.add(total, self.Y, out=total), out=total))

    def longest(self, ds: Array, dy: Array, most: float) -> tuple[float, float]:
        def length(k: int) -> float:
            own = self._points[k], self._factors[k], (ds, dy)[k]
            return float(blocks.longest_step(*self.layout, *own, self._probe, most, self._work[k]))

        primal, dual = self._on_both_sides(length)
        return primal, dual
