"""Nodes in one process do what real ranks do."""

import gzip
import signal
import sys
import time

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiproxskip import InputError, minimize
from mpiproxskip.algorithms import METHODS, RELATIVES, RIVALS
from mpiproxskip.errors import RunError
from mpiproxskip.network.alternatives import _regular, alternatives
from mpiproxskip.network.layout import Layout
from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.parallel.simulation import simulate
from mpiproxskip.report.folder import SavedRun
from mpiproxskip.solver.stopping.patience import _log

from .launching import (
    PROGRAM,
    assert_refused,
    cli,
    commands,
    execute,
    finish,
    start,
    succeed,
)
from .problems import relative, skewed_shards, solve
from .samples import dense, libsvm, numbers, read, save
from .test_plugins import WELL_MADE, step

FIXED = ["--step-size", 0.3, "--l2", 0.05, "--iterations", 40, "--tol", 0, "--seed", 3]
CASES = {
    **{name: [*FIXED, "--algorithm", name] for name in (*METHODS, *RIVALS, *RELATIVES)},
    "lbfgs": ["--algorithm", "lbfgs", "--precondition", "none", "--iterations", 8, "--tol", 0],
    "lossy": [*FIXED, "--link-loss", 0.3, "--compress", "quantize:4", "--batch-size", 4],
    "along edges": [*FIXED, "--algorithm", "tamuna", "--neighbours-only", "--partition", "sorted"],
    "plug-in": [*FIXED, "--plugin", WELL_MADE, "--algorithm", "busy", "--topology", "one-peer"],
}


@pytest.fixture(scope="module")
def both_ways(tmp_path_factory):
    """Each case both ways, in folders whose billed names are as long; and one that alternates."""
    folder = tmp_path_factory.mktemp("both")
    run = ["run", "--data", save(folder / "data", libsvm(*numbers(200)))]

    def lines(engine, *more):
        return [[*run, *case, *more, "--out", folder / engine / n] for n, case in CASES.items()]

    relay = [*run, *CASES["lossy"], "--resume", "--out", folder / "relay", "--iterations"]
    outcomes = commands(1, *lines("fake", "--simulate", 8), [*relay, 11, "--simulate", 8])
    outcomes += commands(8, *lines("real"), [*relay, 29])
    outcomes.append(cli(*relay, 40, "--simulate", 8))
    return folder, [succeed(outcome).out for outcome in outcomes]


@pytest.mark.mpi
@pytest.mark.parametrize("name", CASES)
def test_the_same_iterates_and_counts_as_real_ranks(both_ways, name):
    real, simulated = (SavedRun.open(both_ways[0] / way / name) for way in ("real", "fake"))
    assert relative(simulated.model().coef, real.model().coef) < 1e-12
    wanted, found = real.trace(), simulated.trace()
    for column in wanted.keys() - {"seconds"}:
        np.testing.assert_allclose(found[column], wanted[column], rtol=1e-10, atol=1e-25)
    # A busy machine adds polls for signals, of 12 bytes from each rank.
    ours, theirs = simulated.summary, real.summary
    polls = (theirs["bytes"].pop("monitor") - ours["bytes"].pop("monitor")) / (12 * 2 * 7)
    calls = theirs["collectives"].pop("monitor") - ours["collectives"].pop("monitor")
    assert calls == polls * (name != "along edges") and polls % 1 == 0
    for figure in ("rounds", "exchanges", "bytes", "collectives"):
        assert ours[figure] == theirs[figure]
    assert ours["network"].pop("simulated") and ours["network"] == theirs["network"]


@pytest.mark.mpi
def test_a_checkpoint_of_either_resumes_in_the_other(both_ways):
    folder, (*_, on_ranks, simulated) = both_ways
    assert "resuming at iteration 11" in on_ranks and "resuming at iteration 29" in simulated
    relay, whole = (SavedRun.open(folder / name) for name in ("relay", "real/lossy"))
    assert relative(relay.model().coef, whole.model().coef) < 1e-12
    assert relay.summary["bytes"]["gossip"] == whole.summary["bytes"]["gossip"]


@settings(deadline=None, derandomize=True, max_examples=30)
@given(st.integers(1, 13), st.integers(0, 99))
def test_collectives_against_numpy(nodes, seed):
    table = np.random.default_rng(seed).integers(-9, 9, (nodes, nodes))

    def work(group):
        own = table[group.rank].copy()
        assert (group.sum(own) == table.sum(axis=0)).all() and group.max(own[0]) == table[
            :, 0
        ].max()
        assert group.broadcast(own.tolist()) == table[0].tolist()
        assert (group.hand_out(lambda: table) == own).all()
        group.swap(seed % nodes, own, got := np.empty_like(own))
        assert (got == table[(group.rank - seed) % nodes]).all()
        group.transport.transpose(own)
        return group.gather(own)

    assert (np.array(simulate(nodes, work)) == table.T).all()


def test_minimize_needs_no_mpi_and_takes_either_form():
    program = """
import sys
sys.modules["mpi4py"] = None
from mpiproxskip import minimize
for gradient in (lambda x, i: x - i, [lambda x, i=i: x - i for i in range(50)]):
    own = dict(step_size=0.5, comm_prob=0.5, iterations=300, topology="exponential")
    print(round(minimize(gradient, 0.0, simulate=50, **own).x.item(), 9))
"""
    assert succeed(execute([sys.executable, "-c", program])).out.split() == ["24.5"] * 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_error_on_one_node_ends_all_at_once(error):
    calls = []

    def gradient(x, rank):
        calls.append(rank)
        if calls.count(5) == 3:
            raise error
        return x

    with pytest.raises(error) as caught:
        minimize(gradient, 0.0, simulate=9, step_size=0.1, comm_prob=1, iterations=10**9)
    assert calls[-1] == 5 and len(calls) < 9 * 8
    assert error is KeyboardInterrupt or caught.value.__notes__ == ["on simulated rank 5"]


@pytest.mark.parametrize(
    "work", [lambda g: g.rank or g.sum(1), lambda g: g.sum([0] * (g.rank + 1))]
)
def test_nodes_out_of_step_do_not_hang(work):
    with pytest.raises(RunError, match="must make the same calls"):
        simulate(3, work)


@pytest.mark.parametrize(("stuck", "status"), [(False, 75), (True, 130)])
def test_ctrl_c_saves_a_checkpoint_or_else_does_not_wait(tmp_path, stuck, status):
    source = step(f"open({str(tmp_path / 'begun')!r}, 'w').close()", f"while {stuck}: pass")
    words = ["--plugin", save(tmp_path / "mine.py", source), "--algorithm", "mine", "--tol", 0]
    words += ["--problem", "least-squares", "--iterations", 10**9, "--out", tmp_path / "out"]
    job, deadline = start([*PROGRAM, "run", "--simulate", 20, *words]), time.monotonic() + 60
    while not (tmp_path / "begun").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    job.send_signal(signal.SIGINT)
    outcome = finish(job, 60)
    assert outcome.status == status and "Traceback" not in outcome.err, outcome
    assert (tmp_path / "out" / "checkpoint").exists() != stuck


@pytest.mark.mpi
@pytest.mark.slow
def test_what_cannot_be_simulated_is_refused(tmp_path):
    plugin = save(tmp_path / "mine.py", step("node.mix(self.x)", "1 / (node.rank - 2)"))
    wide = ["--problem", "least-squares", "--set", "dimension=1000000"]
    cases = {
        "Simulate at most": ["--simulate", 10**10],
        "simulated nodes need about": ["--simulate", 20, *wide, "--topology", "complete"],
        "takes the place of -n": ["--simulate", 2, "-n", 2],
        "fewer than the 500 ranks": ["--simulate", 500, "--data", "diabetes"],
        f"rank 2 failed: {plugin}:7": ["--simulate", 4, "--plugin", plugin, "--algorithm", "mine"],
    }
    capped = ["sh", "-c", 'ulimit -v 4000000; exec "$@"', "sh", *PROGRAM]
    for words, case in cases.items():
        assert_refused(execute([*capped, "run", *case, "--out", tmp_path / "out"]), words)
    assert_refused(commands(2, ["run", "--simulate", 2])[0], "without a launcher")
    with pytest.raises(InputError, match="one for each of the 3"):
        minimize([abs, abs], 0.0, simulate=3, step_size=1, comm_prob=1, iterations=1)


@pytest.mark.parametrize("name", ["data.csv.gz", "data.parquet", "data.xlsx", "data.npz"])
def test_packed_data_is_unpacked_once(tmp_path, monkeypatch, name):
    (A, y), path = numbers(90), tmp_path / name
    frame = pd.DataFrame(A, columns=list("abcdef")).assign(y=y.astype(int))
    if path.suffix == ".npz":
        np.savez_compressed(path, X=A, y=y)
    else:
        kind = {".gz": "csv", ".parquet": "parquet", ".xlsx": "excel"}[path.suffix]
        getattr(frame, f"to_{kind}")(path, index=False)
    blocks, unpack = [], gzip.GzipFile.read
    monkeypatch.setattr(gzip.GzipFile, "read", lambda *a: blocks.append(unpack(*a)) or blocks[-1])
    shards = simulate(7, lambda group: group.gather(read(path, group)))
    assert (np.vstack([dense(shard) for shard in shards]) == A).all()
    assert b"".join(blocks) == (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else b"")


@pytest.mark.slow
def test_a_long_ring_takes_rounds_in_proportion_to_its_length():
    def rounds(nodes):
        shards = [(A, 0 * y + (2 * i < nodes)) for i, (A, y) in enumerate(skewed_shards(nodes))]
        result = simulate(nodes, lambda group: solve(group, shards, l2=0.01)[1])
        assert result.status == "converged"
        return result.rounds

    assert rounds(64) < 1.2 * 4 * rounds(16)


@pytest.mark.parametrize("nodes", [9, 12, 31, 64, 100])
def test_the_hints_know_the_other_graphs(nodes):
    for name, degree, gap in _regular(nodes):
        graph = build_graph(name, nodes)
        assert (degree, gap) == (len(graph.row(0)[0]), pytest.approx(spectrum_of(graph).gap))
    ring = Layout("ring", nodes, nodes, spectrum_of(build_graph("ring", nodes)))
    assert ("--topology torus" in str(alternatives(ring, None, False))) == (nodes >= 64)
    assert "--gossip-steps" not in str(alternatives(ring, 1e9, True))


def test_run_and_plan_give_the_hints(tmp_path):
    for words in (["run", "--simulate", 64, "--iterations", 1], ["plan", "-n", 640]):
        out = succeed(cli(*words, "--out", tmp_path / words[0])).out
        assert "hint     --topology " in out and "hint     --gossip-steps auto" in out


@given(st.floats(1e-300, 1e300))
@settings(derandomize=True)
def test_the_logarithm_in_software(number):
    assert _log(number) == pytest.approx(np.log(number), abs=1e-14, rel=1e-14)
