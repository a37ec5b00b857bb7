"""CHOCO-SGD and top-k as a plug-in. docs/adding-a-method.md walks through it."""

import numpy as np

from mpiproxskip import Compressor, Method


class Choco(Method):
    name = "my-choco"
    exact = False  # with a fixed step it stops short of the optimum
    gamma: float = 0.3

    def start(self, node):
        self.copies = {rank: np.zeros_like(self.x) for rank in node.weights}

    def step(self, node):
        x, own = self.x - node.step_size * node.gradient(self.x), self.copies[node.rank]
        for rank, change in node.exchange(x - own).items():
            self.copies[rank] += change
        pull = sum(w * (self.copies[rank] - own) for rank, w in node.weights.items())
        self.x = x + self.gamma * pull


class Largest(Compressor):
    name = "largest"
    fraction: float = 0.25

    def encode(self, v, random):
        kept = np.zeros(len(v), bool)
        kept[np.argsort(-np.abs(v))[: int(np.ceil(self.fraction * len(v)))]] = True
        return np.packbits(kept).tobytes() + v[kept].tobytes()

    def decode(self, payload, size):
        v, split = np.zeros(size), (size + 7) // 8
        kept = np.unpackbits(np.frombuffer(payload[:split], np.uint8), count=size)
        v[kept == 1] = np.frombuffer(payload[split:])
        return v
