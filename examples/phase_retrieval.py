"""Recover a complex signal from the powers of random measurements, which have lost their phases.

After Candes, Strohmer and Voroninski, "PhaseLift: Exact and Stable Signal Recovery from Magnitude
Measurements via Convex Programming". Each power is linear in the matrix X = x x^H.
"""

import cvxpy as cp
import numpy as np

import gaugeopt

rng = np.random.default_rng(0)
signal = np.exp(2j * np.pi * np.linspace(0, 2, 64) ** 2)
A = rng.normal(size=(448, 64)) + 1j * rng.normal(size=(448, 64))

X = cp.Variable((64, 64), hermitian=True)
measured = cp.real(cp.diag(A @ X @ A.conj().T)) == np.abs(A @ signal) ** 2
result = gaugeopt.solve(cp.Problem(cp.Minimize(cp.real(cp.trace(X))), [X >> 0, measured]))

factors = result.low_rank(X)
found = factors.U[:, 0] * np.sqrt(factors.s[0])
found *= np.exp(1j * np.angle(np.vdot(found, signal)))  # No measurement sees a common phase.
error = np.linalg.norm(found - signal) / np.linalg.norm(signal)
print(f"{result.status}, with a relative error of {error:.1e}")
