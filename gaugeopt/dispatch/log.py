"""What ``verbose=True`` prints."""

import math
from dataclasses import dataclass

from gaugeopt.options import Progress

_HEADER = " iter       objective           bound      gap residual  rank      time"


@dataclass(frozen=True)
class Log:
    """Prints to standard output, or does nothing."""

    verbose: bool

    def say(self, text: object) -> None:
        if self.verbose:
            print(text, flush=True)

    def progress(self, row: Progress) -> None:
        if not self.verbose:
            return
        if row.iteration == 0:
            self.say(_HEADER)
        bound = "-" if row.bound is None else f"{row.bound:.8g}"
        gap = "-" if row.gap == math.inf else f"{row.gap:.1e}"
        self.say(
            f"{row.iteration:>5} {row.value:>15.8g} {bound:>15} {gap:>8} {row.residual:>8.1e} "
            f"{row.rank:>5} {row.time:>8.2f}s"
        )
