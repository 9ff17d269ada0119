"""Observations in a Dask DataFrame, which stay on the workers."""

import math
import numbers
from typing import Any

import cvxpy as cp

from gaugeopt.extras import optional
from reductions.atoms.remote import remote_loss

dask_dataframe = optional("dask.dataframe", "dask")

__all__ = ["observed_loss"]

_LOSSES = ("squares", "huber", "logistic")


def observed_loss(
    X: Any,
    frame: Any,
    row: Any,
    column: Any,
    value: Any,
    *,
    loss: str = "squares",
    width: float = 1.0,
) -> Any:
    """Return the convex CVXPY atom ``sum of loss(X[row, column], value)`` over a Dask DataFrame.

    Each partition is prepared once and kept on a worker, where it runs the same kernels as a
    local solve. Only factors and thin products travel. If a worker is lost, Dask rebuilds its
    partitions from the frame.

    Parameters
    ----------
    X : cvxpy.Variable, shape (m, n)
        It must also carry a nuclear norm.
    frame : dask.dataframe.DataFrame
    row, column, value
        Column names. ``row`` and ``column`` hold integer positions in ``X``. Lines with a missing
        value are left out.
    loss : {"squares", "huber", "logistic"}
        ``(x - value)^2``, ``cp.huber(x - value, width)``, or ``log(1 + exp(-value x))`` for values
        of -1 and 1.
    """
    if not isinstance(X, cp.Variable) or X.ndim != 2:
        raise TypeError("X must be a matrix cvxpy.Variable.")
    if not isinstance(frame, dask_dataframe.DataFrame):
        raise TypeError(
            f"Expected a Dask DataFrame, not {type(frame).__name__}. See gaugeopt.observations."
        )
    if loss not in _LOSSES:
        raise ValueError(f"loss must be one of {_LOSSES}, not {loss!r}.")
    if not isinstance(width, numbers.Real) or not 0 < float(width) < math.inf:
        raise ValueError(f"width must be a positive number, not {width!r}.")
    for name in (row, column, value):
        if name not in frame.columns:
            raise KeyError(
                f"The frame has no column {name!r}. Its columns are {list(frame.columns)}."
            )
    from gaugeopt.program.partitions import PartitionedLoss

    return remote_loss(X, PartitionedLoss(frame[[row, column, value]], X.shape, loss, float(width)))
