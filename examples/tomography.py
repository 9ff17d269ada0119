"""Estimate a state of five qubits from a quarter of its Pauli expectations.

After Gross, Liu, Flammia, Becker and Eisert, "Quantum State Tomography via Compressed Sensing".
"""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import gaugeopt

rng = np.random.default_rng(0)
paulis = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
words = rng.integers(4, size=(256, 5))
observables = sp.csr_array([functools.reduce(np.kron, paulis[word]).ravel() for word in words])

state = rng.normal(size=32) + 1j * rng.normal(size=32)
state /= np.linalg.norm(state)
# trace(P R) is the product of P's entries by rows with R's by columns.
readings = (observables @ np.outer(state, state.conj()).ravel("F")).real
readings += 0.01 * rng.normal(size=len(readings))

R = cp.Variable((32, 32), hermitian=True)
misfit = cp.sum_squares(cp.real(observables @ cp.vec(R, "F")) - readings)
result = gaugeopt.solve(cp.Problem(cp.Minimize(misfit), [R >> 0, cp.trace(R) == 1]))

fidelity = np.vdot(state, R.value @ state).real
print(f"{result.status}, with a fidelity of {fidelity:.3f} at rank {result.low_rank(R).rank}")
