"""One fit from start to folder: loading, resuming, solving, scoring and saving."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..algorithms import algorithm_named
from ..algorithms.suitability import objection
from ..arrays import Array
from ..data.load import distinct_notes, read_piece
from ..data.piece import Piece
from ..errors import InputError, RunError, require
from ..inference.errors import Inference
from ..network.alternatives import alternatives
from ..network.network import Network
from ..options import CV, Options, check_number
from ..parallel import notes
from ..parallel.group import Group
from ..parallel.signals import StopRequest
from ..parallel.transport import by_account
from ..report import folder as run_folder
from ..report.console import Console
from ..solver import handover
from ..solver.assembly import build_solver
from ..solver.checkpoint import Checkpoints
from ..solver.cross_validation import Search
from ..solver.identity import Identity
from ..solver.interrupts import Supervisor, supervisor_for
from ..solver.loop import Solver
from ..solver.migration import resume
from ..solver.result import Result
from ..solver.state import State, nest, part, restored, state_of
from . import resuming
from .claiming import Claim, claiming
from .dataset import Dataset, subject_of
from .settings import Settings
from .subject import Subject

PERIOD_FOR_RESTARTS = 60.0  # seconds


@dataclass(frozen=True)
class OutputOptions(Options):
    out: Path | None = None
    test_data: str | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float | None = None
    restarts: int = 0

    def __post_init__(self) -> None:
        check_number("checkpoint_every", self.checkpoint_every, positive=True)
        require(self.out or not self.resume, "--resume needs the run's folder: add --out.")
        require(
            not (self.resume and self.overwrite),
            "--resume continues a run and --overwrite replaces it: give one of them.",
        )

    @property
    def period(self) -> float | None:
        """Between checkpoints."""
        return self.checkpoint_every or (PERIOD_FOR_RESTARTS if self.restarts else None)


def train(
    group: Group, settings: Settings, output: OutputOptions, request: StopRequest, console: Console
) -> tuple[dict[str, Any], Path]:
    """The summary, which is whole on rank 0 and only a status before the fit; and the folder."""
    source = settings.problem or settings.data.sources[0]

    def name() -> Path:
        return output.out or run_folder.fresh_name(source, settings.method.name)

    with claiming(group, name, output.overwrite or output.resume) as claim:
        if output.resume:
            settings = resuming.as_it_began(group, claim.folder, settings)
        return Training(group, settings, output, claim, request, console).carry_out(), claim.folder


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
        claim: Claim,
        request: StopRequest,
        console: Console,
    ) -> None:
        self._group, self._settings, self._output = group, settings, output
        self._request, self._console = request, console
        self._earlier_seconds = 0.0  # of the runs that this one continues
        self._search: Search | None = None
        self._claim, self.folder = claim, claim.folder

    @property
    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._request.began

    def carry_out(self) -> dict[str, Any]:
        group, settings, console = self._group, self._settings, self._console
        with Network(group, settings.wiring, settings.method.seed) as network:
            self._subject = subject = subject_of(group, settings, network)
            dataset = subject if isinstance(subject, Dataset) else None
            test = self._read_test_data(dataset) if dataset else None
            identity = subject.identity(settings, network)
            checkpoints = Checkpoints(group, self.folder, identity, self._claim.check)
            finished, state = self._look_back(checkpoints, identity)
            if finished:
                console.say(f"the run in {self.folder} has already finished")
                return finished
            self._earlier_seconds = float(state.get("total_seconds", 0))
            group.ledger.add(state)
            console.describe_data(subject.describe())
            console.describe_network(network, settings.method.link_loss)
            searches = settings.model.l2 == CV
            if dataset and searches and not self._choose_l2(dataset, network, checkpoints, state):
                return {"status": "interrupted"}
            solver = self._solver(network, state)
            console.describe_fit(parameters := solver.describe())
            for line in _cheaper_ways(network, parameters, settings) if group.is_root else ():
                console.entry("hint", line)
            result = self._solve(subject, solver, checkpoints)
        if result.status == "interrupted" and not (result.iterations or searches):
            return {"status": "interrupted", "when": " before the first step; nothing was written"}
        return self._save(subject, solver, result, checkpoints, identity, test)

    def _look_back(
        self, checkpoints: Checkpoints, identity: Identity
    ) -> tuple[dict[str, Any] | None, State]:
        """The summary of a finished run, or else this rank's state in an unfinished one."""
        state, lost = None, ""
        if self._output.resume:
            finished, lost = self._group.on_root(
                lambda: resuming.finished_run(self.folder, identity)
            )
            if finished:
                checkpoints.discard(after=self._claim.check)
                return finished, {}
        if self._output.resume or self._claim.is_repeated:
            try:
                state = resuming.state_in(self.folder, checkpoints, self._subject)
            except InputError:
                if self._output.resume:  # otherwise it is that of the run to be overwritten
                    raise
        for note in checkpoints.notes or [f"{lost}. Starting again"] * bool(lost and not state):
            self._console.warn(f"{note}.")
        if state:
            self._offer_resuming()
        if state and handover.RANKS in state:
            before, now = state[handover.RANKS], self._group.size
            change = f"it had {before} ranks and now has {now}"
            change = change if before != now else "its ranks are on other hosts"
            self._console.warn(
                f"{change}. It goes on from its mean model, so the bits will differ."
            )
        return None, state or {}

    def _offer_resuming(self) -> None:
        request = self._request
        remedy = f"To go on, repeat the command with --resume --out {self.folder}"
        if self._group.is_root and request.remedy != remedy:
            notes.leave(notes.REMEDY, remedy)
        request.remedy = remedy

    def _choose_l2(
        self, dataset: Dataset, network: Network, checkpoints: Checkpoints, state: State
    ) -> bool:
        """False if it was interrupted."""
        self._search = search = Search(self._group, dataset.problem)
        course = restored(search.course, part(state, "search"))
        if handover.RANKS in state and course.fits < course.losses.size:
            self._console.warn("the folds depend on the ranks, so cross-validation starts again.")
        elif course.fits and self._settings.read.takes_cells_only and search.splits_rows:
            self._console.warn("counted rows now go to several folds, so the search starts again.")
            state.clear()
        else:
            search.course = course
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
        options = replace(self._settings.read, drop=(), cluster=None, site_effects=False, **unsaid)
        loss = self._settings.model.loss
        with self._group.charging("load"):
            piece = read_piece(self._group, [source], options, loss, dataset.schema)
            targets = piece.targets(dataset.shard.classes)
            notes = self._group.merge(piece.notes, distinct_notes)
            labelled = self._group.sum((~np.isnan(targets)).sum())
        require(labelled, f"{source} has no labels to score against. Use predict for such a file.")
        dataset.problem.shard.notes += [f"test data: {note}" for note in notes]
        return piece, targets

    def _solver(self, network: Network, state: State) -> Solver:
        parts = (
            self._group,
            network,
            self._subject.problem,
            self._settings.method,
            self._settings.stop,
        )
        if not part(state, "node"):
            return build_solver(*parts)
        if handover.RANKS in state:
            solver = build_solver(*parts, state[handover.POINT], handover.set_up_in(state))
            handover.take_over(solver, state)
        else:
            resume(solver := build_solver(*parts), state)
        done = solver.node.counts.iterations
        require(
            done <= solver.brief.limit,
            f"the run in {self.folder} has already made {done:,} iterations. Raise --iterations.",
        )
        self._console.say(f"resuming at iteration {done:,}")
        return solver

    def _check_space(self, solver: Solver) -> None:
        """The solver's first poll carries any failure."""
        # Nodes differ in their rows and neighbours, so each reckons as if all were like itself.
        own = sum(array.nbytes for array in state_of(solver).values()) + 2**14
        copies = 3 if self._output.period else 1  # two stay until a third is whole
        needed = copies * self._group.size * own + 5 * solver.problem.start.nbytes  # and as text
        with self._group.together(wait=False):
            run_folder.check_writable(self.folder, needed)

    def _checkpoint(self, checkpoints: Checkpoints, state: State) -> None:
        search = nest(search=state_of(self._search.course)) if self._search else {}
        counts = self._group.ledger.counts() | {"total_seconds": self._seconds}
        counts[handover.CONTENT] = self._subject.content
        self._offer_resuming()  # first, since a rank may stall once the folder has a checkpoint
        checkpoints.save(state | search | {name: np.asarray(n) for name, n in counts.items()})

    def _supervisor(self, save: Callable[[State], None]) -> Supervisor:
        return supervisor_for(self._group, self._request, save, self._output.period)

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
        group, scores, more = self._group.fork("monitor"), {}, dict[str, Any]()
        goes_on, failure = solver.could_go_on, None
        try:
            if goes_on:  # first, since time may be short
                self._checkpoint(checkpoints, solver.last_state)
        except RunError as error:
            failure = error  # the model may still fit
        if isinstance(subject, Dataset) and subject.inference:
            result, more["inference"] = self._infer(subject, subject.inference, result)
        # One that is interrupted may yet recover, but leaves no model that is worse than none.
        fit = replace(result, status="diverged") if solver.got_worse and goes_on else result
        if self._search:
            result, more["cv"] = self._search.added_to(result), self._search.describe()
        if isinstance(subject, Dataset) and (model := subject.model(fit)):
            sets = {"train": (subject.shard, subject.shard.targets)} | (
                {"test": test} if test else {}
            )
            for name, (rows, targets) in sets.items():
                scores[name] = model.score(group, model.scores(rows), targets, rows.weights)
            self._console.coefficients = subject.coefficients(fit).printed()
        more |= {"scores": scores, "scoring": {"bytes": group.total_sent()}, "identity": identity}
        collectives = by_account(self._group.ledger.collectives)
        # All are yet to hear that the folder is written.
        collectives["monitor"] += group.size > 1 and not self._settings.along
        summary = subject.summary(solver, result, self._seconds, collectives=collectives, **more)

        def write_folder() -> None:
            self._claim.check()
            subject.write(self.folder, summary, fit)

        if goes_on:
            group.once_on_root(write_folder)
        else:
            checkpoints.discard(after=write_folder)
        if failure:
            raise failure
        return summary

    def _infer(
        self, dataset: Dataset, inference: Inference, result: Result
    ) -> tuple[Result, dict[str, Any]]:
        """If the run has reached the optimum, the dataset gets its estimates."""
        if not inference.can_conclude(result):
            cause = result.message.partition(": ")[2]
            require(result.status != "stalled", f"--inference needs the optimum, but {cause}")
            if result.status != "diverged":
                self._console.warn("there are no standard errors, since the run has not converged.")
            return result, {"bytes": 0}
        group = self._group.fork("monitor")
        result, dataset.estimates = inference.conclude(group, result)
        for warning in (estimates := dataset.estimates).warnings:
            self._console.warn(warning)
        result.bytes["monitor"] += (sent := group.total_sent())
        return result, {"bytes": sent, **estimates.about, "warnings": estimates.warnings}
