"""Conjugates, and real and imaginary parts, which keep factors factored."""

from typing import Any

import cvxpy as cp
import numpy as np

from reductions.audit.values import Factored, Value, entrywise


def conjugate(node: Any, args: list[Value]) -> Value:
    (arg,) = args
    if isinstance(arg, Factored):
        sparse = None if arg.sparse is None else arg.sparse.conj()
        return Factored(arg.left.conj(), arg.right.conj(), sparse)
    return entrywise(np.conj, args, node.shape) if node.is_complex() else arg


def part(node: Any, args: list[Value]) -> Value:
    """Return a real or an imaginary part. The second is the real part of -i times the value."""
    (arg,) = args
    if not isinstance(arg, Factored):
        return entrywise(np.real if isinstance(node, cp.real) else np.imag, args, node.shape)
    arg = arg if isinstance(node, cp.real) else arg.scaled(-1j)
    left, right = (
        np.hstack([arg.left.real, -arg.left.imag]),
        np.hstack([arg.right.real, arg.right.imag]),
    )
    return Factored(left, right, None if arg.sparse is None else arg.sparse.real)
