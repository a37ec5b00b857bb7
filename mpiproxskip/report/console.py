"""What rank 0 prints: a live bar on a terminal, and whole flushed lines anywhere else."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..network.topologies import SERVER
from ..parallel.terminal import terminal_width
from .tables import counted, in_bytes, in_seconds, in_words, without_nan

if TYPE_CHECKING:
    from ..network.network import Network
    from ..solver.loop import Progress

SEARCH_PATIENCE = 10  # seconds between lines


class Console:
    def __init__(self, is_root: bool, quiet: bool) -> None:
        self._is_root = is_root
        self._speaks = is_root and not quiet
        self._first_parameters: dict[str, Any] = {}
        self.coefficients = "", list[str]()  # a heading and lines, for the conclusion

    def say(self, text: str) -> None:
        if self._speaks:
            sys.stdout.write(text + "\n")
            sys.stdout.flush()

    def entry(self, heading: str, text: str) -> None:
        self.say(f"{heading:<9}{text}")

    def warn(self, text: str) -> None:
        if self._is_root:
            sys.stderr.write(f"warning: {text}\n")
            sys.stderr.flush()

    def describe_data(self, data: dict[str, Any]) -> None:
        if "set" in data:
            facts = [counted(data["parameters"], "parameter"), *_listed(data["set"])]
            self.entry("problem", f"{data['source']}: {', '.join(facts)}")
            return
        facts = [counted(data["rows"], "row"), counted(data["features"], "feature")]
        facts += ["sparse"] * data["sparse"]
        facts.append(counted(data["classes"], "class") if data["classes"] else "regression")
        self.entry("data", f"{data['source']}: {', '.join(facts)}; {data['partition']} shards")
        if data["label"] is not None:
            self.entry("", f"the label is column {data['label']!r}; --label chooses another")
        if named := [f"{n} from column {data[n]!r}" for n in ("weights", "exposure") if data[n]]:
            self.entry("", ", ".join(named))
        for note in data["notes"]:
            self.entry("", note)
        for warning in data["warnings"]:
            self.warn(warning)

    def describe_network(self, network: Network, link_loss: float) -> None:
        layout = network.graph
        size = f"{counted(layout.nodes, 'node')}, {counted(layout.edges, 'edge')}"
        size += f" on {counted(layout.hosts, 'host')}" * bool(layout.hosts)
        size += f" in {counted(layout.matchings, 'matching')}" * bool(layout.matchings)
        size += f", spectral gap {layout.spectrum.gap:.4g}" * (layout.topology != SERVER)
        if link_loss:
            size += f"; each link is down in {100 * link_loss:g}% of the rounds"
        self.entry("network", f"{layout.topology}: {size}")
        if network.describe().get("simulated"):
            self.entry("", "the nodes are simulated, and take turns in this process")
        if network.routes:
            hops = counted(2 * network.routes.to_centre.depth, "hop")
            self.entry("", f"neighbours only: a sum over all nodes takes {hops}")
        for note in layout.notes:
            self.entry("", note)
        if layout.names:
            order = ", ".join(layout.names[:12]) + ", ..." * (layout.nodes > 12)
            self.entry("", f"ranks 0, 1, ... are the nodes {order}")
        if layout.nodes == 1:
            self.entry("", "one node sends nothing; -n 4 starts four")

    def describe_search(self, search: dict[str, Any]) -> None:
        grid, losses = search["l2"], search["loss"]
        best, cost = losses.index(min(losses)), in_bytes(sum(search["bytes"].values()))
        self.entry("cv", f"l2 {grid[best]:.3g} has the least held-out loss, {losses[best]:.5g}")
        cost = f"{counted(search['rounds'], 'round')}, {cost} and {in_seconds(search['seconds'])}"
        self.entry("", f"{search['fits']} fits took {cost}")
        if best == 0:
            self.entry("", "that is the strongest of those tried; --standardize may help")
        if search["unconverged"]:
            self.warn(f"{search['unconverged']} of the folds' fits did not converge.")

    def search_progress(self) -> Callable[[int, int], None]:
        due = time.monotonic() + SEARCH_PATIENCE

        def report(done: int, fits: int) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + SEARCH_PATIENCE
                self.entry("running", f"cross-validation: {done} of {fits} fits")

        return report

    def describe_fit(self, parameters: dict[str, Any]) -> None:
        if "loss" in parameters:
            terms = [f"{n} {parameters[n]:.3g}" for n in ("l1", "nonconvex") if parameters[n]]
            terms += ["balanced classes"] * bool(parameters["class_weight"])
            loss = f"{parameters['loss']} loss, l2 {parameters['l2']:.3g}"
            self.entry("model", ", ".join([loss, *terms]))
        self._first_parameters = parameters
        self.entry("method", f"{parameters['algorithm']}: {_chosen(parameters)}")

    def conclude(self, summary: dict[str, Any], folder: Path) -> None:
        sent, seconds, parameters = summary["bytes"], summary["seconds"], summary["parameters"]
        if self._first_parameters and _chosen(parameters) != _chosen(self._first_parameters):
            self.entry("", f"at the end: {_chosen(parameters)}")
        work = " and ".join(counted(summary[f"{noun}s"], noun) for noun in ("iteration", "round"))
        outcome = {"max_iterations": "stopped at the limit"}.get(
            summary["status"], summary["status"]
        )
        known = without_nan(summary["objective"])  # a problem need not have one
        value = "" if known is None else f"; objective {known:.9g}"
        self.entry("result", f"{outcome} after {work}{value}")
        if summary["status"] == "converged" and (remark := summary["message"].partition("; ")[2]):
            self.entry("", remark)
        for number, line in enumerate(self.coefficients[1]):
            self.entry("" if number else self.coefficients[0], line)
        for name, score in summary.get("scores", {}).items():
            self.entry(name, in_words(score))
        parts = ", ".join(f"{account} {in_bytes(count)}" for account, count in sent.items())
        scoring = summary.get("scoring", {}).get("bytes")
        parts += f"; and {in_bytes(scoring)} to score" if scoring else ""
        self.entry("bytes", f"{in_bytes(sum(sent.values()))} sent: {parts}")
        if crossed := summary["network"].get("bytes_between_hosts"):
            self.entry("", f"of the gossip, {in_bytes(crossed)} left a host")
        if calls := summary.get("collectives"):  # an earlier release's finished run has none
            parts = ", ".join(f"{account} {count:,}" for account, count in calls.items() if count)
            total = counted(sum(calls.values()), "global collective") + f": {parts}" * bool(parts)
            self.entry("calls", f"{counted(summary['exchanges'], 'exchange')}; {total}")
        names = ("compute", "communicate", "monitor", "load")
        parts = ", ".join(f"{name} {in_seconds(seconds[name])}" for name in names)
        if summary["network"].get("simulated"):
            parts = f"that of the simulation, with {in_seconds(seconds['load'])} to load"
        self.entry("time", f"{in_seconds(seconds['total'])} with start-up: {parts}")
        if "modelled" in seconds:
            self.entry("modelled", f"{in_seconds(seconds['modelled'])} {_modelled(parameters)}")
        self.entry("saved", str(folder))

    @contextmanager
    def progress(self, limit: int, tol: float) -> Iterator[Callable[[Progress], None] | None]:
        if not self._speaks:
            yield None
        elif width := terminal_width():
            with _live_bar(width, limit, tol) as report:
                yield report
        else:
            yield self._log_lines()

    def _log_lines(self) -> Callable[[Progress], None]:
        began = due = time.monotonic()
        shown = 0  # the iteration of the last objective

        def report(progress: Progress) -> None:
            nonlocal due, shown
            now = time.monotonic()
            if now >= due and progress.rounds:
                due = now + min(60, max(2, (now - began) / 4))
                line, seen = _status(progress), progress.latest
                if seen and seen.iteration > shown and not math.isnan(seen.objective):
                    line += f"; objective {seen.objective:.6g} at iteration {seen.iteration:,}"
                    shown = seen.iteration
                self.entry("running", line)

        return report


def _chosen(parameters: dict[str, Any]) -> str:
    steps, chi = parameters["local_steps"], parameters["chi"]
    parts = ["accelerated"] * (parameters["accelerate"] != "none")
    if parameters["step_size"]:
        parts.append(f"step size {parameters['step_size']:.3g}")
        p = parameters["comm_prob"]
        parts += [counted(steps, "local step")] if steps else [f"p {p:.3g}"] * bool(p < 1 or chi)
    parts += [f"chi {chi:.3g}"] if chi else []
    if parameters["precondition"] != "none":
        parts.append(f"{parameters['precondition']} preconditioning")
    if parameters["batch_size"]:
        reduced = " with variance reduction" * parameters["variance_reduction"]
        parts.append(f"batches of {parameters['batch_size']}{reduced}")
    names = ("senders", "cohort", "gossip_steps")
    parts += _listed({n.replace("_", " "): parameters[n] for n in names if parameters.get(n)})
    parts += _listed(parameters.get("set", {}))
    parts += [parameters["compress"]] * (parameters["compress"] != "none")
    return ", ".join(parts) or "no preconditioning"


def _modelled(parameters: dict[str, Any]) -> str:
    slow = [f"; rank {r} takes {f:g} times as long" for r, f in parameters["slow_node"][:4]]
    link = f" on {parameters['link']}" if parameters["link"] else ""
    return f"from set-up to the verdict{link}, with a core for each node{''.join(slow)}"


def _listed(values: dict[str, Any]) -> list[str]:
    return [f"{n} {v:g}" if isinstance(v, float) else f"{n} {v}" for n, v in values.items()]


def _status(progress: Progress) -> str:
    sent = in_bytes(progress.gossip_bytes)
    return f"iteration {progress.iteration:,}, round {progress.rounds:,}, {sent}"


@contextmanager
def _live_bar(width: int, limit: int, tol: float) -> Iterator[Callable[[Progress], None]]:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("running "),
        progress.BarColumn(max(5, min(30, width - 75))),
        progress.TextColumn("{task.description}"),
        console=console.Console(force_terminal=True, width=width),
        auto_refresh=False,
        transient=True,
    )
    task, due = bar.add_task("", total=1), 0.0

    def report(state: Progress) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + 0.1
            digits = math.log(state.error, tol) if 0 < tol < state.error < 1 else 0
            done = max(digits, state.iteration / max(limit, 1))
            bar.update(task, completed=done, description=_status(state), refresh=True)

    with bar:
        yield report
