"""Many runs on one problem: cases x seeds, with optional tuning, measured against a target."""

import math
import shutil
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import files
from ..algorithms import algorithm_named
from ..network.network import Network
from ..network.topologies import Wiring
from ..options import Options, check_count, check_number
from ..parallel.group import Group
from ..parallel.signals import StopRequest
from ..parallel.transport import Ledger
from ..report.console import Console
from ..report.folder import SUMMARY, SavedRun
from ..report.tables import counted, without_nan
from ..solver.assembly import build_solver
from ..solver.identity import Identity, check_same_run
from ..solver.interrupts import supervisor_for
from ..solver.loop import Solver
from ..solver.result import Result
from .cases import Case
from .claiming import Claim
from .settings import ONLY_IF_GIVEN, Settings
from .step_search import Mark, search
from .subject import Subject

TUNING = "tuning.json"
TRIALS_AS_PUBLISHED = 3  # to begin with
COSTS = {"iterations": "iteration", "gossip_bytes": "bytes_sent"}  # and their columns in a trace
COSTS |= {
    name: name
    for name in ("rounds", "exchanges", "collectives", "gradients", "total_bytes", "seconds")
} | {"modelled_seconds": "modelled_seconds"}
RESOLUTION = 0.02  # of the iteration at which the target is met


class Interrupted(Exception):
    """Raised on all ranks together."""


@dataclass(frozen=True)
class ComparisonOptions(Options):
    seeds: int = 3
    target: float = 1e-6
    tune: int = 0
    overwrite: bool = False
    simulate: int | None = None

    def __post_init__(self) -> None:
        check_count("seeds", self.seeds)
        check_count("tune", self.tune, least=0)
        check_number("target", self.target, positive=True)


def usual_folder(cases: Sequence[Case], ranks: int, options: ComparisonOptions) -> Path:
    """The same command gets the same one, and so finds its finished runs."""
    more: list[Any] = [case.settings.along for case in cases if case.settings.along]
    for settings in (case.settings.to_json() for case in cases):
        more += [(name, settings[name]) for name in ONLY_IF_GIVEN if name in settings]
    more += ["simulated"] * bool(options.simulate)
    digest = zlib.crc32(repr((cases, ranks, options.target, options.tune, *more)).encode())
    return Path("runs", f"compare-{digest:08x}")


Networks = dict[Wiring, tuple[Network, Ledger]]  # each with what it cost to make


@contextmanager
def networks_for(group: Group, cases: Sequence[Case]) -> Iterator[Networks]:
    with ExitStack() as stack:
        networks, seed = {}, cases[0].settings.data.seed
        for wiring in dict.fromkeys(case.settings.wiring for case in cases):
            maker = group.unbilled()  # each run is billed for it
            networks[wiring] = stack.enter_context(Network(maker, wiring, seed)), maker.ledger
        yield networks


class Comparison:
    """All methods are collective."""

    def __init__(
        self,
        subject: Subject,
        options: ComparisonOptions,
        claim: Claim,
        request: StopRequest,
        console: Console,
    ) -> None:
        self._subject, self._options, self._folder = subject, options, claim.folder
        self._check_lock = claim.check
        self._request, self._console = request, console
        self._group, self._loading = subject.group, subject.group.ledger.counts()

    def carry_out(self, cases: Sequence[Case], networks: Networks) -> list[Path]:
        """Run what has not been run, and return all the run folders."""
        folders = []
        for case in cases:
            self._network, self._making = networks[case.settings.wiring]
            self._network.confine(self._group)
            self._subject = self._subject.under(case.settings)
            self._forget_other_sources(case)
            has_step = algorithm_named(case.settings.method.algorithm).takes("step_scale")
            self._tunes = bool(self._options.tune and has_step)
            settings = self._tuned(case) if self._tunes else case.settings
            for seed in range(settings.method.seed, settings.method.seed + self._options.seeds):
                folders.append(self._folder / case.slug / f"seed-{seed}")
                self._run_once(case.name, _with(settings, seed=seed), folders[-1])
        return folders

    def _forget_other_sources(self, case: Case) -> None:
        """Results of a plug-in that has been edited since."""
        folder, source = self._folder / case.slug, self._identity(case.settings).get("source")

        def forget() -> None:
            records = [*folder.glob(TUNING), *folder.glob(f"seed-*/{SUMMARY}")]
            if any(files.read_json(path)["identity"].get("source") != source for path in records):
                with files.writing(folder):
                    shutil.rmtree(folder)
                self._console.entry(
                    "changed", f"{case.name}: its source was edited, so it runs again"
                )

        if source:
            self._group.once_on_root(forget)

    def _identity(self, settings: Settings) -> Identity:
        identity = self._subject.identity(settings, self._network)
        identity["options"] |= {
            "iterations": settings.stop.iterations,
            "target": self._options.target,
        }
        if self._options.simulate:  # whose measured seconds mean something else
            identity["options"]["simulate"] = self._options.simulate
        return identity

    def _solve(self, settings: Settings) -> tuple[Solver, Result, dict[str, float] | None]:
        """The run, its result, and its cost up to the target if it got there."""
        group = self._group.fork()
        group.ledger.add(self._loading)
        group.ledger.add(self._making.counts())
        solver = build_solver(
            group, self._network, self._subject.problem, settings.method, settings.stop
        )
        solver.trace.reference, solver.trace.growth = self._subject.optimum, RESOLUTION
        result = solver.solve(supervisor_for(group, self._request))
        if result.status == "interrupted":
            raise Interrupted
        within = np.flatnonzero(result.trace["relative_error"] <= self._options.target)
        row = int(group.agree(within[0] if within.size else -1)[0])
        if row < 0 or result.status == "diverged":
            return solver, result, None
        return (
            solver,
            result,
            {name: result.trace[c][row].item() for name, c in COSTS.items() if c in result.trace},
        )

    def _run_once(self, name: str, settings: Settings, folder: Path) -> None:
        subject, identity = self._subject, self._identity(settings)

        def finished() -> bool:
            if self._options.overwrite or not (folder / SUMMARY).exists():
                return False
            check_same_run(folder, SavedRun.open(folder).summary["identity"], identity)
            return True

        label = f"{name}, seed {settings.method.seed}"
        if self._group.on_root(finished):
            self._console.entry("kept", label)
            return
        began = time.monotonic()
        solver, result, cost = self._solve(settings)
        target = {"accuracy": self._options.target, "cost": cost}
        for error in ("error", "error_at_nodes"):
            target[f"least_{error}"] = float(np.nanmin(result.trace[f"relative_{error}"]))
        about = {"case": name, "tuned": self._tunes, "target": target, "identity": identity}
        summary = subject.summary(solver, result, time.monotonic() - began, **about)

        def write() -> None:
            self._check_lock()
            subject.write(folder, summary, result)

        self._group.once_on_root(write)
        outcome = counted(cost["rounds"], "round") if cost else f"not reached ({result.status})"
        self._console.entry("ran", f"{label}: {outcome}")

    def _tuned(self, case: Case) -> Settings:
        """With the best step size, found on a seed that is not reported."""
        settings, group, trials = case.settings, self._group, self._options.tune
        path, identity = self._folder / case.slug / TUNING, self._identity(case.settings)
        identity["options"]["tune"] = trials

        def recall() -> float | None:
            if self._options.overwrite or not path.exists():
                return None
            saved = files.read_json(path)
            check_same_run(path.parent, saved["identity"], identity)
            return saved["step_scale"]

        if (best := group.on_root(recall)) is None:
            usual, seed = settings.method.step_scale, settings.method.seed + 10**6
            factor, marks = search(
                lambda each: self._mark(_with(settings, step_scale=usual * each, seed=seed)), trials
            )
            best = usual * factor
            tried = [{"step_scale": usual * each, **marks[each]._asdict()} for each in marks]
            record = {"step_scale": best, "trials": without_nan(tried), "identity": identity}
            group.once_on_root(lambda: _write_record(path, record))
            edge = ", at the edge of the widest grid" * (factor in (min(marks), max(marks)))
            self._console.entry("tuned", f"{case.name}: {best:g} times its step size{edge}")
        return _with(settings, step_scale=best)

    def _mark(self, settings: Settings) -> Mark:
        _, result, cost = self._solve(settings)
        error = float(result.trace["relative_error"][-10:].mean())
        is_lost = result.status == "diverged" or not math.isfinite(error)
        iterations = cost["iterations"] if cost else math.inf
        return Mark(iterations, self._group.agree(math.inf if is_lost else error)[0])


def _with(settings: Settings, **changes: Any) -> Settings:
    return replace(settings, method=replace(settings.method, **changes))


def _write_record(path: Path, record: dict[str, Any]) -> None:
    with files.writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_json(path, record)
