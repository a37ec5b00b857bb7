"""What users choose, as small frozen records that are validated once."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from .errors import InputError, require
from .plugins.base import name_of
from .plugins.choices import Choices

LOSSES = ("logistic", "squared", "poisson")
NODE_WEIGHTS = ("rows", "uniform")
PRECONDITIONERS = ("auto", "none", "diagonal", "full")
ACCELERATIONS = ("auto", "none")
MISSING = ("refuse", "drop", "mean")
CV = "cv"
METRICS = (
    "relative_error",
    "relative_error_at_nodes",
    "grad_norm_sq",
    "objective",
    "consensus_error",
)
COSTS = {  # and their columns in a trace
    "iterations": "iteration",
    "gradients": "gradients",
    "rounds": "rounds",
    "exchanges": "exchanges",
    "bytes": "total_bytes",
    "gossip-bytes": "bytes_sent",
    "seconds": "seconds",
    "modelled-seconds": "modelled_seconds",
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_number(name: str, value: Any, *, positive: bool = False, most: float = math.inf) -> None:
    """Refuse all but None and finite numbers from 0 to ``most``."""
    if value is None:
        return
    real = isinstance(value, numbers.Real) and math.isfinite(value)
    if not (real and 0 <= value <= most and (value > 0 or not positive)):
        bounds = "above 0" if positive else "of 0 or more"
        bounds += f" and at most {most:g}" if most < math.inf else ""
        raise InputError(f"{flag(name)} must be a number {bounds}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if value is not None and not (isinstance(value, numbers.Integral) and least <= int(value)):
        raise InputError(f"{flag(name)} must be a whole number of {least} or more, not {value!r}.")
    require(value is None or value < 2**63, f"{flag(name)} must be below 2^63, not {value}.")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    known = ", ".join(str(choice) for choice in choices if choice is not None)
    require(value in choices, f"{flag(name)} must be one of {known}, not {value!r}.")


@dataclass(frozen=True)
class Options:
    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """Take this record's fields from ``values``; None means the default."""
        names = [each.name for each in fields(cls)]
        return cls(**{name: values[name] for name in names if values.get(name) is not None})

    def given(self) -> list[str]:
        """The names of those that are not at their default."""
        return [each.name for each in fields(self) if getattr(self, each.name) != each.default]


@dataclass(frozen=True)
class ReadOptions(Options):
    """How to read a file; None is told from its content."""

    label: str | None = None
    weights: str | None = None
    exposure: str | None = None
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: str = "refuse"
    na_value: tuple[str, ...] = ()
    sheet: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    index_base: int | None = None
    keeps_row_names: bool = False  # as features, to go on with a run that took them for such
    # Likewise, for a run from before indexes, partitions, categories and totals were heeded.
    takes_cells_only: bool = field(default=False, repr=False)
    site_effects: bool = field(default=False, repr=False)
    cluster: str | None = field(default=None, repr=False)  # a column, or "site"

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, MISSING)
        check_choice("decimal", self.decimal, (None, ".", ","))
        check_choice("index_base", self.index_base, (None, 0, 1))
        require(
            self.delimiter in (None, "tab", "\\t") or len(str(self.delimiter)) == 1,
            f"--delimiter must be one character or 'tab', not {self.delimiter!r}.",
        )


@dataclass(frozen=True)
class DataOptions(Options):
    data: str | tuple[str, ...] = ()
    partition: str = "iid"
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("seed", self.seed, least=0)
        if self.partition.startswith("dirichlet:"):
            require(
                0 < self.concentration < math.inf,
                f"--partition {self.partition} needs a positive number, as in dirichlet:0.1.",
            )
        else:
            check_choice(
                "partition", self.partition, ("iid", "contiguous", "sorted", "dirichlet:A")
            )

    @property
    def sources(self) -> tuple[str, ...]:
        return (self.data,) if isinstance(self.data, str) else self.data or ("breast-cancer",)

    @property
    def name(self) -> str:
        return ", ".join(self.sources)

    @property
    def concentration(self) -> float:
        try:
            return float(self.partition.partition(":")[2])
        except ValueError:
            return math.nan


@dataclass(frozen=True)
class ModelOptions(Options):
    loss: str = "logistic"
    l2: float | str | None = None  # or CV; by default one over the rows' total weight
    l1: float = 0.0
    nonconvex: float = 0.0
    intercept: bool = True
    standardize: bool = False
    node_weights: str = "rows"
    class_weight: str | None = None
    inference: bool = False
    errors: str | None = field(default=None, repr=False)  # by default the model's
    reference_level: tuple[str, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        check_choice("loss", self.loss, LOSSES)
        check_choice("node_weights", self.node_weights, NODE_WEIGHTS)
        check_choice("class_weight", self.class_weight, (None, "balanced"))
        for name in ("l1", "nonconvex") if self.l2 == CV else ("l2", "l1", "nonconvex"):
            check_number(name, getattr(self, name))
        require(
            self.loss == "logistic" or not self.class_weight,
            f"--loss {self.loss} has no classes. Leave out --class-weight.",
        )
        if not self.cluster:
            check_choice("errors", self.errors, (None, "model", "robust", "cluster:COLUMN"))
        require(self.inference or not self.errors, "--errors are those of --inference. Add that.")
        for entry in self.reference_level:
            require("=" in entry, f"--reference-level {entry} has no value. Write COLUMN=VALUE.")
        if self.inference:
            self._check_plain()

    @property
    def cluster(self) -> str | None:
        kind, _, column = str(self.errors).partition(":")
        return (column or None) if kind == "cluster" else None

    def _check_plain(self) -> None:
        for name in ("l2", "l1", "nonconvex"):
            require(
                not getattr(self, name),
                f"--inference holds only for a fit without a penalty. Leave out {flag(name)}.",
            )
        for name in ("class_weight", "node_weights"):
            require(
                getattr(self, name) == getattr(ModelOptions, name),
                f"--inference takes a weight for a number of rows, and {flag(name)} would make "
                "its standard errors wrong. Leave it out.",
            )


@dataclass(frozen=True)
class MethodOptions(Options):
    """The method and its parameters; None is chosen from the problem and the graph."""

    algorithm: str | type = "proxskip"
    comm_prob: float | None = None
    local_steps: int | None = None
    step_size: float | None = None
    step_scale: float = 1.0
    chi: float | None = None
    batch_size: int | None = None
    noise_variance: float = 0.0
    variance_reduction: bool = False
    precondition: str = "auto"
    compress: str = "none"
    accelerate: str = "auto"
    link_loss: float = 0.0
    senders: int | None = None
    cohort: int | None = None
    seed: int = 0
    # Not in the text that names a comparison's folder, which has to stay as it was.
    gossip_steps: int | str | None = field(default=None, repr=False)
    as_published: bool = field(default=False, repr=False)
    link: str | None = field(default=None, repr=False)
    slow_node: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    set: Choices = field(default=(), repr=False)  # options of the method, compressor and problem

    def __post_init__(self) -> None:
        check_number("comm_prob", self.comm_prob, positive=True, most=1)
        for name in ("step_size", "step_scale", "chi"):
            check_number(name, getattr(self, name), positive=True)
        check_number("noise_variance", self.noise_variance)
        check_number("link_loss", self.link_loss, most=1)
        require(self.link_loss < 1, "with --link-loss 1 no link is ever up. Give less than 1.")
        for name in ("local_steps", "batch_size", "senders", "cohort"):
            check_count(name, getattr(self, name))
        check_count("seed", self.seed, least=0)
        check_choice("accelerate", self.accelerate, ACCELERATIONS)
        check_choice("precondition", self.precondition, PRECONDITIONERS)
        if self.gossip_steps != "auto":
            check_count("gossip_steps", self.gossip_steps)
        require(
            self.comm_prob is None or self.local_steps is None,
            "--comm-prob and --local-steps say the same thing (p = 1/K): give one of them.",
        )
        require(
            not self.as_published or self.precondition in ("auto", "none"),
            "--as-published gives no method a change of variables. Leave out --precondition.",
        )
        require(
            self.batch_size or not self.variance_reduction,
            "--variance-reduction works on mini-batches: add --batch-size, 16 for example.",
        )

    @property
    def name(self) -> str:
        return self.algorithm if isinstance(self.algorithm, str) else name_of(self.algorithm)

    @property
    def is_plain(self) -> bool:
        """Whether the method runs as it is written, with nothing revised on the way."""
        return bool(self.step_size or self.as_published)

    @property
    def probability(self) -> float | None:
        return 1 / self.local_steps if self.local_steps else self.comm_prob

    @property
    def adapts(self) -> bool:
        """Whether the step is automatic and the gradients exact, so that their changes tell."""
        return not (self.is_plain or self.batch_size or self.noise_variance)

    @property
    def accelerated(self) -> bool:
        return self.adapts and self.accelerate == "auto"

    @property
    def noisy(self) -> bool:
        """Whether gradients stay random at the optimum."""
        return self.noise_variance > 0 or bool(self.batch_size and not self.variance_reduction)


@dataclass(frozen=True)
class StopOptions(Options):
    iterations: int | None = None
    tol: float = 1e-6
    record_every: int | None = None

    def __post_init__(self) -> None:
        check_count("iterations", self.iterations, least=0)
        check_number("tol", self.tol)
        check_count("record_every", self.record_every)
