"""No run ends well with a model that is worse than its starting point."""

import numpy as np
import pytest

from mpiproxskip.parallel.simulation import simulate

from .launching import assert_refused, commands, succeed, summary
from .problems import pooled, skewed_shards, solve


@pytest.mark.mpi
def test_two_bits_on_changing_links_converge_or_are_blamed(tmp_path):
    run = [
        "run",
        "--compress",
        "quantize:2",
        "--topology",
        "one-peer",
        "--iterations",
        600,
        "--out",
    ]
    shaky = ["--link-loss", 0.1, "--chi", 0.5, "--step-scale", 0.25, "--data", "diabetes"]
    settled, *unstable = commands(
        4,
        [*run, tmp_path / "0"],
        [*run, tmp_path / "1", *shaky],
        [*run, tmp_path / "2", *shaky, "--inference"],
    )
    assert "converged" in succeed(settled).out
    for folder, outcome in zip((tmp_path / "1", tmp_path / "2"), unstable, strict=True):
        assert_refused(outcome, "rose", "quantize:2 with --link-loss 0.1 and --topology", status=1)
        assert "collinear" not in outcome.err and "warning" not in outcome.err
        assert summary(folder)["status"] == "diverged" and not (folder / "model.npz").exists()


def drawn(seed):
    random = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[random.integers(len(choices))]

    case = {"seed": seed, "ranks_per_host": 2, "l2": 10 ** random.uniform(-4, 0)}
    case["topology"] = one_of(
        "one-peer", "one-peer", "ring", "star", "hosts:one-peer", "random:0.5"
    )
    case |= {"link_loss": one_of(0, 0.1, 0.5, 0.8), "accelerate": one_of("auto", "auto", "none")}
    case |= {"compress": f"quantize:{one_of(2, 2, 2, 3, 4)}", "chi": one_of(None, 0.9)}
    case |= {"algorithm": one_of("proxskip", "proxskip", "led"), "step_scale": one_of(1, 1, 1, 8)}
    case |= {"iterations": one_of(7, 60, 400), "tol": one_of(0, 1e-6)}
    return one_of(2, 3, 4, 6), one_of(0, 2), case


def objective(A, y, x, classes, l2):
    scores = A @ x[:-1] + x[-1]
    losses = np.logaddexp(0, scores) - y * scores if classes else (scores - y) ** 2 / 2
    return losses.mean() + l2 / 2 * x[:-1] @ x[:-1]


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 200), marks=pytest.mark.slow)])
def test_drawn_compression_changing_graphs_and_lost_links(seeds):
    statuses = set()
    for seed in seeds:
        nodes, classes, case = drawn(seed)
        shards = skewed_shards(nodes, classes, seed=seed)
        run, result = simulate(nodes, lambda group: solve(group, shards, classes, **case))  # noqa: B023
        with np.errstate(all="ignore"):
            points = run.problem.in_data_units(run.problem.start), result.x
            first, last = (objective(*pooled(shards), x, classes, case["l2"]) for x in points)
        assert last <= first * (1 + 1e-8) or result.status == "diverged", (nodes, case)
        named = "--step-scale" if case["step_scale"] > 1 else case["compress"]
        assert result.status != "diverged" or named in result.message
        statuses.add(result.status)
    assert statuses >= {"converged", "diverged", "max_iterations"}
