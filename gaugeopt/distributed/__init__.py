"""Observations in a Dask DataFrame, which stay on the workers."""

import math
import numbers
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from gaugeopt.extras import optional
from reductions.adapter.nodes import AddExpression, MulExpression, NegExpression, Promote
from reductions.arrays import dense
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

    Each worker joins its partitions once and keeps them, and runs the same kernels as a local
    solve. Only factors and thin products travel. If a worker is lost, its partitions are read
    again from the frame.

    Parameters
    ----------
    X : cvxpy.Expression of shape (m, n)
        A variable that also carries a nuclear norm. Row effects of shape (m, 1), column effects of
        shape (1, n) and scalars may be added to it. Each is affine, or constant.
    frame : dask.dataframe.DataFrame
        One observation in each line.
    row, column, value : str
        Column names. ``row`` and ``column`` hold integer positions in ``X``. Lines with a missing
        value are left out.
    loss : {"squares", "huber", "logistic"}
        ``(x - value)^2``, ``cp.huber(x - value, width)``, or ``log(1 + exp(-value x))`` for values
        of -1 and 1.
    """
    arguments = _arguments(X)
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
    from gaugeopt.distributed.cluster import Shards
    from gaugeopt.distributed.partitioned import PartitionedLoss

    shards = Shards(frame[[row, column, value]], X.shape, loss, float(width))
    source = PartitionedLoss(shards, X.shape, loss)
    return remote_loss(*arguments, source.centred() if len(arguments) > 1 else source)


def _summands(node: Any, is_negated: bool = False) -> Iterator[Any]:
    """Yield the terms of a sum, each as it was before broadcasting."""
    if isinstance(node, AddExpression | Promote | cp.broadcast_to | NegExpression):
        for arg in node.args:
            yield from _summands(arg, is_negated != isinstance(node, NegExpression))
        return
    if type(node) is MulExpression and node.ndim == 2 and node.args[0].shape[1:] == (1,):
        # CVXPY broadcasts a column or a row by a product with ones.
        for own, other in node.args, node.args[::-1]:
            if isinstance(other, cp.Constant) and (dense(other.value) == 1).all():
                yield from _summands(own, is_negated)
                return
    yield -node if is_negated else node


def _arguments(model: Any) -> list[Any]:
    """Return a model's matrix variable, followed by its row and column effects if it has any."""
    if isinstance(model, cp.Expression) and model.ndim == 2 and model.is_affine():
        summands = list(_summands(model))
        matrices = [own for own in summands if own.shape == model.shape]
        if len(matrices) == 1 and isinstance(matrices[0], cp.Variable):
            effects = [cp.Constant(np.zeros(length)) for length in model.shape]
            for own in (own for own in summands if own is not matrices[0]):
                axis = int(own.ndim > 0 and own.shape[-1] > 1)
                effects[axis] = effects[axis] + cp.vec(own, order="F")
            return matrices + effects * (len(summands) > 1)
    raise TypeError(
        "X must be a matrix cvxpy.Variable, plus any scalars and row and column effects, "
        "as in X + mean + rows + columns with shapes (m, 1) and (1, n)."
    )
