"""Rounds, bytes and seconds to 1e-6 on a ring, from the paper's method to our defaults."""

import argparse

from helpers import common

import numpy as np

from mpiproxskip import theory
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.signals import StopRequest
from mpiproxskip.report import comparison, figures
from mpiproxskip.report.console import Console
from mpiproxskip.report.cost_figure import Look, cost_figure
from mpiproxskip.report.curves import curves_of
from mpiproxskip.report.folder import SavedRun
from mpiproxskip.workflows.cases import cases_of
from mpiproxskip.workflows.claiming import Claim
from mpiproxskip.workflows.comparing import Comparison, ComparisonOptions, networks_for
from mpiproxskip.workflows.dataset import Dataset


def papers_rule(dataset: Dataset) -> dict[str, list[float]]:
    """α = 1/L, χ = 1 and p = 1/√(ρκ). It is given the true μ, which no user would know."""
    group, problem = dataset.group.fork(), dataset.problem  # its traffic is no part of any case
    probe = common.solve(
        group, problem, precondition="none", accelerate="none", iterations=0, tol=0
    )
    times = problem.hessian(dataset.optimum)
    hessian = group.sum([times(unit) for unit in np.eye(len(problem.start))]) / group.size
    smoothness = probe.parameters["smoothness"]
    (condition,) = group.agree(smoothness / np.linalg.eigvalsh(hessian)[0])
    p = theory.best_comm_prob(probe.network["spectral_gap"], condition)
    return {"step_size": [1 / smoothness], "comm_prob": [p]}


def work(group: Group, arguments: argparse.Namespace) -> None:
    shared = {"data": arguments.data, "l2": 1e-4, "iterations": 300 if arguments.quick else 200_000}
    dataset, plain = (
        common.load(group, **shared),
        {"precondition": ["none"], "accelerate": ["none"]},
    )
    named = [
        {"name": "gradient tracking", "algorithm": ["local-gt"], **plain},
        {"name": "the paper's ProxSkip", **papers_rule(dataset)},
        {"name": "gradient tracking, accelerated", "algorithm": ["local-gt"]},
        {"name": "defaults, not accelerated", "accelerate": ["none"]},
        {"name": "defaults"},
        {"name": "defaults, quantize:4", "compress": ["quantize:4"]},
    ]
    options = ComparisonOptions(seeds=1 if arguments.quick else 3, overwrite=True)
    claim = Claim(arguments.out / "headline")
    study = Comparison(dataset, options, claim, StopRequest(), Console(group.is_root, True))
    cases = cases_of(shared, named, options.target)[0]
    with networks_for(group, cases) as networks:
        folders = study.carry_out(cases, networks)
    where = common.machine(group)
    if group.is_root:
        runs = [SavedRun.open(folder) for folder in folders]
        shown = ("case", "reached", *comparison.COSTS, "setup_seconds")
        rows = [{name: row[name] for name in shown} for row in comparison.rows_of(runs)]
        common.save(arguments.out / "headline", rows, where)
        figure = cost_figure(curves_of(runs), Look(("relative_error",), ("rounds", "bytes")))
        figures.save(figure, arguments.out / "headline")


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=10)
    parser.add_argument("--data", default="ijcnn1", help="narrow, with two classes")
    common.main(parser, work)
