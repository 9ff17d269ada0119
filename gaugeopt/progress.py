"""A progress bar for a terminal, a log file or a notebook."""

import html
import shutil
import sys
import time
from typing import Any, Self

_WIDTH = 24


def _notebook_display() -> Any:
    """Return IPython's display function if a notebook is running, without importing IPython."""
    ipython = sys.modules.get("IPython")
    is_kernel = ipython and hasattr(ipython.get_ipython(), "kernel")
    return sys.modules["IPython.display"].display if is_kernel else None


class Bar:
    """Counts steps up to a ``total``, which may change. Unless ``is_shown``, it does nothing.

    A terminal gets one line that is redrawn, and a file a line for each step. A notebook gets a
    plain HTML element, which needs no widgets and is still there in a saved copy.
    """

    def __init__(self, title: str, total: int, is_shown: bool) -> None:
        self.total, self._title, self._is_shown = total, title, is_shown
        self._done, self._note, self._started = 0, "", time.perf_counter()
        self._display, self._is_terminal = _notebook_display(), is_shown and sys.stdout.isatty()
        self._handle: Any = None
        self._length = 0

    def __enter__(self) -> Self:
        if self._display or self._is_terminal:
            self._draw()
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_terminal and not self._display:
            print(flush=True)

    def advance(self, note: str) -> None:
        self._done, self._note = self._done + 1, note
        self.total = max(self.total, self._done)
        self._draw()

    def finish(self, note: str) -> None:
        """Fill the bar, since the steps that are left will not be needed."""
        self.total, self._note = self._done, note
        self._draw()

    def _draw(self) -> None:
        if not self._is_shown:
            return
        total, seconds = max(self.total, 1), time.perf_counter() - self._started
        status = "  ".join(
            filter(None, [f"{self._done}/{self.total}", f"{seconds:.1f} s", self._note])
        )
        line = f"{self._title} [{'#' * (_WIDTH * self._done // total):.<{_WIDTH}}] {status}"
        if self._display:
            element = (
                f'<div style="white-space:pre-wrap;font-variant-numeric:tabular-nums">'
                f'{html.escape(self._title)} <progress value="{self._done}" max="{total}" '
                f'style="vertical-align:middle"></progress> {html.escape(status)}</div>'
            )
            forms = {"text/html": element, "text/plain": line}
            if self._handle:
                self._handle.update(forms, raw=True)
            else:
                self._handle = self._display(forms, raw=True, display_id=True)
        elif self._is_terminal:
            # A line that wraps cannot be redrawn.
            line = line.ljust(self._length)[: shutil.get_terminal_size().columns - 1]
            self._length = len(line)
            print(f"\r{line}", end="", flush=True)
        else:
            print(line, flush=True)
