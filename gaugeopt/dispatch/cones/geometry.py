"""The cones of a cone program, in SCS's order of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from reductions.arrays import Array


@lru_cache(maxsize=16)
def _triangle(order: int) -> tuple[Array, Array, Array]:
    """Return the row and column of each packed entry, and the positions of the diagonal."""
    cols, rows = np.triu_indices(order)
    return rows, cols, np.flatnonzero(rows == cols)


def _in_exponential_cone(triples: Array, is_dual: bool) -> Array:
    """Reach y exp(x / y) <= z by raising z, lowering x or zeroing y, whichever is least.

    A solver's own projection may leave z at zero for 1e-10, which excludes solutions near 1e10.
    """
    u, v, w = triples.T
    # (u, v, w) is in the dual cone just when (u - v, -u, w) is in the cone.
    x, y, z = (u - v, -u, np.maximum(w, 0.0)) if is_dual else (u, v, np.maximum(w, 0.0))
    with np.errstate(all="ignore"):
        raised = np.maximum(z, np.maximum(y * np.exp(x / y), np.finfo(float).tiny))
        lowered = np.minimum(x, y * np.log(z / y))
        moves = np.array([[x, y, raised], [lowered, y, z], [np.minimum(x, 0), 0 * y, z]])
        distances = np.abs(moves - [x, y, z]).sum(axis=1)
    distances[:2, y <= 0] = np.inf
    best = np.nan_to_num(distances, nan=np.inf, posinf=np.inf).argmin(axis=0)
    x, y, z = moves[best, :, np.arange(len(triples))].T
    return np.transpose([-y, -y - x, z] if is_dual else [x, y, z])


@dataclass(frozen=True, eq=False)
class Cones:
    """Equalities, inequalities, then second-order, PSD, exponential and power cones.

    A PSD block holds its lower triangle by columns. ``power`` has the exponent of each cone.
    """

    zero: int
    nonneg: int
    soc: tuple[int, ...] = ()
    psd: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    @property
    def linear(self) -> int:
        return self.zero + self.nonneg

    @cached_property
    def lengths(self) -> Array:
        """The number of rows in each cone that is not linear."""
        packed = [order * (order + 1) // 2 for order in self.psd]
        return np.array([*self.soc, *packed, *[3] * (self.exp + len(self.power))], dtype=int)

    @cached_property
    def starts(self) -> Array:
        """The first row of each cone that is not linear, and then the number of rows."""
        return self.linear + np.append(0, np.cumsum(self.lengths))

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    def matrices(self) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Yield each PSD block's rows, its entries' two indices, and where its diagonal is."""
        for k, order in enumerate(self.psd, len(self.soc)):
            yield slice(self.starts[k], self.starts[k + 1]), *_triangle(order)

    def only(self, rows: Array) -> "Cones":
        """Return the linear rows and the cones whose first row is marked."""
        marks = iter(rows[self.starts[:-1]])
        soc, psd, exp, power = (
            tuple(cone for cone in kind if next(marks))
            for kind in (self.soc, self.psd, range(self.exp), self.power)
        )
        return replace(
            self, soc=tuple(map(int, soc)), psd=tuple(map(int, psd)), exp=len(exp), power=power
        )

    def by_upper_triangles(self) -> Array:
        """Return the permutation of the rows that gives Clarabel's order."""
        order = np.arange(self.size)
        for block, rows, cols, _ in self.matrices():
            order[block] = block.start + np.lexsort((cols, rows))
        return order

    def shared(self, values: Array, combine: np.ufunc) -> Array:
        """Give all the rows of a cone one value, such as their largest."""
        if not len(self.lengths):
            return values
        combined = np.repeat(combine.reduceat(values, self.starts[:-1]), self.lengths)
        return np.concatenate([values[: self.linear], combined])

    def _heads(self) -> tuple[slice, Array]:
        """Return the rows of the second-order cones, and the first row of the cone of each."""
        count = len(self.soc)
        heads = np.repeat(self.starts[:count], self.lengths[:count])
        return slice(self.linear, self.starts[count]), heads

    def flattened(self, point: Array, share: float) -> Array:
        """Put on its edge each second-order cone where one entry is the radius, to this share.

        The radius and that entry encode a product u v >= |w|^2 as u + v and u - v. If v is no more
        than an error, then all of w rests on that error, although it is as large as its root.
        """
        if not self.soc:
            return point
        point, (block, heads) = point.copy(), self._heads()
        is_head = np.arange(block.start, block.stop) == heads
        is_edge = ~is_head & (np.abs(point[block]) >= (1 - share) * point[heads])
        marks = np.zeros(self.size)
        marks[block] = is_edge
        is_flat = (self.shared(marks, np.add)[block] > 0) & ~is_head
        point[block] = np.where(
            is_flat, is_edge * np.sign(point[block]) * point[heads], point[block]
        )
        return point

    def product_sides(self, rows: Array, cols: Array) -> Array:
        """Return the columns that are in both the radius and the body of a second-order cone."""
        block, heads = self._heads()
        is_inside = (rows >= block.start) & (rows < block.stop)
        rows, cols = rows[is_inside], cols[is_inside]
        first = heads[rows - block.start]
        pairs = cols * self.size + first
        return np.intersect1d(pairs[rows == first], pairs[rows != first]) // self.size

    def spread(self, sizes: Array) -> Array:
        """Raise each entry's size to what its cone allows it: the radius, or sqrt(S_ii S_jj)."""
        sizes = sizes.copy()
        if self.soc:
            block, heads = self._heads()
            sizes[block] = np.maximum(sizes[block], sizes[heads])
        for block, rows, cols, diagonal in self.matrices():
            roots = np.sqrt(sizes[block][diagonal])
            sizes[block] = np.maximum(sizes[block], roots[rows] * roots[cols])
        return sizes

    def inside(self, point: Array, is_dual: bool) -> Array:
        """Move a point a short way into the cones. Equalities and PSD blocks stay as they are."""
        point, first = point.copy(), self.starts[len(self.soc) + len(self.psd)]
        point[self.zero : self.linear] = np.maximum(point[self.zero : self.linear], 0.0)
        if self.soc:
            heads, squares = self.starts[: len(self.soc)], point[: self._heads()[0].stop] ** 2
            squares[heads] = 0.0
            point[heads] = np.maximum(point[heads], np.sqrt(np.add.reduceat(squares, heads)))
        triples = point[first:].reshape(-1, 3)
        if self.exp:
            triples[: self.exp] = _in_exponential_cone(triples[: self.exp], is_dual)
        if self.power:
            exponents = np.transpose([self.power, 1 - np.array(self.power)])
            bases = triples[self.exp :, :2] = np.maximum(triples[self.exp :, :2], 0.0)
            mean = ((bases / exponents if is_dual else bases) ** exponents).prod(axis=1)
            triples[self.exp :, 2] = np.clip(triples[self.exp :, 2], -mean, mean)
        return point

    def on_face(self, point: Array, dropped: Array, is_dual: bool) -> Array:
        """Zero the dropped entries, and whichever others must follow to stay in the cone."""
        dropped = dropped & (point != 0)
        block, heads = self._heads()
        dropped[block] |= dropped[heads]
        for block, rows, cols, diagonal in self.matrices():
            sizes, gone = point[block][diagonal], dropped[block][diagonal]
            lesser = np.where(sizes[rows] < sizes[cols], rows, cols)
            gone[lesser[dropped[block] & ~gone[rows] & ~gone[cols]]] = True
            dropped[block] = gone[rows] | gone[cols]
        point = np.where(dropped, 0.0, point)
        first = self.starts[len(self.soc) + len(self.psd)]
        triples, touched = point[first:].reshape(-1, 3), dropped[first:].reshape(-1, 3).any(axis=1)
        is_exp = np.arange(len(triples)) < self.exp
        # The flat face of the exponential cone is (-, 0, +), and that of its dual is (0, +, +).
        low, high = (
            ([0, 0, 0], [0, np.inf, np.inf]) if is_dual else ([-np.inf, 0, 0], [0, 0, np.inf])
        )
        triples[touched & is_exp] = np.clip(triples[touched & is_exp], low, high)
        triples[touched & ~is_exp, 2] = 0.0
        return point
