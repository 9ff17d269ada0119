"""How far inside its domain a loss such as the logarithm holds its rows.

The iterates meet a constraint only in the limit, and a logarithm of -1e-9 has no value. So they
aim a little inside. A wide margin is met sooner, and it is as wide as the tolerance can pay for.
"""

import numpy as np

from gaugeopt.certificates.certifier import Check
from gaugeopt.losses.curves import SteepLoss
from gaugeopt.program.scales import Scales

_WIDEST, _NARROWEST = 1e-3, 1e-11
"""The limits of a margin, as shares of its row's size. The second is far above rounding."""

_SHARE = 0.2
"""The share of the tolerance that the margins may cost."""

_STEADY = 2.0
"""They change only by at least this factor, so that the steps converge."""


class Margins:
    """Sets the margins of one solve's losses."""

    def __init__(self, scales: Scales, tol: float) -> None:
        self._tol, self._share = tol, _WIDEST
        self._confined = [
            (k, t.loss, scales.row_sizes(t), np.abs(scales.program.written_offset(t)))
            for k, t in enumerate(scales.program.terms)
            if isinstance(t.loss, SteepLoss) and t.loss.margin
        ]
        self._apply()

    def _apply(self) -> None:
        for _, loss, sizes, constants in self._confined:
            assert loss.margin
            loss.margin.widths = self._share * sizes + _NARROWEST * constants
            loss.margin.tol = self._tol

    def adapt(self, check: Check) -> None:
        """Price the margins at a checked point's multipliers."""
        duals = check.evaluation.duals
        price = sum(float(loss.pushes(duals[k]) @ sizes) for k, loss, sizes, _ in self._confined)
        if price > 0:
            share = min(max(_SHARE * self._tol * check.magnitude / price, _NARROWEST), _WIDEST)
            if not 1 / _STEADY < share / self._share < _STEADY:
                self._share = share
                self._apply()
