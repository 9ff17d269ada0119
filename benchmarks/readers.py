"""Readers for the public data sets."""

from pathlib import Path

import cvxpy as cp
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


def read_sdpa(path):
    """Return the problem max <F0, Y> with <Fk, Y> = ck and Y PSD, from an SDPA sparse file."""
    separators = str.maketrans("{}(),", "     ")
    lines = [line.translate(separators).split() for line in text_lines(path)]
    lines = [line for line in lines if line and line[0][0] not in '"*']
    count, blocks = int(lines[0][0]), int(lines[1][0])
    sizes, limits = [int(size) for size in lines[2][:blocks]], np.array(lines[3][:count], float)
    table = np.array(lines[4:], float)
    total = 0
    for block, size in enumerate(sizes, 1):
        k, _, i, j, value = table[table[:, 1] == block].T
        k, i, j = k.astype(int), i.astype(int) - 1, j.astype(int) - 1
        if size < 0:
            rows = sp.csr_array((value, (k, i)), shape=(count + 1, -size))
            total = total + rows @ cp.Variable(-size, nonneg=True)
        else:
            layout = (value * (1 + (i != j)), (k, i * size + j))
            rows = sp.csr_array(layout, shape=(count + 1, size * size))
            total = total + rows @ cp.vec(cp.Variable((size, size), PSD=True), order="C")
    return cp.Problem(cp.Maximize(total[0]), [total[1:] == limits])
