"""The gauge of a user's atoms. Those in use stay as the oracle gave them, and only weights move."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

from gaugeopt.gauges.protocols import Curvature, Expansion, Kinks, Polar, Search
from gaugeopt.operators.matrices import formed
from gaugeopt.operators.operands import Dense
from reductions.arrays import Array, Matrix, Values
from reductions.oracles import AtomSet, Oracle
from reductions.rounding import EXACT

_DEFLATED = 0.9
"""With no atom in use, each one found is taken out of G down to this share of the best."""
_OVERSHOOT = 1.37
"""It goes this much further. Ending at one level would give the oracle exact ties to break."""


@dataclass(frozen=True, eq=False)
class AtomicGauge:
    shape: tuple[int, int]
    oracle: Oracle

    @property
    def looseness(self) -> str | None:
        if self.oracle.factor == 1:
            return None
        return "The oracle finds no better atom, but its factor keeps the gap above the tolerance."

    def start(self, rng: np.random.Generator) -> AtomSet:
        return AtomSet(self.oracle.last.vectors[:0], np.zeros(0))

    def adopt(self, value: object) -> AtomSet | None:
        """Return the nearest combination of the atoms that the oracle's last solve ended with."""
        last = self.oracle.last
        if not (isinstance(value, np.ndarray) and value.shape == self.shape and len(last.s)):
            return None
        if np.array_equal(value, self.value(last)):
            return last
        fit = scipy.optimize.lsq_linear(last.vectors.T, value.ravel(), (0.0, np.inf), "bvls")
        return self.reweighted(last, fit.x)

    def value(self, atoms: AtomSet) -> Array:
        return np.reshape(atoms.s @ atoms.vectors, self.shape)

    def operand(self, atoms: AtomSet) -> Dense:
        return Dense(self.value(atoms))

    def alignment(self, gradient: Matrix, atoms: AtomSet) -> Array:
        return -(atoms.vectors @ formed(gradient).ravel())

    def atom_curvature(self, atoms: AtomSet, curvature: Curvature) -> Array:
        (diagonal,) = curvature(Dense(np.abs(atoms.vectors).sum(axis=0).reshape(self.shape)))
        return np.asarray(atoms.vectors**2 @ diagonal.ravel())

    def reweighted(self, atoms: AtomSet, weights: Array) -> AtomSet:
        return AtomSet(atoms.vectors[weights > 0], weights[weights > 0])

    def joined(self, first: AtomSet, second: AtomSet) -> AtomSet:
        """An atom that is in both appears once."""
        vectors, places = np.vstack([first.vectors, second.vectors]), dict[bytes, int]()
        slots = [places.setdefault(own.tobytes(), k) for k, own in enumerate(vectors)]
        weights = np.bincount(np.array(slots, int), np.append(first.s, second.s), len(slots))
        return AtomSet(vectors[kept := list(places.values())], 1.0 * weights[kept])

    def polar(self, gradient: Matrix, atoms: AtomSet, search: Search[AtomSet]) -> Polar[AtomSet]:
        """Further candidates come from G less what the earlier ones have above those in use."""
        G, oracle = -formed(gradient).ravel(), self.oracle
        if not G.any():
            return Polar(self.start(search.rng), 0.0, 0.0, lambda target, thorough: (0.0, None))
        oracle.last = atoms if len(atoms.s) else oracle.last
        values, (atom, upper) = atoms.vectors @ G, oracle.best(G)
        top, inside = max(float(atom @ G), 0.0), float(values.max(initial=0.0))
        level = float(np.average(values, weights=atoms.s)) if len(values) else _DEFLATED * top
        found, rest = [atom], G.copy()
        while (excess := float(atom @ rest) - level) > EXACT * top and len(found) < search.count:
            rest -= _OVERSHOOT * excess / (atom @ atom) * atom
            if search.expired() or not rest.any():
                break
            found.append(atom := oracle.best(rest)[0])
        used = {own.tobytes() for own in atoms.vectors}
        new = {key: own for own in found if (key := own.tobytes()) not in used}
        vectors = np.reshape(list(new.values()), (-1, len(G)))
        order = np.argsort(-(worths := vectors @ G))
        bound = upper * (1 + EXACT), None
        candidates = AtomSet(vectors[order], worths[order])
        return Polar(candidates, max(top, inside), inside, lambda target, thorough: bound)

    def chart(self, atoms: AtomSet) -> "RootChart":
        return RootChart(self, atoms)

    def curved_chart(self, atoms: AtomSet) -> "WeightChart":
        return WeightChart(self, atoms)


class WeightChart:
    """The weights themselves, in which the loss stays convex. One may fall to zero and rest."""

    rows = None

    def __init__(self, gauge: AtomicGauge, atoms: AtomSet) -> None:
        self._gauge, self._atoms = gauge, atoms

    @property
    def start(self) -> Array:
        return self._atoms.s

    def _weights(self, x: Array) -> Array:
        return np.maximum(x, 0.0)

    def operand(self, x: Array) -> Dense:
        return self._gauge.operand(AtomSet(self._atoms.vectors, self._weights(x)))

    def size(self, x: Array) -> float:
        return float(self._weights(x).sum())

    def _slopes(self, gradient: Array, price: Values) -> Array:
        return np.asarray(self._atoms.vectors @ gradient.ravel() + price)

    def gradient(self, x: Array, parts: tuple[Array, ...], price: Values) -> Array:
        slopes = self._slopes(parts[0], price)
        return np.asarray(slopes * ((x > 0) | (slopes < 0)))

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        own = self._atoms.vectors**2 @ parts[0].ravel()
        return np.asarray(own + damping / (self._atoms.s.sum() or 1.0))

    def expansion(self, x: Array, gradient: Array, price: Values) -> Expansion:
        outward, index = 1.0 * ((x > 0) | (self._slopes(gradient, price) < 0)), np.arange(len(x))
        kinks = Kinks(index, index, outward)
        return Expansion(self._atoms.vectors.T, outward, np.zeros((len(x), len(x))), kinks)

    def atoms(self, x: Array) -> AtomSet:
        return self._gauge.reweighted(self._atoms, self._weights(x))


class RootChart(WeightChart):
    """The roots of the weights, which need no bounds."""

    @property
    def start(self) -> Array:
        return np.sqrt(self._atoms.s)

    def _weights(self, x: Array) -> Array:
        return x * x

    def gradient(self, x: Array, parts: tuple[Array, ...], price: Values) -> Array:
        return 2 * x * self._slopes(parts[0], price)

    def diagonal(self, parts: tuple[Array, ...], damping: Values) -> Array:
        return np.asarray(4 * self._atoms.s * (self._atoms.vectors**2 @ parts[0].ravel()) + damping)
