"""`read_sdpa`. The parser is loaded on first use, so importing gaugeopt does not wait for it."""

import os
from typing import Any

from gaugeopt.sdpa.building import problem_in


def read_sdpa(path: str | os.PathLike[str]) -> Any:
    """Read a semidefinite program from a file in SDPA's sparse format.

    The problem is to maximise <F0, Y> subject to <Fk, Y> = ck for k = 1..m, over block-diagonal
    PSD matrices Y. That is SDPA's dual and CSDP's primal. Time and memory follow the number of
    entries in the file, and not the squares of the blocks' orders.

    Parameters
    ----------
    path : str or os.PathLike
        A ``.dat-s`` file, which may be gzipped under any name.

    Returns
    -------
    cvxpy.Problem
        Block b is ``problem.var_dict[f"Y{b}"]``, from "Y1": a PSD matrix, or a nonnegative
        vector if its size is negative. The one constraint holds all m equalities, and is absent
        if m is zero. Its ``dual_value`` is SDPA's x, which minimises c'x subject to
        sum(xk Fk) - F0 being PSD.

    Warns
    -----
    UserWarning
        If some Fk has no entries and its ck is not zero, as when a file is cut short.

    Raises
    ------
    ValueError
        With the path, the line and the cause, if the file is malformed, has integer variables,
        or has sizes that cannot fit in memory.
    OSError
        If the file cannot be read.
    """
    return problem_in(path)
