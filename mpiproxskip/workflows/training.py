"""One fit from start to folder: loading, resuming, solving, scoring and saving."""

import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array, Matrix
from ..data.load import pooled_notes, read_piece
from ..errors import require
from ..network.network import Network
from ..options import Options, check_number
from ..parallel.group import Group
from ..parallel.signals import StopRequest
from ..report import folder as run_folder
from ..report.console import Console
from ..solver.assembly import build_solver
from ..solver.checkpoint import Checkpoints, Identity, check_same_run, saved_options
from ..solver.interrupts import Supervisor
from ..solver.loop import Onlookers, Solver
from ..solver.migration import resume
from ..solver.result import Result
from ..solver.state import State
from .dataset import Dataset
from .settings import Settings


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
        folder = output.out or run_folder.fresh_name(
            self._settings.data.sources[0], self._settings.method.algorithm
        )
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
        """Returns the summary, which is whole on rank 0."""
        group, settings = self._group, self._settings
        with Network(group, settings.topology, settings.method.seed) as network:
            dataset = Dataset(group, settings)
            test = self._read_test_data(dataset)
            identity = dataset.identity(settings, network)
            checkpoints = Checkpoints(group, self.folder, identity)
            state = checkpoints.load() if self._output.resume else None
            if self._output.resume and state is None and (finished := self._finished(identity)):
                self._console.say(f"the run in {self.folder} has already finished")
                return finished
            solver = build_solver(group, network, dataset.problem, settings.method, settings.stop)
            if state is not None:
                self._resume(solver, state)
            self._check_space(solver)
            self._console.introduce(dataset.describe(), network.layout, solver.tuner.describe())
            result = self._solve(dataset, solver, checkpoints)
        return self._save(dataset, solver, result, checkpoints, identity, test)

    def _read_test_data(self, dataset: Dataset) -> tuple[Matrix, Array] | None:
        """Before the run, so that a bad file costs no work."""
        source = self._output.test_data
        if source is None:
            return None
        options = replace(self._settings.read, label=None, drop=(), index_base=None, sheet=None)
        with self._group.charging("load"):
            piece = read_piece(
                self._group, [source], options, dataset.shard.classes is None, dataset.schema
            )
            targets = piece.targets(dataset.shard.classes)
            notes = pooled_notes(self._group, piece.notes)
            labelled = self._group.sum((~np.isnan(targets)).sum())
        require(labelled, f"{source} has no labels to score against. Use predict for such a file.")
        dataset.shard.notes += [f"test data: {note}" for note in notes]
        return piece.features, targets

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
        self._earlier_seconds = float(state["total_seconds"])
        done = solver.node.counts.iterations
        require(
            done <= solver.limit,
            f"the run in {self.folder} has already made {done:,} iterations. Raise --iterations.",
        )
        self._console.say(f"resuming at iteration {done:,}")

    def _check_space(self, solver: Solver) -> None:
        # A checkpoint holds the method's arrays, the last observation and the change of variables.
        own = (
            sum(array.nbytes for array in solver.node.state().values())
            + 4 * solver.problem.start.nbytes
        )
        own += sum(array.nbytes for array in solver.tuner.state().values()) + 2**14
        copies = (
            2 if self._output.checkpoint_every else 1
        )  # the old one stays until the new is whole
        needed = copies * int(self._group.sum(own)) + solver.problem.start.nbytes
        with self._group.together():
            run_folder.check_writable(self.folder, needed)

    def _checkpoint(self, checkpoints: Checkpoints, state: State) -> None:
        checkpoints.save(state | {"total_seconds": np.asarray(self._seconds)})

    def _solve(self, dataset: Dataset, solver: Solver, checkpoints: Checkpoints) -> Result:
        supervisor = Supervisor(
            self._group,
            self._request,
            lambda state: self._checkpoint(checkpoints, state),
            self._output.checkpoint_every,
        )
        reference = dataset.optimum if self._settings.reference else None
        with self._console.progress(solver.limit, self._settings.stop.tol) as report:
            return solver.solve(Onlookers(reference, supervisor=supervisor, report=report))

    def _save(
        self,
        dataset: Dataset,
        solver: Solver,
        result: Result,
        checkpoints: Checkpoints,
        identity: Identity,
        test: tuple[Matrix, Array] | None,
    ) -> dict[str, Any]:
        group, model, scores = self._group.fork(), dataset.model(result), {}
        if result.status == "interrupted":  # first, since time may be short
            self._checkpoint(checkpoints, solver.last_state)
        for name, rows in {
            "train": (dataset.shard.features, dataset.shard.targets),
            "test": test,
        }.items():
            if model and rows:
                scores[name] = model.score(group, model.scores(rows[0]), rows[1])
        summary = dataset.summary(solver, result, self._seconds, scores=scores, identity=identity)
        summary["bytes"]["monitor"] += int(group.sum(sum(group.sent.values())))
        group.on_root(lambda: run_folder.write_run(self.folder, summary, result.trace, model))
        if result.status == "max_iterations":  # so that --resume can take it further
            self._checkpoint(checkpoints, solver.last_state)
        elif result.status != "interrupted":
            checkpoints.discard()
        return summary
