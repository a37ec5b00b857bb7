"""A small network on label-skewed digits: mpiexec -n 4 python examples/pytorch_digits.py

Each rank sees only a few of the ten digits. Both methods take the same steps and about the same
rounds, in float32, but local-DSGD's nodes drift towards their own digits between rounds.
"""

import numpy as np
import torch
from mpi4py import MPI
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from mpiproxskip import minimize

comm = MPI.COMM_WORLD
torch.set_num_threads(1)
torch.manual_seed(0)
pixels, digits = load_digits(return_X_y=True)
images, labels = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(digits)
train, test = np.arange(1400), np.arange(1400, len(digits))
own = np.array_split(train[np.argsort(digits[train], kind="stable")], comm.size)[comm.rank]
network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))
start = parameters_to_vector(network.parameters()).detach().numpy().copy()
random = np.random.default_rng(comm.rank)


def loss(x: np.ndarray, rows: np.ndarray) -> torch.Tensor:
    vector_to_parameters(torch.from_numpy(x), network.parameters())
    return nn.functional.cross_entropy(network(images[rows]), labels[rows])


def gradient(x: np.ndarray) -> np.ndarray:
    parts = torch.autograd.grad(loss(x, random.choice(own, 32)), list(network.parameters()))
    return parameters_to_vector(parts).numpy()


for algorithm in ("proxskip", "local-dsgd"):
    result = minimize(
        gradient, start, algorithm=algorithm, step_size=0.1, local_steps=20, iterations=2000
    )
    if comm.rank == 0:
        training_loss = loss(result.x, train).item()
        accuracy = (network(images[test]).argmax(dim=1) == labels[test]).float().mean()
        cost = f"{result.rounds} rounds, {result.bytes['gossip'] / 1e6:.1f} MB"
        print(
            f"{algorithm + ':':<12}loss {training_loss:.3f}, test accuracy {accuracy:.3f}, {cost}"
        )
