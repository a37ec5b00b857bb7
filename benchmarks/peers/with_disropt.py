"""DISROPT's seconds per iteration on two saved shards, for the methods nearest to ProxSkip."""

import json
import sys
from time import perf_counter

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking, SubgradientMethod
from disropt.functions import Logistic, SquaredNorm, Variable
from disropt.problems import Problem
from mpi4py import MPI
from scipy.special import expit

comm = MPI.COMM_WORLD
shard = np.load(f"{sys.argv[1]}/{comm.rank}.npz")
signed = -(2 * shard["labels"][:, None] - 1) * shard["rows"]
l2, (rows, features) = float(shard["l2"]), signed.shape


class HandWritten:
    def subgradient(self, x: np.ndarray) -> np.ndarray:
        return (expit(signed @ x[:, 0]) @ signed)[:, None] / rows + l2 * x


def seconds(method: type, function: object, iterations: int) -> float:
    other = 1 - comm.rank
    agent = Agent(in_neighbors=[other], out_neighbors=[other], in_weights=[0.5, 0.5])
    problem = Problem()
    problem.objective_function = function
    agent.set_problem(problem)
    algorithm = method(agent, np.zeros((features, 1)))
    comm.Barrier()
    began = perf_counter()
    algorithm.run(iterations, float(shard["step_size"]))
    return comm.allreduce(perf_counter() - began, MPI.MAX) / iterations


x = Variable(features)
own_functions = np.full((rows, 1), 1 / rows) @ Logistic(signed.T @ x) + l2 / 2 * SquaredNorm(x)
point = np.full((features, 1), 0.1)
assert np.allclose(own_functions.subgradient(point), HandWritten().subgradient(point))
timings = [
    (
        "DISROPT gradient tracking, own functions",
        "full",
        seconds(GradientTracking, own_functions, 3),
    ),
    ("DISROPT gradient tracking, NumPy", "full", seconds(GradientTracking, HandWritten(), 500)),
    ("DISROPT subgradient, NumPy", "full", seconds(SubgradientMethod, HandWritten(), 500)),
]
if comm.rank == 0:
    print(json.dumps(timings))
