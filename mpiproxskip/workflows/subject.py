"""What is minimized: a linear model on data, or a ``--problem``."""

import zlib
from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from ..arrays import Array
from ..network.network import Network
from ..parallel.group import Group
from ..plugins.choices import settings_of
from ..plugins.source import fingerprint
from ..problems.custom import CustomProblem, problem_named
from ..problems.linear import LinearProblem
from ..report.folder import summary_of, write_run
from ..solver.identity import Identity
from ..solver.loop import Solver
from ..solver.reference import stationary_point
from ..solver.result import Result
from .settings import Settings


class Subject(ABC):
    """Loaded once, and ready for any number of runs. Methods are collective, unless local."""

    problem: LinearProblem | CustomProblem

    def __init__(self, group: Group) -> None:
        self.group, self._began = group, perf_counter()
        self._reference_cost: dict[str, float] = {}

    def _loaded(self, own_checksum: int) -> None:
        checksum = zlib.crc32(str(self.group.rank).encode(), own_checksum)
        self._checksum = int(self.group.sum(checksum))
        self.load_seconds = perf_counter() - self._began

    @abstractmethod
    def _find_optimum(self, group: Group) -> Array: ...

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Local."""

    @abstractmethod
    def write(self, folder: Path, summary: dict[str, Any], result: Result) -> None:
        """The run folder. Local."""

    @cached_property
    def content(self) -> int:
        """Its sum over the ranks does not depend on how the rows are spread. Local."""
        return 0

    def under(self, settings: Settings) -> "Subject":
        """As another case of a comparison has it."""
        return self

    @cached_property
    def optimum(self) -> Array:
        """A measuring device, so its traffic is kept out of the runs' accounts."""
        began, group = perf_counter(), self.group.fork("monitor")
        optimum = self._find_optimum(group)
        self._reference_cost = {"bytes": group.total_sent(), "seconds": perf_counter() - began}
        return optimum

    def identity(self, settings: Settings, network: Network) -> Identity:
        """Local, and whole on rank 0."""
        source = fingerprint(settings.kinds)
        return {
            "ranks": self.group.size,
            "data": self._checksum,
            "graph": network.checksum,
            "options": settings.to_json(),
            **({"source": source} if source else {}),
        }

    def summary(
        self, solver: Solver, result: Result, total_seconds: float, **more: Any
    ) -> dict[str, Any]:
        """Local."""
        outside = {"total": total_seconds, "load": self.load_seconds, "setup": solver.setup_seconds}
        measured = {"reference": self._reference_cost} if self._reference_cost else {}
        seconds = outside | result.seconds
        return summary_of(result, seconds=seconds, data=self.describe(), **measured, **more)


class NamedProblem(Subject):
    problem: CustomProblem

    def __init__(self, group: Group, settings: Settings, network: Network | None = None) -> None:
        super().__init__(group)
        if network:
            network.confine(group)
        self._name, self._choices = str(settings.problem), settings.problem_choices
        self._seed, self._variants = settings.data.seed, {self._choices: self}
        with group.charging("load"), np.errstate(all="ignore"):
            self.problem = CustomProblem(
                group, problem_named(self._name), self._choices, self._seed
            )
            self._options = settings_of(self.problem.plugin)
            # The gradient shows a change in any data that the problem has read.
            start = self.problem.start
            self._loaded(zlib.crc32(start.tobytes() + self.problem.evaluate(start)[1].tobytes()))

    def under(self, settings: Settings) -> Subject:
        if (choices := settings.problem_choices) not in self._variants:
            self._variants[choices] = NamedProblem(self.group, settings)
        return self._variants[choices]

    def _find_optimum(self, group: Group) -> Array:
        stated = self.problem.optimum
        with np.errstate(all="ignore"):
            return stationary_point(group, self.problem) if stated is None else stated

    def describe(self) -> dict[str, Any]:
        return {"source": self._name, "parameters": len(self.problem.start), "set": self._options}

    def write(self, folder: Path, summary: dict[str, Any], result: Result) -> None:
        x = None if result.status == "diverged" else result.x.reshape(self.problem.shape)
        write_run(folder, summary, result.trace, solution=x)
