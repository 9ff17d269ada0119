"""Concave losses of |r|, which the solvers meet only through the l1 losses that lie above them."""

from dataclasses import dataclass

import numpy as np

from gaugeopt.losses.piecewise import Kinked
from reductions.arrays import Array, Values
from reductions.atoms.robust import Profile


@dataclass(frozen=True, eq=False)
class ConcaveLoss:
    """The sum of weights * phi(|r|)."""

    profile: Profile
    weights: Values

    def value(self, r: Array) -> float:
        return float(np.sum(self.weights * self.profile.at(np.abs(r))[0]))

    def conjugate(self, y: Array) -> float:
        raise NotImplementedError("A concave loss has no useful dual.")

    def majorant(self, r: Array | None) -> Kinked:
        """Return the weighted l1 loss that, plus a constant, touches this one from above at r.

        None stands for r = 0.
        """
        slopes = self.weights * self.profile.at(np.array(0.0) if r is None else np.abs(r))[1]
        return Kinked(-slopes, slopes)
