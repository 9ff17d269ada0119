"""Readers for the public data sets."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp


def text_lines(path):
    try:
        lines = Path(path).read_text("utf-8-sig").strip().splitlines()
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text.") from None
    if not lines:
        raise ValueError(f"{path} is empty.")
    return lines


def read_graph(path):
    """Return the Laplacian of a G-set file: "nodes edges", then one-based "i j weight"."""
    lines = text_lines(path)
    order = int(lines[0].split()[0])
    i, j, weight = np.loadtxt(lines[1:], unpack=True)
    if len(weight) != int(lines[0].split()[1]):
        raise ValueError(f"{path} announces {lines[0].split()[1]} edges and lists {len(weight)}.")
    W = sp.coo_array((weight, (i.astype(int) - 1, j.astype(int) - 1)), shape=(order, order))
    W = (W + W.T).tocsr()
    return sp.diags_array(W.sum(axis=1)).tocsr() - W
