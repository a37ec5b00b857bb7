"""Robust regression with your own gradient: mpiexec -n 4 python examples/custom_gradient.py"""

import numpy as np
from mpi4py import MPI

from mpiproxskip import minimize

comm = MPI.COMM_WORLD
random = np.random.default_rng(comm.rank)
truth = np.array([1.0, -2.0, 0.5])
rows = random.normal(size=(500, 3))
targets = rows @ truth + 0.3 * random.standard_cauchy(500)  # with wild outliers


def huber_gradient(x: np.ndarray) -> np.ndarray:
    return rows.T @ np.clip(rows @ x - targets, -1, 1) / len(rows)


result = minimize(
    huber_gradient, np.zeros(3), step_size=0.5, comm_prob=0.3, iterations=5000, tol=1e-6
)

if comm.rank == 0:
    print(f"{result.status} after {result.rounds} rounds and {result.bytes['gossip']:,} bytes")
    print(f"distance to the truth {np.linalg.norm(result.x - truth):.3f}")
