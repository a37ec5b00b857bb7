"""What ``--problem`` names: a function on each node, in place of data and a linear model."""

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import require
from ..parallel.group import Group
from ..plugins.base import Plugin, name_of, place_of
from ..plugins.blame import blaming, demand
from ..plugins.choices import Choices, built
from ..plugins.keeping import packed, unpack
from ..plugins.loading import named
from .function import FunctionProblem, starting_point


class Problem(Plugin):
    """One node's function. Checkpoints keep its numbers and generators, but not its arrays."""

    smoothness: float | None = None  # this node's L, from which the default step follows
    strong_convexity: float = 0.0  # and its μ
    optimum: ArrayLike | None = None  # of the nodes' mean function; otherwise it is searched for

    def start(self, rank: int, size: int, random: np.random.Generator) -> ArrayLike:
        """Returns x0. All nodes set out from that of rank 0."""
        raise NotImplementedError

    def gradient(self, x: Array) -> ArrayLike:
        raise NotImplementedError

    def objective(self, x: Array) -> float:
        return math.nan

    def _check(self) -> None:
        for name in ("start", "gradient"):
            written = getattr(type(self), name) is not getattr(Problem, name)
            demand(written, self._place, f"{name_of(type(self))} has no {name}. Write one.")

    def _keeps(self, value: Any) -> bool:
        return isinstance(value, int | float | np.integer | np.floating | np.random.Generator)


class LeastSquares(Problem):
    """The paper's synthetic problem. Node i of n has ½‖(i/n)x − b‖², with b ~ N(0, ς²/i²)."""

    name = "least-squares"
    dimension: int = 10
    heterogeneity: float = 10.0  # ς²

    def _check(self) -> None:
        require(
            self.dimension > 0 and self.heterogeneity >= 0,
            "least-squares needs a dimension of 1 or more, and a heterogeneity of 0 or more.",
        )

    def start(self, rank: int, size: int, random: np.random.Generator) -> Array:
        self.a, deviation = (rank + 1) / size, math.sqrt(self.heterogeneity) / (rank + 1)
        self.b = random.normal(0, deviation, self.dimension)
        self.smoothness = self.strong_convexity = self.a**2
        return np.ones(self.dimension)  # at ς = 0 the optimum is 0, where a start shows nothing

    def gradient(self, x: Array) -> Array:
        return self.a * (self.a * x - self.b)

    def objective(self, x: Array) -> float:
        return float(np.square(self.a * x - self.b).sum() / 2)


def problem_named(name: str) -> type[Problem]:
    return named(Problem, "--problem", name)


class CustomProblem(FunctionProblem):
    """Building one is collective. Monitoring and earlier runs leave no trace in its sampler."""

    def __init__(self, group: Group, kind: type[Problem], choices: Choices, seed: int) -> None:
        self._rank, self._random = group.rank, np.random.default_rng([seed, group.rank + 1])
        with group.together(), blaming():
            self.plugin = plugin = built(kind, choices)
            x0 = plugin.start(group.rank, group.size, self._random)
            start = starting_point(x0, f"{place_of(kind, 'start')}: start must return x0,")
            self._check_attributes(start)
        what = f"{place_of(kind, 'start')}: the shape and type of x0"
        group.check_same({what: (start.shape, start.dtype.name)})
        super().__init__(plugin.gradient, self._value, group.copy_from_root(start), measured=True)
        self.place, self._at_start = f"{place_of(kind, 'gradient')}: ", packed(plugin)
        bounds = [plugin.smoothness or math.inf, -plugin.strong_convexity, plugin.optimum is None]
        most, least, is_unknown = group.max(np.array(bounds, float)).tolist()
        self.smoothness, self.strong_convexity = most if most < math.inf else None, 0 - least
        self.optimum = None if is_unknown else np.array(plugin.optimum, float).ravel()

    def _check_attributes(self, start: Array) -> None:
        plugin = self.plugin
        for name, value in (
            ("smoothness", plugin.smoothness or 0),
            ("strong_convexity", plugin.strong_convexity),
        ):
            is_fit = isinstance(value, numbers.Real) and 0 <= value < math.inf
            demand(is_fit, plugin._place, f"{name} must be a number of 0 or more, not {value!r}.")
        demand(
            plugin.optimum is None or np.shape(plugin.optimum) == start.shape,
            plugin._place,
            f"optimum must be an array in the shape of x0, {start.shape}.",
        )

    def _value(self, x: Array) -> float:
        value = np.asarray(self.plugin.objective(x))
        demand(
            value.size == 1 and value.dtype.kind in "fiu",
            place_of(type(self.plugin), "objective"),
            f"objective returned {value.dtype} values of shape {value.shape}. Return one number.",
        )
        return float(value.item())

    def sampler(self, seed: int) -> dict[str, Any]:
        unpack(self.plugin, self._at_start)
        self._random.bit_generator.state = np.random.PCG64([seed, self._rank]).state
        return {"problem": self.plugin, "random": self._random}

    def evaluate(self, x: Array) -> tuple[float, Array]:
        state, random = packed(self.plugin), self._random.bit_generator.state
        found = super().evaluate(x)
        unpack(self.plugin, state)
        self._random.bit_generator.state = random
        return found
