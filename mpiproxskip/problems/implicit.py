"""Local steps that follow the curvature they meet, in place of steps of a fixed size.

On a quadratic, the paper's steps from x lead, on average over the coin, to the z that minimises

    f(z) + y·z + (r/2)‖z − x‖²,  with r = p/α and y in the gradient's units.

That z is well defined however steep f is. So each step here is one of L-BFGS towards it, from the
last round's z. An L1 penalty is split off: the vector that the nodes mix is z + σ/r, for their
common subgradient σ, and x and σ come out of its prox.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .compiled import CompiledObjective
from .linear import LinearProblem
from .quasi_newton import QuasiNewton
from .shrinkage import Shrinkage
from .steps import LocalSteps
from .variables import Variables

SOLVED = 0.03  # the local gradient over the pull towards x; further steps would be wasted


class ImplicitSteps(LocalSteps):
    def __init__(
        self, problem: LinearProblem, variables: Variables, pairs: int, stiffness: float
    ) -> None:
        self._variables, self._objective = variables, CompiledObjective(problem, variables)
        self._shrinkage = Shrinkage(problem, variables) if problem.l1 else None
        self._search = QuasiNewton(len(problem.start), pairs, 2 * stiffness)
        self.z, self.gradient, self.x, self.subgradient = np.zeros((4, len(problem.start)))
        self._value, self._stiffness = np.zeros(1), np.array([stiffness], float)

    @property
    def stiffness(self) -> float:
        """r."""
        return self._stiffness[0].item()

    def bind(self, u: Array, correction: Array) -> Callable[[int], None]:
        self._u, self._correction = u, correction
        return self._take

    def evaluate(self) -> None:
        """To be called when z has been set."""
        self._value[0] = self._objective(self.z)
        self.gradient[:] = self._objective.gradient

    def set_out(self) -> None:
        """To be called when a round has set u."""
        self.x[:] = self._u
        if self._shrinkage:
            self.subgradient[:] = self._shrinkage(self._u, self.stiffness)[1]
            self.x -= self.subgradient / self.stiffness

    def set_stiffness(self, stiffness: float) -> None:
        self._stiffness[0] = stiffness
        self._u[:] = self.x + self.subgradient / stiffness

    def imbalance(self) -> Array:
        """The corrected gradient at z, which is zero on all nodes at the optimum."""
        return self.gradient + self._correction + self.subgradient

    def _take(self, steps: int) -> None:
        z, gradient, r, objective = self.z, self.gradient, self.stiffness, self._objective
        constant = self._correction + self.subgradient
        for _ in range(steps):
            pull = r * (z - self.x)
            others = constant + pull
            local_gradient = gradient + others
            if local_gradient @ local_gradient <= SOLVED**2 * (pull @ pull):
                break
            step = self._search.step(local_gradient)
            trial = z + step
            value = objective(trial)
            rise = value - self._value[0] + others @ step + r / 2 * (step @ step)
            change = objective.gradient - gradient + r * step
            if self._search.accepts(step, change, float(local_gradient @ step), rise, value):
                z[:], gradient[:], self._value[0] = trial, objective.gradient, value
        self._u[:] = z + self.subgradient / r if self._shrinkage else z

    def point(self, u: Array) -> Array:
        if self._shrinkage:
            return self._shrinkage(u, self.stiffness, remember=False)[0]
        return self._variables.to_point(u)

    @property
    def row_gradients(self) -> int:
        return self._objective.row_gradients

    def state(self) -> dict[str, Array]:
        names = ("z", "gradient", "x", "subgradient", "_value", "_stiffness")
        state = {name.lstrip("_"): getattr(self, name) for name in names}
        state |= {f"search.{name}": array for name, array in self._search.state().items()}
        return state | ({"signs": self._shrinkage.signs} if self._shrinkage else {})
