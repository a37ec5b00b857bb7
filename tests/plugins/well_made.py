"""Plug-ins that use every part of the interface."""

from collections import deque

import numpy as np

from mpiproxskip import Compressor, Method, Problem


class Rounds(Method):
    """ProxSkip at χ = 1, or LED."""

    name = "rounds"

    def round(self, node):
        mixed = (self.x + node.mix(self.x)) / 2
        self.correction = self.correction + node.comm_prob * (self.x - mixed)
        self.x = mixed


class Helped(Rounds):
    name = "helped"
    allows = ("preconditioning", "restarts", "extrapolation")


class Heir(Helped):
    name = "heir"


class Steps(Method):
    """ProxSkip again, by hand."""

    name = "steps"

    def step(self, node):
        z = self.x - node.step_size * node.gradient(self.x) - self.correction
        mixed = z
        if node.coin():
            heard = node.exchange(z)
            mixed = (z + sum(w * heard[rank] for rank, w in node.weights.items())) / 2
        self.correction += node.comm_prob * (z - mixed)
        self.x = node.prox(mixed, node.step_size)


class Busy(Method):
    """Five exchanges and a mean in each round, and state of every kind."""

    name = "busy"
    hops: int = 5

    def start(self, node):
        self.table = np.zeros((2, len(self.x)))
        self.row, self.past, self.count = self.table[1], deque(maxlen=3), 0
        self._helper = lambda v: v / 2

    def step(self, node):
        self.count += 1
        self.x = self.x - node.step_size * node.gradient(self.x)
        self.past.append((self.x, np.float32(node.random.normal())))
        self.row += 1e-3 * sum(float(weight) * x for x, weight in self.past)
        if self.count % 2 == 0:
            self.late = {"drift": self._helper(node.mean(self.table[1]))}
            for _ in range(self.hops):
                self.x = node.mix(self.x)
        if self.count > 2:
            self.x -= 1e-3 * self.late["drift"]


class Ragged(Compressor):
    """Exact, with payloads of any length."""

    name = "ragged"

    def encode(self, v, random):
        return v.tobytes() + bytes(int(random.integers(50)))

    def decode(self, payload, size):
        return np.frombuffer(payload, count=size)


class Half(Compressor):
    name = "half"

    def encode(self, v, random):
        scale = np.abs(v).max() or np.float64(1)
        return scale.tobytes() + (v / scale).astype(np.float16).tobytes()

    def decode(self, payload, size):
        return np.frombuffer(payload[:8]) * np.frombuffer(payload[8:], np.float16)


class Shaky(Problem):
    """The mean of the ranks, as a matrix, from noisy gradients."""

    name = "shaky"
    noise: float = 0.0

    def start(self, rank, size, random):
        self.rank, self.random, self.calls = rank, random, 0
        return np.zeros((2, 3))

    def gradient(self, x):
        self.calls += 1
        return np.sinh(x - self.rank) + self.noise * self.random.normal(size=(2, 3)) / self.calls
