"""`as_default`: sending to gaugeopt the solves that other libraries make."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp

from gaugeopt.dispatch.vocabulary import by_name
from gaugeopt.options import OWN_OPTIONS, Options

_given: ContextVar[Mapping[str, Any] | None] = ContextVar("gaugeopt_default", default=None)
_lock = threading.Lock()
_blocks: list[Callable[..., Any]] = []
"""CVXPY's own method, once for each block that is open in any thread."""


def _redirecting(plain: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(plain)
    def solve(problem: Any, *positional: Any, **options: Any) -> Any:
        if (given := _given.get()) is not None and options.get("method") in (None, "gaugeopt"):
            return plain(problem, **{**by_name(positional, options), **given, "method": "gaugeopt"})
        return plain(problem, *positional, **options)

    return solve


@contextmanager
def as_default(**options: Any) -> Iterator[None]:
    """Send every ``Problem.solve`` inside a ``with`` block to gaugeopt.

    Use it around a library that calls `solve` itself. A call may name ``solver="GAUGEOPT"``, and
    one that names another ``method`` keeps it. The block covers its own thread, and the asyncio
    tasks that start in it.

    Parameters
    ----------
    **options
        Options of `gaugeopt.solve`, such as ``tol``. They replace those of each call, and those of
        an enclosing block.
    """
    if unknown := sorted(options.keys() - {*OWN_OPTIONS, "solver"}):
        raise TypeError(
            f"Unknown option {unknown[0]!r}. The options are solver, {', '.join(OWN_OPTIONS)}."
        )
    Options(**{name: value for name, value in options.items() if value is not None})
    with _lock:
        _blocks.append(_blocks[0] if _blocks else cp.Problem.solve)
        if len(_blocks) == 1:
            cp.Problem.solve = _redirecting(_blocks[0])
    try:
        with _giving({**(_given.get() or {}), **options}):
            yield
    finally:
        with _lock:
            plain = _blocks.pop()
            if not _blocks:
                cp.Problem.solve = plain


@contextmanager
def _giving(options: Mapping[str, Any] | None) -> Iterator[None]:
    token = _given.set(options)
    try:
        yield
    finally:
        _given.reset(token)


def plain_cvxpy() -> AbstractContextManager[None]:
    """Leave to CVXPY the solves that gaugeopt's own work makes."""
    return _giving(None)
