"""ProductCone for QICS that take many blocks at once. Its own go block by block, in Python.

The methods are those of its symmetric cones. The scaling of Nesterov and Todd is the map T with
T z = T^-T s, which is called the scaled point. QICS has "invnt" for T'T.
"""

import numpy as np
import scipy.sparse as sp

from gaugeopt.conic.standard import triangle
from gaugeopt.kernels.products import matmul
from gaugeopt.solvers.interior.full_rows import FullRows
from gaugeopt.solvers.interior.library import SymCone
from gaugeopt.solvers.interior.schur import Congruence
from reductions.arrays import Array, Matrix

Point = list[Array]
"""How QICS passes a cone's entries: one column, in a list."""

_SHORT = 0.75
"""A short step stops at this share of the way to the boundary, so that the next can be longer."""
_FULL = 0.1
"""A column with this share of its entries costs a sparse product more than a dense one."""


class _Cones(SymCone):
    """``nu`` is the cones' rank. A kind's ``rows`` are the equalities' coefficients on it."""

    def __init__(self, centre: Array, nu: int) -> None:
        self.dim, self.type, self.nu = [len(centre)], ["r"], nu
        self._centre = self._s = self._z = centre

    def get_init_point(self, out: Point) -> Point:
        out[0][:, 0] = self._centre
        return out

    def grad_ip(self, out: Point) -> Point:
        """QICS asks for the barrier's gradient only at the start."""
        out[0][:, 0] = -self._centre
        return out

    def set_point(self, primal: Point, dual: Point) -> None:
        self._s, self._z = primal[0][:, 0].copy(), dual[0][:, 0].copy()

    def set_dual(self, dual: Point) -> None:
        self._z = dual[0][:, 0].copy()

    def get_feas(self) -> bool:
        """Test whether both points are inside, and find their scaling if so."""
        try:
            self._rescale()
        except (np.linalg.LinAlgError, FloatingPointError):
            return False
        return True

    def get_dual_feas(self) -> bool:
        return True

    def invnt_prod_ip(self, out: Point, direction: Point) -> None:
        out[0][:, 0] = self._weighted(direction[0][:, 0])

    def comb_dir(self, out: Point, ds: Point, dz: Point, target: float) -> None:
        out[0][:, 0] = self._corrected(ds[0][:, 0], dz[0][:, 0], target)

    def step_to_boundary(self, ds: Point, dz: Point) -> float:
        length = 1 / max(-self._least_change(ds[0][:, 0], dz[0][:, 0]), 1.0)
        return length * (_SHORT + (1 - _SHORT) * length)

    def add_half_schur(self, out: Array) -> None:
        """Add a matrix that gives ``rows`` T'T ``rows``' when its transpose is added."""
        raise NotImplementedError

    def _rescale(self) -> None:
        raise NotImplementedError

    def _weighted(self, x: Array) -> Array:
        """Return T'T x."""
        raise NotImplementedError

    def _corrected(self, ds: Array, dz: Array, target: float) -> Array:
        """Return the right side of Mehrotra's step to the central point with this product."""
        raise NotImplementedError

    def _least_change(self, ds: Array, dz: Array) -> float:
        """Return the least eigenvalue of either step, relative to its point."""
        raise NotImplementedError


class SecondOrderCones(_Cones):
    """With J = diag(1, -1, ..., -1), each cone has T'T = eta^2 (2 w w' - J)."""

    def __init__(self, rows: sp.csr_array, lengths: Array) -> None:
        self._first, self._labels = (
            np.cumsum(lengths) - lengths,
            np.repeat(np.arange(len(lengths)), lengths),
        )
        centre = np.zeros(lengths.sum())
        centre[self._first] = 1.0
        super().__init__(centre, len(lengths))
        self._full, self._J = FullRows.of(rows), 2 * centre - 1
        self._rows = self._full.others if self._full else rows

    def _sums(self, x: Array) -> Array:
        """Give each entry the sum over its cone."""
        return np.add.reduceat(x, self._first)[self._labels]

    def _heads(self, x: Array) -> Array:
        return x[self._first][self._labels]

    def _tails(self, x: Array) -> Array:
        return x * (1 - self._centre)

    def _radius(self, x: Array) -> Array:
        """Return the root of x'J x."""
        head, tail = self._heads(x), np.sqrt(self._sums(self._tails(x) ** 2))
        if not (head > tail).all():
            raise FloatingPointError("The point has left its cone.")
        return np.asarray(np.sqrt((head - tail) * (head + tail)))

    def _turned(self, w: Array, x: Array) -> Array:
        """Apply the root of 2 w w' - J, for w'J w = 1."""
        u = w + self._centre
        return np.asarray(u * self._sums(u * x) / self._heads(u) - self._J * x)

    def _rescale(self) -> None:
        self._radii = self._radius(self._s), self._radius(self._z)
        s, z = self._s / self._radii[0], self._z / self._radii[1]
        self._w = (s + self._J * z) / np.sqrt(2 + 2 * self._sums(s * z))
        self._eta = np.sqrt(self._radii[0] / self._radii[1])

    def _weighted(self, x: Array) -> Array:
        return np.asarray(self._eta**2 * (2 * self._w * self._sums(self._w * x) - self._J * x))

    def _corrected(self, ds: Array, dz: Array, target: float) -> Array:
        w, eta, J = self._w, self._eta, self._J
        point, a, b = eta * self._turned(w, self._z), self._turned(J * w, ds), self._turned(w, dz)
        product = self._tails(self._heads(a) * b + self._heads(b) * a) + self._centre * self._sums(
            a * b
        )
        goal = target * self._centre - product
        head = self._sums(J * point * goal) / (self._radii[0] * self._radii[1])
        quotient = self._centre * head + self._tails(goal - head * point) / self._heads(point)
        return np.asarray(self._turned(J * w, quotient) / eta - self._z)

    def _least_change(self, ds: Array, dz: Array) -> float:
        def least(x: Array, step: Array, radius: Array) -> float:
            change = self._turned(self._J * x / radius, step / radius)
            return float(
                (self._heads(change) - np.sqrt(self._sums(self._tails(change) ** 2))).min()
            )

        return min(map(least, (self._s, self._z), (ds, dz), self._radii))

    def add_half_schur(self, out: Array) -> None:
        is_alone = self._sums(np.ones(len(self._J))) == 1
        weights = sp.diags_array(self._eta**2 * np.where(is_alone, 0.5, -self._J / 2))
        _add_product(self._rows @ weights, self._rows, out)
        index = np.flatnonzero(~is_alone)
        layout = (self._eta * self._w)[index], (index, self._labels[index])
        factor = sp.csr_array(layout, shape=(len(is_alone), self.nu))
        if len(index):
            _add_product(images := self._rows @ factor, images, out)
        if self._full:
            self._full.add_half(weights, factor, out)


def _add_product(left: Matrix, right: Matrix, out: Array) -> None:
    """Add left right', multiplying the columns that are nearly full as dense ones."""
    left, right = sp.csc_array(left), sp.csc_array(right)
    if (is_full := np.diff(right.indptr) > _FULL * len(out)).any():
        out += matmul(left[:, is_full].toarray(), right[:, is_full].toarray().T)
        left, right = left[:, ~is_full], right[:, ~is_full]
    product = (left @ right.T).tocoo()
    out[product.row, product.col] += product.data


def _times(*factors: Array) -> Array:
    """Multiply stacks of matrices. A stack of one may use several threads."""
    product = factors[0]
    for factor in factors[1:]:
        product = product @ factor if len(factor) > 1 else matmul(product[0], factor[0])[None]
    return product


class SemidefiniteCones(_Cones):
    """Each cone has T Z = R'Z R, which is diagonal at the point, and T'T Z = W Z W."""

    def __init__(self, rows: sp.csr_array, order: int, count: int) -> None:
        self._triangle, self._count = triangle(order), count
        centre = self._triangle.packed(np.eye(order))
        super().__init__(np.tile(centre, count), order * count)
        columns, self._shares = rows.tocsc(), []
        for k in range(count):
            own = sp.csr_array(columns[:, k * len(centre) : (k + 1) * len(centre)])
            used = np.flatnonzero(np.diff(own.indptr))
            self._shares.append((used, Congruence(own[used], order) if len(used) else None))

    def _matrices(self, x: Array) -> Array:
        return self._triangle.unpacked(x.reshape(self._count, -1))

    def _vector(self, matrices: Array) -> Array:
        return self._triangle.packed(matrices + matrices.mT).ravel() / 2

    def _rescale(self) -> None:
        S, Z = (np.linalg.cholesky(self._matrices(x)) for x in (self._s, self._z))
        # Near the central path this product is well conditioned, so its square is safe.
        product = _times(Z.mT, S)
        squares, vectors = np.linalg.eigh(_times(product.mT, product))
        self._levels = np.sqrt(squares)
        self._R = _times(S, vectors) / self._levels[:, None] ** 0.5
        self._inverse = _times(Z, product, vectors) / self._levels[:, None] ** 1.5

    def _weighted(self, x: Array) -> Array:
        """Going through W would round away the small eigenvalues."""
        R = self._R
        return self._vector(_times(R, _times(R.mT, self._matrices(x), R), R.mT))

    def _least_change(self, ds: Array, dz: Array) -> float:
        pairs = (self._inverse, ds), (self._R, dz)
        self._steps = [_times(R.mT, self._matrices(x), R) for R, x in pairs]
        roots = np.sqrt(self._levels[:, None] * self._levels[:, :, None])
        return min(float(np.linalg.eigvalsh(step / roots).min()) for step in self._steps)

    def _corrected(self, ds: Array, dz: Array, target: float) -> Array:
        """QICS has just measured these steps, which left them scaled."""
        goal = target * np.eye(self._levels.shape[1]) - _times(*self._steps)
        goal *= 2 / (self._levels[:, None] + self._levels[:, :, None])
        return self._vector(_times(self._inverse, goal, self._inverse.mT)) - self._z

    def add_half_schur(self, out: Array) -> None:
        for (used, share), W in zip(self._shares, _times(self._R, self._R.mT), strict=True):
            if share and len(used) == len(out):
                share.add_half(W, out)
            elif share:
                share.add_half(W, own := np.zeros((len(used),) * 2))
                out[np.ix_(used, used)] += own
