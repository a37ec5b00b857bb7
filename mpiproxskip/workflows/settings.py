"""All that the user chose for one fit."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..algorithms import wiring_for
from ..data.named import default_loss
from ..errors import require
from ..network.topologies import Wiring
from ..options import CV, DataOptions, MethodOptions, ModelOptions, ReadOptions, StopOptions

INFERENCE_TOL = 1e-8  # tol is relative to all the coefficients, and people read the small ones too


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

    @classmethod
    def from_options(cls, values: Mapping[str, Any]) -> "Settings":
        """``values`` has the command line's names; None is the default."""
        data, method = DataOptions.pick(values), MethodOptions.pick(values)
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
        topology, along = wiring_for(method.algorithm, graph, confined)
        read, reference = ReadOptions.pick(values), bool(values.get("reference"))
        return cls(data, read, model, method, stop, topology, reference, along)

    @property
    def wiring(self) -> Wiring:
        return Wiring(self.topology, self.along)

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
        settings["no_intercept"] = not settings.pop("intercept")
        settings |= {"topology": self.along or self.topology, "reference": self.reference}
        settings["neighbours_only"] = bool(self.along)
        return json.loads(json.dumps(settings))
