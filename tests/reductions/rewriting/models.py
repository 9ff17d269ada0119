"""For each rewriting, a cost and constraints on which it fires."""

import cvxpy as cp
import numpy as np

rng = np.random.default_rng(0)
A, M, B = rng.normal(size=(9, 4)), rng.normal(size=(4, 4)), rng.normal(size=(9, 4))
C, y, ones = M @ M.T + np.eye(4), rng.normal(size=9), np.ones(4)
squares, nuclear = cp.sum_squares, cp.normNuc


def matrix(**attributes):
    return cp.Variable((4, 4), **attributes)


def families():
    columns = [cp.Variable(4) for _ in range(4)]
    fit = sum(squares(A @ w - b) for w, b in zip(columns, B.T, strict=True))
    return [fit + nuclear(cp.vstack(columns))]


def by_hand(X, L, R):
    return [squares(X - M) + cp.trace(L) + cp.trace(R), cp.bmat([[L, X], [X.T, R]]) >> 0]


def crowd():
    parts = [cp.Variable((2, 2), PSD=True) for _ in range(10)]
    return [sum(squares(Z - A[k % 8 : k % 8 + 2, :2]) for k, Z in enumerate(parts))]


def bounds(x):
    limits = [cp.bmat([[1 + k, x[k % 4]], [x[k % 4], 0.1]]) >> 0 for k in range(10)]
    return [squares(x - 3) + cp.norm1(x), *limits]


MODELS = {
    "join_families": families,
    "merge_terms": lambda: [squares((X := matrix()) - M), nuclear(X) <= 2],
    "recognise_nuclear_norm": lambda: by_hand(matrix(), matrix(PSD=True), matrix(PSD=True)),
    "find_symmetric_variables": lambda: [squares((X := matrix()) - M), X == X.T, X >> 0],
    "drop_implied_cone": lambda: [squares((Z := matrix(PSD=True)) - C) - cp.log_det(Z)],
    "absorb_cost": lambda: [cp.trace(C @ (Z := matrix(PSD=True))) - cp.log_det(Z) + cp.norm1(Z)],
    "even_out": lambda: [
        cp.trace(C * np.outer(*[[1, 30, 1, 1]] * 2) @ (Z := matrix(PSD=True)))
        - cp.log_det(Z)
        + cp.sum(cp.abs(Z))
    ],
    "stack_tiny_matrices": crowd,
    "promote_inequalities": lambda: [squares((Z := matrix(symmetric=True)) - M), Z >> np.eye(4)],
    "read_symmetric_parts": lambda: [squares((Z := matrix(symmetric=True)) - M) + nuclear(Z)],
    "batch_inequalities": lambda: bounds(cp.Variable(4)),
    "promote_matrix_norms": lambda: [cp.norm1((X := matrix()) - M), nuclear(X) <= 2],
    "eliminate_fixed_variable": lambda: [
        nuclear(L := matrix()) + cp.norm1(S := matrix()) / 2,
        L + S == M,
    ],
    "minimise_out": lambda: [
        nuclear(L := matrix()) + cp.norm1(S := matrix()) / 2 + squares(L + S - M)
    ],
    "promote_group_norms": lambda: [squares(A @ (w := cp.Variable(4)) - y), cp.norm1(w) <= 0.3],
    "list_corners": lambda: [
        squares(A @ (w := cp.Variable(4)) - y) + cp.norm_inf(w[:2]) + cp.norm_inf(w[2:])
    ],
    "fix_on_factor": lambda: [squares((Z := matrix(PSD=True)) - M), cp.diag(Z) == 1],
    "restrict_to_face": lambda: [squares((Z := matrix(PSD=True)) - C), cp.sum(Z) == 0],
    "absorb_linear_terms": lambda: [
        cp.sum(cp.logistic(z := A @ (w := cp.Variable(4)))) - (y > 0) @ z + cp.norm1(w) / 4
    ],
    "bound_trace": lambda: [squares((Z := matrix(PSD=True)) - C), cp.diag(Z) <= 1],
    "take_out_columns": lambda: [
        squares((A + 5) @ (w := cp.Variable(4)) + cp.Variable() - y) + cp.norm1(w)
    ],
    "orthogonalise_design": lambda: [squares(A @ (X := matrix()) - B) + nuclear(X)],
    "shrink_free_variable": lambda: [
        squares((X := matrix()) - M) + nuclear(X) + squares(X[0, 0] + matrix()[0, 0]),
    ],
}
