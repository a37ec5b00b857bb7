"""No run ends well with a model that is worse than its starting point."""

import numpy as np
import pytest

from mpiproxskip.parallel.simulation import simulate

from .launching import assert_refused, commands, summary
from .problems import pooled, skewed_shards, solve


@pytest.mark.mpi
@pytest.mark.slow
def test_two_bits_on_changing_links_are_blamed(tmp_path, real):
    run = ["run", "--data", real("heart_scale"), "--compress", "quantize:2", "--out"]
    cases = [["--topology", "one-peer"], ["--inference", "--link-loss", 0.6]]
    for number, outcome in enumerate(commands(4, *([*run, tmp_path / c[0], *c] for c in cases))):
        folder = tmp_path / cases[number][0]
        assert_refused(
            outcome, "diverged", "quantize:2 with", *map(str, cases[number][-2:]), status=1
        )
        assert "collinear" not in outcome.err and "warning" not in outcome.err
        assert summary(folder)["status"] == "diverged" and not (folder / "model.npz").exists()


def drawn(seed):
    random = np.random.default_rng(seed)
    compress = random.choice(
        ["quantize:2"] * 3 + ["quantize:3", "quantize:4", "float32", "rand-k:0.3"]
    )
    graph = random.choice(["one-peer", "one-peer", "ring", "star", "hosts:one-peer", "random:0.5"])
    case = {"compress": str(compress), "topology": str(graph), "ranks_per_host": 2, "seed": seed}
    case |= {
        "link_loss": float(random.choice([0, 0.1, 0.5, 0.8])),
        "l2": 10 ** random.uniform(-4, 0),
    }
    case |= {"algorithm": str(random.choice(["proxskip"] * 4 + ["led"]))}
    case |= {"accelerate": str(random.choice(["auto", "auto", "none"]))}
    case |= {"iterations": int(random.choice([7, 60, 600])), "tol": float(random.choice([0, 1e-6]))}
    return int(random.integers(2, 7)), int(random.choice([0, 2])), case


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
        if result.status == "diverged":
            assert case["compress"] in result.message or case["compress"] == "float32", (
                result.message
            )
        statuses.add(result.status)
    assert statuses >= {"converged", "diverged", "max_iterations"}
