"""All that the user chose for one fit."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..algorithms import Unsuited, algorithm_named, completed, wiring_for
from ..algorithms.base import Method
from ..data.named import default_loss
from ..errors import require
from ..network.compressors import compressor_named
from ..network.costs import modelling_in
from ..network.topologies import Wiring
from ..options import (
    CV,
    DataOptions,
    MethodOptions,
    ModelOptions,
    ReadOptions,
    StopOptions,
    check_count,
    flag,
)
from ..plugins.base import Plugin
from ..plugins.choices import Choices, built, chosen, options_of
from ..problems.custom import Problem, problem_named

ONLY_IF_GIVEN: tuple[str, ...] = ("gossip_steps", "as_published", "set", "problem")
ONLY_IF_GIVEN += (
    "link",
    "slow_node",
    "ranks_per_host",
    "errors",
    "reference_level",
    "site_effects",
)
INFERENCE_TOL = 1e-8  # tol is relative to all the coefficients, and people read the small ones too


def kinds_of(values: Mapping[str, Any]) -> list[type[Plugin]]:
    """The method, the compressor and any problem that these options name."""
    method = algorithm_named(values.get("algorithm") or MethodOptions.algorithm)
    problem = [problem_named(values["problem"])] if values.get("problem") else []
    return [method, compressor_named(values.get("compress") or MethodOptions.compress), *problem]


@dataclass(frozen=True)
class Settings:
    data: DataOptions
    read: ReadOptions
    model: ModelOptions
    method: MethodOptions
    stop: StopOptions
    topology: str
    reference: bool
    along: str | None = field(default=None, repr=False)  # the graph of --neighbours-only
    problem: str | None = field(default=None, repr=False)  # in place of data and model
    priced_by: str | None = field(default=None, repr=False)
    ranks_per_host: int | None = field(default=None, repr=False)

    @classmethod
    def from_options(cls, values: Mapping[str, Any]) -> "Settings":
        """``values`` has the command line's names; None is the default."""
        choices = chosen(values.get("set") or {}, kinds := kinds_of(values))
        for kind in kinds:  # so that a bad class or option costs no loading
            if issubclass(kind, Method | Problem):
                built(kind, choices)
        data, method = (
            DataOptions.pick(values),
            MethodOptions.pick({**values, "set": choices, **modelling_in(values)}),
        )
        implied = {
            "loss": values.get("loss") or default_loss(data.name),
            "intercept": not values.get("no_intercept"),
        }
        if values.get("inference") and values.get("tol") is None:
            values = {**values, "tol": INFERENCE_TOL}
        model, stop = ModelOptions.pick({**values, **implied}), StopOptions.pick(values)
        require(
            model.loss == "poisson" or values.get("exposure") is None,
            "--exposure is for counts. Add --loss poisson, or leave it out.",
        )
        graph, confined = values.get("topology") or "ring", bool(values.get("neighbours_only"))
        topology, along, file, _ = wiring_for(method.algorithm, graph, confined)
        read = ReadOptions.pick({**values, "cluster": model.cluster})
        reference = bool(values.get("reference"))
        problem, per_host = values.get("problem"), values.get("ranks_per_host")
        check_count("ranks_per_host", per_host)
        further = along, problem, file, per_host
        settings = cls(data, read, model, method, stop, topology, reference, *further)
        if problem:
            settings._check_has_no_data(values)
        completed(method, topology, model.l1 > 0)
        return settings

    def _check_has_no_data(self, values: Mapping[str, Any]) -> None:
        given = [name for each in (self.data, self.read, self.model) for name in each.given()]
        given += [name for name in ("test_data", "batch_size") if values.get(name)]
        given += ["precondition"] * (self.method.precondition not in ("auto", "none"))
        if not issubclass(self.kinds[0], Method):
            raise Unsuited(f"{self.method.name} needs --data. Use another --algorithm.")
        for name in given:
            require(
                name == "seed",
                f"--problem takes the place of the data and its linear model. Leave out "
                f"{flag('no_intercept' if name == 'intercept' else name)}.",
            )

    @property
    def kinds(self) -> list[type[Plugin]]:
        return kinds_of(vars(self.method) | {"problem": self.problem})

    @property
    def problem_choices(self) -> Choices:
        return tuple(each for each in self.method.set if each[0] in options_of(self.kinds[-1]))

    @property
    def wiring(self) -> Wiring:
        return Wiring(self.topology, self.along, self.priced_by, self.ranks_per_host)

    def refuse_cv(self, command: str) -> None:
        require(
            self.model.l2 != CV,
            f"{command} needs one problem. Give --l2 the number that run --l2 cv chooses.",
        )

    def to_json(self) -> dict[str, Any]:
        """The options that a run must keep to be continued, as JSON."""
        records = (self.data, self.read, self.model, self.method, self.stop)
        settings = {name: value for record in records for name, value in vars(record).items()}
        del settings["data"], settings["iterations"]  # the file may move, and the run grow
        del settings["cluster"]  # which is part of errors
        settings["no_intercept"] = not settings.pop("intercept")
        settings |= {"topology": self.wiring.graph, "reference": self.reference}
        settings |= {"neighbours_only": bool(self.along), "ranks_per_host": self.ranks_per_host}
        settings |= {"set": dict(self.method.set), "problem": self.problem}
        settings = {name: v for name, v in settings.items() if v or name not in ONLY_IF_GIVEN}
        return json.loads(json.dumps(settings))
