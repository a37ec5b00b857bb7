"""ProxSkip at χ = 1, in the two ways that a plug-in can write it."""

from mpiproxskip import Method


class ByRound(Method):
    def round(self, node):
        move = (self.x - node.mix(self.x)) / 2
        self.x -= move
        self.correction += node.comm_prob * move


class ByStep(Method):
    def step(self, node):
        self.x -= node.step_size * node.gradient(self.x) + self.correction
        if node.coin():
            ByRound.round(self, node)
