"""Many runs on one problem: cases x seeds, with optional tuning, measured against a target."""

import itertools
import math
import re
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import files
from ..algorithms import METHODS, algorithm_named
from ..algorithms.base import Method
from ..errors import require
from ..network.network import Network
from ..network.topologies import Wiring
from ..options import Options, check_count, check_number
from ..parallel.group import Group
from ..parallel.signals import StopRequest
from ..parallel.transport import Ledger
from ..report.console import Console
from ..report.folder import SUMMARY, SavedRun, write_run
from ..report.tables import counted, without_nan
from ..solver.assembly import build_solver
from ..solver.checkpoint import Identity, check_same_run
from ..solver.interrupts import Supervisor
from ..solver.loop import Solver
from ..solver.result import Result
from .dataset import Dataset
from .settings import Settings

VARIED = (
    "algorithm",
    "topology",
    "comm_prob",
    "local_steps",
    "step_size",
    "step_scale",
    "chi",
    "batch_size",
    "noise_variance",
    "variance_reduction",
    "precondition",
    "compress",
    "accelerate",
    "link_loss",
    "senders",
    "cohort",
)
ITERATIONS = 20_000
RESOLUTION = 0.02  # of the iteration at which the target is met


class Interrupted(Exception):
    """Raised on all ranks together."""


@dataclass(frozen=True)
class ComparisonOptions(Options):
    seeds: int = 3
    target: float = 1e-6
    tune: int = 0
    overwrite: bool = False

    def __post_init__(self) -> None:
        check_count("seeds", self.seeds)
        check_count("tune", self.tune, least=0)
        check_number("target", self.target, positive=True)


@dataclass(frozen=True)
class Case:
    name: str
    settings: Settings

    @property
    def slug(self) -> str:
        return re.sub(r"[^\w.=]+", "-", self.name).strip("-.") or "case"


def _applies(option: str, algorithm: str, neighbours_only: bool) -> bool:
    """A method is one case over all values of an option that does not."""
    kind = algorithm_named(algorithm)
    if option == "algorithm" or (option == "topology" and neighbours_only):
        return True
    return kind.takes(option) or (
        option == "compress" and issubclass(kind, Method)
    )  # to say why not


def cases_of(
    values: Mapping[str, Any], named: Sequence[Mapping[str, Any]], target: float
) -> tuple[list[Case], dict[str, str]]:
    """Every combination of the varied options, for each named case; and why any are left out."""
    defaults = {
        "iterations": ITERATIONS,
        "tol": target / 10,
        "algorithm": ("proxskip",) if named else tuple(METHODS),
    }
    given = {name: value for name, value in values.items() if value not in (None, ())}
    cases, skipped = list[Case](), dict[str, str]()
    for own in named or [{}]:
        common = {**defaults, **given, **own, "reference": True}
        axes = {name: dict.fromkeys(common[name]) for name in VARIED if name in common}
        for combination in itertools.product(*axes.values()):
            chosen = dict(zip(axes, combination, strict=True))
            about = chosen["algorithm"], bool(common.get("neighbours_only"))
            chosen = {name: value for name, value in chosen.items() if _applies(name, *about)}
            details = [
                f"{name.replace('_', '-')}={value}" if name != "algorithm" else value
                for name, value in chosen.items()
                if len(axes[name]) > 1 or (name == "algorithm" and "name" not in own)
            ]
            name = " ".join([own["name"], *details] if "name" in own else details)
            case = Case(name, Settings.from_options(common | dict.fromkeys(axes) | chosen))
            case.settings.refuse_cv("compare")
            method, has_links = case.settings.method, case.settings.topology != "allreduce"
            compressible = has_links and algorithm_named(method.algorithm).takes("compress")
            if method.compress != "none" and not compressible:
                skipped[name] = "it cannot be compressed"
            elif method.link_loss and not has_links:
                skipped[name] = "it has no links to lose"
            elif case not in cases:
                cases.append(case)
    reasons = "; ".join(f"{name}: {reason}" for name, reason in skipped.items())
    require(cases, f"no case can run ({reasons}). Choose proxskip or led, on a graph.")
    require(
        len({case.slug.casefold() for case in cases}) == len(cases),
        "two cases would share a folder. Give each [[case]] a name of its own.",
    )
    return cases, skipped


Networks = dict[Wiring, tuple[Network, Ledger]]  # each with what it cost to make


@contextmanager
def networks_for(group: Group, cases: Sequence[Case]) -> Iterator[Networks]:
    with ExitStack() as stack:
        networks, seed = {}, cases[0].settings.data.seed
        for wiring in dict.fromkeys(case.settings.wiring for case in cases):
            maker = Group(group.transport.billed_to(Ledger()))
            networks[wiring] = stack.enter_context(Network(maker, wiring, seed)), maker.ledger
        yield networks


class Comparison:
    """All methods are collective."""

    def __init__(
        self,
        dataset: Dataset,
        options: ComparisonOptions,
        folder: Path,
        request: StopRequest,
        console: Console,
    ) -> None:
        self._dataset, self._options, self._folder = dataset, options, folder
        self._request, self._console = request, console
        self._loading = dataset.group.ledger.counts()

    def carry_out(self, cases: Sequence[Case], networks: Networks) -> list[Path]:
        """Run what has not been run, and return all the run folders."""
        folders = []
        for case in cases:
            self._network, self._making = networks[case.settings.wiring]
            self._network.confine(self._dataset.group)
            has_step = algorithm_named(case.settings.method.algorithm).takes("step_scale")
            settings = self._tuned(case) if self._options.tune and has_step else case.settings
            for seed in range(settings.method.seed, settings.method.seed + self._options.seeds):
                folders.append(self._folder / case.slug / f"seed-{seed}")
                self._run_once(case.name, _with(settings, seed=seed), folders[-1])
        return folders

    def _identity(self, settings: Settings) -> Identity:
        identity = self._dataset.identity(settings, self._network)
        identity["options"] |= {
            "iterations": settings.stop.iterations,
            "target": self._options.target,
        }
        return identity

    def _solve(self, settings: Settings) -> tuple[Solver, Result, dict[str, float] | None]:
        """The run, its result, and its cost up to the target if it got there."""
        group = self._dataset.group.fork()
        group.ledger.add(self._loading)
        group.ledger.add(self._making.counts())
        solver = build_solver(
            group, self._network, self._dataset.problem, settings.method, settings.stop
        )
        solver.trace.reference, solver.trace.growth = self._dataset.optimum, RESOLUTION
        result = solver.solve(Supervisor(group, self._request))
        if result.status == "interrupted":
            raise Interrupted
        trace, own = result.trace, solver.trace.columns()
        within = np.flatnonzero(trace["relative_error"] <= self._options.target)
        row = int(group.agree(within[0] if within.size else -1)[0])
        if row < 0 or result.status == "diverged":
            return solver, result, None
        cost = {
            "iterations": trace["iteration"][row].item(),
            "rounds": trace["rounds"][row].item(),
            "exchanges": own["exchanges"][row].item(),
            "collectives": own["collectives"][row].item(),
            "gossip_bytes": trace["bytes_sent"][row].item(),
            "total_bytes": (trace["bytes_sent"][row] + group.sum(own["overhead"][row])).item(),
            "seconds": trace["seconds"][row].item(),
        }
        return solver, result, cost

    def _run_once(self, name: str, settings: Settings, folder: Path) -> None:
        dataset, identity = self._dataset, self._identity(settings)

        def finished() -> bool:
            if self._options.overwrite or not (folder / SUMMARY).exists():
                return False
            check_same_run(folder, SavedRun.open(folder).summary["identity"], identity)
            return True

        label = f"{name}, seed {settings.method.seed}"
        if dataset.group.on_root(finished):
            self._console.entry("kept", label)
            return
        began = time.monotonic()
        solver, result, cost = self._solve(settings)
        least = float(np.nanmin(result.trace["relative_error"]))
        target = {"accuracy": self._options.target, "cost": cost, "least_error": least}
        seconds = time.monotonic() - began
        summary = dataset.summary(
            solver, result, seconds, case=name, target=target, identity=identity
        )
        fit = dataset.model(result), dataset.coefficients(result)
        dataset.group.once_on_root(lambda: write_run(folder, summary, result.trace, *fit))
        outcome = counted(cost["rounds"], "round") if cost else f"not reached ({result.status})"
        self._console.entry("ran", f"{label}: {outcome}")

    def _tuned(self, case: Case) -> Settings:
        """The best of ``tune`` step sizes, a factor of 2 apart, on a seed that is not reported."""
        settings, group, trials = case.settings, self._dataset.group, self._options.tune
        path, identity = self._folder / case.slug / "tuning.json", self._identity(case.settings)
        identity["options"]["tune"] = trials

        def recall() -> float | None:
            if self._options.overwrite or not path.exists():
                return None
            saved = files.read_json(path)
            check_same_run(path.parent, saved["identity"], identity)
            return saved["step_scale"]

        if (best := group.on_root(recall)) is None:
            scales = [
                settings.method.step_scale * 2.0 ** (k - (trials - 1) // 2) for k in range(trials)
            ]
            marks = [
                self._mark(_with(settings, step_scale=s, seed=settings.method.seed + 10**6))
                for s in scales
            ]
            best = group.broadcast(scales[marks.index(min(marks))])
            tried = [
                {"step_scale": scale, "iterations_to_target": iterations, "final_error": error}
                for scale, (iterations, error) in zip(scales, marks, strict=True)
            ]
            record = {"step_scale": best, "trials": without_nan(tried), "identity": identity}
            group.once_on_root(lambda: _write_record(path, record))
            self._console.entry("tuned", f"{case.name}: {best:g} times its step size")
        return _with(settings, step_scale=best)

    def _mark(self, settings: Settings) -> tuple[float, float]:
        _, result, cost = self._solve(settings)
        error = float(result.trace["relative_error"][-10:].mean())
        iterations = cost["iterations"] if cost else math.inf
        return iterations, math.inf if result.status == "diverged" else error


def _with(settings: Settings, **changes: Any) -> Settings:
    return replace(settings, method=replace(settings.method, **changes))


def _write_record(path: Path, record: dict[str, Any]) -> None:
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_json(path, record)
