"""One fit from start to folder: loading, resuming, solving, scoring and saving."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms import algorithm_named
from ..algorithms.suitability import objection
from ..arrays import Array
from ..data.load import distinct_notes, read_piece
from ..data.piece import Piece
from ..errors import RunError, require
from ..network.alternatives import alternatives
from ..network.network import Network
from ..options import CV, Options, check_number
from ..parallel.group import Group
from ..parallel.signals import StopRequest
from ..parallel.transport import by_account
from ..report import folder as run_folder
from ..report.console import Console
from ..solver.assembly import build_solver
from ..solver.checkpoint import Checkpoints, Identity, check_same_run, saved_options
from ..solver.cross_validation import Search
from ..solver.interrupts import Supervisor, supervisor_for
from ..solver.loop import Solver
from ..solver.migration import resume
from ..solver.result import Result
from ..solver.state import State, nest, part, restored, state_of
from .dataset import Dataset, subject_of
from .inference import standard_errors
from .settings import Settings
from .subject import Subject


@dataclass(frozen=True)
class OutputOptions(Options):
    out: Path | None = None
    test_data: str | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        check_number("checkpoint_every", self.checkpoint_every, positive=True)
        check_number("max_seconds", self.max_seconds, positive=True)
        require(self.out or not self.resume, "--resume needs the run's folder: add --out.")
        require(
            not (self.resume and self.overwrite),
            "--resume continues a run and --overwrite replaces it: give one of them.",
        )


def _cheaper_ways(network: Network, parameters: dict[str, Any], settings: Settings) -> list[str]:
    method, smoothness, l2 = (
        settings.method,
        parameters.get("smoothness", 0),
        parameters.get("l2", 0),
    )
    is_known = smoothness and l2 and method.is_plain and parameters["precondition"] == "none"
    kind, with_steps = algorithm_named(method.algorithm), replace(method, gossip_steps="auto")
    could = not (parameters["gossip_steps"] or objection(kind, with_steps, settings.topology))
    return alternatives(network.layout, smoothness / l2 if is_known else None, could)


class Training:
    """All methods are collective."""

    def __init__(
        self,
        group: Group,
        settings: Settings,
        output: OutputOptions,
        request: StopRequest,
        console: Console,
    ) -> None:
        self._group, self._settings, self._output = group, settings, output
        self._request, self._console = request, console
        self._earlier_seconds = 0.0  # of the runs that this one continues
        self._search: Search | None = None
        request.max_seconds = output.max_seconds or request.max_seconds
        self.folder = group.on_root(self._claim_folder)
        if output.resume and group.on_root(self._began_with_row_names):
            self._settings = replace(settings, read=replace(settings.read, keeps_row_names=True))

    def _began_with_row_names(self) -> bool:
        """Runs of format 1 did, and have no word on it."""
        saved = saved_options(self.folder, run_folder.SUMMARY)
        return bool(saved and saved.get("keeps_row_names", True))

    def _claim_folder(self) -> Path:
        output = self._output
        source = self._settings.problem or self._settings.data.sources[0]
        folder = output.out or run_folder.fresh_name(source, self._settings.method.name)
        run_folder.check_writable(folder)
        require(
            output.overwrite or output.resume or not (folder.exists() and any(folder.iterdir())),
            f"{folder} already exists. Choose another --out, or add --overwrite or --resume.",
        )
        return folder

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._request.began

    def carry_out(self) -> dict[str, Any]:
        """Returns the summary, which is whole on rank 0; only a status if the fit has not begun."""
        group, settings = self._group, self._settings
        with Network(group, settings.wiring, settings.method.seed) as network:
            subject = subject_of(group, settings, network)
            dataset = subject if isinstance(subject, Dataset) else None
            test = self._read_test_data(dataset) if dataset else None
            identity = subject.identity(settings, network)
            checkpoints = Checkpoints(group, self.folder, identity)
            state = checkpoints.load() if self._output.resume else None
            if self._output.resume and state is None and (finished := self._finished(identity)):
                self._console.say(f"the run in {self.folder} has already finished")
                return finished
            self._earlier_seconds = float(state["total_seconds"]) if state else 0.0
            group.ledger.add(state or {})
            self._console.describe_data(subject.describe())
            self._console.describe_network(network, settings.method.link_loss)
            searches = settings.model.l2 == CV
            if dataset and searches and not self._choose_l2(dataset, network, checkpoints, state):
                return {"status": "interrupted"}
            solver = build_solver(group, network, subject.problem, settings.method, settings.stop)
            if state and part(state, "node"):
                self._resume(solver, state)
            self._console.describe_fit(parameters := solver.describe())
            for line in _cheaper_ways(network, parameters, settings) if group.is_root else ():
                self._console.entry("hint", line)
            result = self._solve(subject, solver, checkpoints)
        return self._save(subject, solver, result, checkpoints, identity, test)

    def _choose_l2(
        self, dataset: Dataset, network: Network, checkpoints: Checkpoints, state: State | None
    ) -> bool:
        """False if it was interrupted."""
        self._search = search = Search(self._group, dataset.problem)
        if state:
            search.course = restored(search.course, part(state, "search"))
        supervisor = self._supervisor(lambda _: self._checkpoint(checkpoints, {}))
        method, stop = self._settings.method, self._settings.stop
        if not search.carry_out(network, method, stop, supervisor, self._console.search_progress()):
            self._checkpoint(checkpoints, {})
            return False
        dataset.problem = search.conclude()
        self._console.describe_search(search.describe())
        return True

    def _read_test_data(self, dataset: Dataset) -> tuple[Piece, Array] | None:
        """Before the run, so that a bad file costs no work."""
        source = self._output.test_data
        if source is None:
            return None
        unsaid: dict[str, Any] = dict.fromkeys(
            ("label", "weights", "exposure", "index_base", "sheet")
        )
        options, loss = replace(self._settings.read, drop=(), **unsaid), self._settings.model.loss
        with self._group.charging("load"):
            piece = read_piece(self._group, [source], options, loss, dataset.schema)
            targets = piece.targets(dataset.shard.classes)
            notes = self._group.merge(piece.notes, distinct_notes)
            labelled = self._group.sum((~np.isnan(targets)).sum())
        require(labelled, f"{source} has no labels to score against. Use predict for such a file.")
        dataset.problem.shard.notes += [f"test data: {note}" for note in notes]
        return piece, targets

    def _finished(self, identity: Identity) -> dict[str, Any] | None:
        def look() -> dict[str, Any] | None:
            if not (self.folder / run_folder.SUMMARY).exists():
                return None
            summary = run_folder.SavedRun.open(self.folder).summary
            check_same_run(self.folder, summary["identity"], identity)
            # Any other has lost its checkpoint. Starting again gives the same bits.
            return summary if summary["status"] in ("converged", "stalled", "diverged") else None

        return self._group.on_root(look)

    def _resume(self, solver: Solver, state: State) -> None:
        resume(solver, state)
        done = solver.node.counts.iterations
        require(
            done <= solver.brief.limit,
            f"the run in {self.folder} has already made {done:,} iterations. Raise --iterations.",
        )
        self._console.say(f"resuming at iteration {done:,}")

    def _check_space(self, solver: Solver) -> None:
        """The solver's first poll carries any failure."""
        # Nodes differ in their rows and neighbours, so each reckons as if all were like itself.
        own = sum(array.nbytes for array in state_of(solver).values()) + 2**14
        copies = 2 if self._output.checkpoint_every else 1  # the old stays until the new is whole
        needed = copies * self._group.size * own + 5 * solver.problem.start.nbytes  # and as text
        with self._group.together(wait=False):
            run_folder.check_writable(self.folder, needed)

    def _checkpoint(self, checkpoints: Checkpoints, state: State) -> None:
        search = nest(search=state_of(self._search.course)) if self._search else {}
        counts = self._group.ledger.counts() | {"total_seconds": self._seconds}
        checkpoints.save(state | search | {name: np.asarray(n) for name, n in counts.items()})

    def _supervisor(self, save: Callable[[State], None]) -> Supervisor:
        return supervisor_for(self._group, self._request, save, self._output.checkpoint_every)

    def _solve(self, subject: Subject, solver: Solver, checkpoints: Checkpoints) -> Result:
        supervisor = self._supervisor(lambda state: self._checkpoint(checkpoints, state))
        solver.trace.reference = subject.optimum if self._settings.reference else None
        self._check_space(solver)
        with self._console.progress(solver.brief.limit, self._settings.stop.tol) as report:
            return solver.solve(supervisor, report)

    def _save(
        self,
        subject: Subject,
        solver: Solver,
        result: Result,
        checkpoints: Checkpoints,
        identity: Identity,
        test: tuple[Piece, Array] | None,
    ) -> dict[str, Any]:
        group, scores, write = self._group.fork("monitor"), {}, subject.write
        goes_on, failure = result.status in ("interrupted", "max_iterations"), None
        try:
            if goes_on:  # first, since time may be short
                self._checkpoint(checkpoints, solver.last_state)
        except RunError as error:
            failure = error  # the model may still fit
        errors, more = None, dict[str, Any]()
        if isinstance(subject, Dataset) and self._settings.model.inference:
            errors, sent = self._infer(subject, result)
            write = partial(subject.write, errors=errors)
            result.bytes["monitor"] += sent
            more["inference"] = {"bytes": sent}
        if self._search:
            result, more["cv"] = self._search.added_to(result), self._search.describe()
        if isinstance(subject, Dataset) and (model := subject.model(result)):
            sets = {"train": (subject.shard, subject.shard.targets)} | (
                {"test": test} if test else {}
            )
            for name, (rows, targets) in sets.items():
                scores[name] = model.score(group, model.scores(rows), targets, rows.weights)
            self._console.largest = subject.coefficients(result, errors).largest()
        more |= {"scores": scores, "scoring": {"bytes": group.total_sent()}, "identity": identity}
        collectives = by_account(self._group.ledger.collectives)
        # All are yet to hear that the folder is written.
        collectives["monitor"] += group.size > 1 and not self._settings.along
        summary = subject.summary(solver, result, self._seconds, collectives=collectives, **more)
        write_folder = partial(write, self.folder, summary, result)
        if goes_on:
            group.once_on_root(write_folder)
        else:
            checkpoints.discard(after=write_folder)
        if failure:
            raise failure
        return summary

    def _infer(self, dataset: Dataset, result: Result) -> tuple[Array | None, int]:
        """The standard errors if the run has reached the optimum, and the bytes for them."""
        cause = result.message.partition(": ")[2]
        require(result.status != "stalled", f"--inference needs the optimum, but {cause}")
        if result.status != "converged":
            self._console.warn("there are no standard errors, since the run has not converged.")
            return None, 0
        group = self._group.fork("monitor")
        return standard_errors(group, dataset.problem, result.x), group.total_sent()
