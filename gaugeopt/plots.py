"""Matplotlib views of results and paths. Each function returns its figure."""

from typing import Any

import numpy as np

from gaugeopt.extras import optional
from gaugeopt.paths import Path
from gaugeopt.result import Result

pyplot, ticker = optional("matplotlib.pyplot", "plots"), optional("matplotlib.ticker", "plots")

__all__ = ["convergence", "path", "spectrum"]


def _panels(count: int, title: str | None) -> tuple[Any, Any]:
    size = (6, 2 + 1.6 * count)
    figure, axes = pyplot.subplots(
        count, sharex=True, figsize=size, layout="constrained", squeeze=False
    )
    if title:
        figure.suptitle(title, parse_math=False)
    for ax in axes[:, 0]:
        ax.grid(alpha=0.25)
    return figure, axes[:, 0]


def convergence(result: Result, *, title: str | None = None) -> Any:
    """Plot the value and the bound, and below them the gap and any residual, by iteration.

    A solve proves a bound at every iterate only under ``verbose``, ``callback`` or ``time_limit``.
    """
    if not result.history:
        raise ValueError(f"This result has no iterates to plot: it came from {result.algorithm}.")
    figure, (top, bottom) = _panels(2, title)

    def column(name: str) -> Any:
        return np.array([getattr(record, name) for record in result.history], float)

    top.plot(column("value"), ".-", label="value")
    top.plot(column("bound"), ".-", label="bound")
    for name, colour in (("gap", "C2"), ("residual", "C3")):
        errors = column(name)
        if (is_shown := (errors > 0) & np.isfinite(errors)).any():
            bottom.semilogy(np.where(is_shown, errors, np.nan), ".-", color=colour, label=name)
            bottom.legend()
    top.set_ylabel("objective")
    top.legend()
    bottom.set(xlabel="iteration", ylabel="relative error")
    bottom.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure


def path(results: Path, variable: Any = None, *, title: str | None = None) -> Any:
    """Plot a variable's singular values along a path, and below them any score.

    ``variable`` is as in `Result.low_rank`.
    """
    if not len(results):
        raise ValueError("The path has no points.")
    figure, axes = _panels(1 + (results.scores is not None), title)
    order = np.argsort(results.values)
    values, spectra = results.values[order], [results[k].low_rank(variable).s for k in order]
    width = max(1, *map(len, spectra))
    axes[0].plot(
        values,
        [np.pad(s, (0, width - len(s))) for s in spectra],
        color="C0",
        alpha=0.7,
        linewidth=1,
    )
    axes[0].set_ylabel("singular values")
    if results.scores is not None:
        axes[1].plot(values, results.scores[order], ".-", color="C1")
        axes[1].set_ylabel("validation score")
        for ax in axes:
            ax.axvline(results.best_value, color="grey", linestyle="--", label="best")
        axes[1].legend()
    axes[-1].set(xlabel="parameter", xscale="log" if values[0] > 0 else "linear")
    return figure


def spectrum(result: Result, variable: Any = None, *, title: str | None = None) -> Any:
    """Plot a variable's singular values, largest first. ``variable`` is as in `Result.low_rank`."""
    singular = result.low_rank(variable).s
    figure, (ax,) = _panels(1, title)
    ax.plot(np.arange(1, len(singular) + 1), singular, "o", markersize=4)
    ax.set(
        xlabel=f"index (rank {len(singular)})",
        ylabel="singular value",
        yscale="log" if len(singular) else "linear",
    )
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    return figure
