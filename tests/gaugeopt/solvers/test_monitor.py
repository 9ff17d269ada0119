"""What the monitor keeps of the iterates."""

from types import SimpleNamespace

import pytest

from gaugeopt.options import Options
from gaugeopt.solvers.control.monitor import Iterate, Monitor


@pytest.mark.parametrize(("later", "kept"), [(5.5, 5.5), (5.7, 5.0)])
def test_the_best_point_takes_no_bound_that_it_refutes(later, kept):
    monitor, point = Monitor(Options(), 1, 0.0, lambda progress: None), SimpleNamespace(rank=1)
    for value, bound in (5.6, 5.0), (5.8, later):
        monitor.record(Iterate(point, [], [], value, 1.0, bound=bound, gap=1 - bound / value))
    assert (monitor.best.value, monitor.best.bound) == (5.6, kept)
