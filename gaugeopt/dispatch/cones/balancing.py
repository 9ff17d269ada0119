"""Evening out the two sides of a product u v >= |w|^2.

A second-order cone holds it as u + v and u - v, where a much smaller v has no digits left. The
cone is unchanged when u is multiplied by k and v is divided by it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from gaugeopt.dispatch.cones.program import ConeProgram, Iterate
from reductions.arrays import Array

_LOPSIDED = 0.03
"""With |w| below this share of u, v has lost three digits."""
_LEAST_FACTOR = 1e-8
"""Below this share of u, |w| is the root of a rounding error."""


@dataclass(frozen=True, eq=False)
class Balancing:
    """A map of the cones onto themselves: ``turn @ diag(factors) @ turn``.

    ``turn`` takes u + v and u - v to multiples of u and v, and is its own inverse.
    """

    turn: Any
    factors: Array

    @classmethod
    def at(cls, program: ConeProgram, s: Array) -> "Balancing":
        """Make u and v equal in each lopsided cone of the slacks ``s``."""
        cones, factors, turn = program.cones, np.ones(len(s)), sp.eye_array(len(s), format="lil")
        for head, length in zip(cones.starts, cones.soc, strict=False):
            body = np.abs(s[head + 1 : head + length])
            if length < 3 or not s[head] > 0:
                continue
            side = head + 1 + int(body.argmax())
            share = np.linalg.norm(np.delete(body, body.argmax())) / (s[head] + body.max())
            if share < _LOPSIDED and body.max() > (1 - _LOPSIDED) * s[head]:
                pair, factor = [head, side], max(float(share), _LEAST_FACTOR)
                turn[np.ix_(pair, pair)] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
                factors[pair] = (factor, 1 / factor) if s[side] > 0 else (1 / factor, factor)
        return cls(turn.tocsr(), factors)

    def applied(self, program: ConeProgram) -> ConeProgram:
        A = sp.csc_array(self._mapped(program.A, self.factors))
        return replace(program, A=A, b=self._mapped(program.b, self.factors))

    def done(self, iterate: Iterate) -> Iterate:
        y, s = self._mapped(iterate.y, 1 / self.factors), self._mapped(iterate.s, self.factors)
        return replace(iterate, y=y, s=s)

    def undone(self, iterate: Iterate) -> Iterate:
        return replace(self, factors=1 / self.factors).done(iterate)

    def _mapped(self, rows: Any, factors: Array) -> Any:
        # Turning first cancels u exactly, before the rest is magnified.
        return self.turn @ (sp.diags_array(factors) @ (self.turn @ rows))
