"""The modelled clock against times worked by hand. Delays of seconds drown the computing."""

import math
import time

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mpiproxskip import InputError, Method, minimize
from mpiproxskip.network.costs import link_in, links_in, spelled
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.parallel.clock import Clock, Link
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.modelled import Modelled
from mpiproxskip.parallel.simulation import simulate
from mpiproxskip.report.folder import SavedRun

from .launching import assert_refused, cli, commands, on_ranks, succeed, summary
from .problems import skewed_shards, solve
from .samples import save
from .test_compare import table_of


def a_round(link="10Mbit,20ms", size=1000, **more):
    """Between two rows of the trace that no check parts."""
    own = {"step_size": 0.1, "comm_prob": 1, "iterations": 40, "record_every": 1, "link": link}
    trace = minimize(lambda x: x, np.ones(size), **own | more).trace
    return np.median(np.diff(trace["modelled_seconds"]))


def on_a_ring(group):
    return a_round()


@pytest.mark.mpi
def test_a_round_on_a_ring_of_4():
    for seconds in (*on_ranks(4, on_a_ring), a_round(simulate=4)):
        assert seconds == pytest.approx(0.0328, rel=0.05)


class Twice(Method):
    def step(self, node):
        time.sleep(0.001)  # which takes no processor time
        node.exchange(node.mix(self.x))


@pytest.mark.parametrize(
    ("more", "seconds"),
    [
        ({"topology": "complete"}, 3 * 8 + 100),
        ({"topology": "one-peer"}, 8 + 100),
        ({"compress": "float32"}, 2 * 4 + 100),
        ({"size": 9000}, 2 * 72 / 0.6 + 3 * 100),
        ({"size": 9000, "topology": "one-peer"}, 72 + 3 * 100),
        ({"algorithm": "local-gt"}, 2 * (2 * 8 + 100)),
        ({"gossip_steps": 3}, 3 * (2 * 8 + 100)),
        ({"algorithm": Twice}, 2 * (2 * 8 + 100)),
        ({"topology": "allreduce"}, 2 * (8 + 100)),
        ({"topology": "allreduce", "size": 2000}, 2 * (8 + 100) + 2 * (4 + 100)),
        # Uploads come side by side, and the three downloads share the server's link.
        ({"algorithm": "locodl", "compress": "float32"}, 4 + 100 + 3 * 8 + 100),
    ],
)
def test_rounds_by_hand(more, seconds):
    assert a_round("8kbit,100s", simulate=4, **more) == pytest.approx(seconds, abs=0.1)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(2, 20))
def test_collectives_take_the_hops_of_their_trees(nodes):
    def work(group):
        hops = []
        for call in (Group.sum, Group.reduce, Group.copy_from_root, Group.gather):
            with (clock := Clock(lambda rank: Link(delay_ms=1e6))):
                call(Group(Modelled(group.transport, clock)), np.zeros(1))
            hops.append(round(float(group.max(clock.now)) / 1e3))
        return hops

    total, *others = simulate(nodes, work)
    depth = max(rank.bit_count() for rank in range(nodes))
    assert others == [depth, depth, 1]
    assert (
        math.ceil(math.log2(nodes)) <= total <= int(math.log2(nodes)) + 2 * (nodes.bit_count() > 1)
    )


def test_a_slow_node_holds_up_the_others():
    def gradient(x):
        until = time.thread_time() + 0.002
        while time.thread_time() < until:
            pass
        return x

    own = {"step_size": 0.1, "comm_prob": 1, "iterations": 10, "simulate": 3}
    result = minimize(gradient, 0.0, slow_node={1: 1000}, **own)
    assert result.seconds["modelled"] >= 10 * 2
    assert "modelled" not in minimize(gradient, 0.0, **own).seconds


def test_the_model_changes_no_iterate_and_no_count():
    def work(group):
        return [
            solve(group, skewed_shards(5), comm_prob=0.3, neighbours_only=True, **more)[1]
            for more in ({}, {"link": "100s"}, {"link": "100s", "record_every": 1})
        ]

    plain, modelled, watched = simulate(5, work)
    assert (plain.x == modelled.x).all() and plain.collectives == modelled.collectives
    assert plain.bytes["gossip"] == modelled.bytes["gossip"]
    assert watched.seconds["modelled"] == pytest.approx(modelled.seconds["modelled"], abs=10)
    assert modelled.seconds["modelled"] > 100 * (modelled.rounds + 4 * modelled.rounds / 5)


def test_a_slow_link_lowers_the_automatic_p():
    def work(group):
        return [solve(group, skewed_shards(4), link=link)[1] for link in ("100Gbit", "25ms")]

    fast, slow = simulate(4, work)
    assert slow.parameters["comm_prob"] <= 0.1 < fast.parameters["comm_prob"]
    assert slow.status == "converged" and slow.rounds <= fast.rounds


def saved_forms(folder):
    graph = nx.Graph([(0, 1, {"delay_ms": 5.5}), (1, 2, {"mbit": 10.0}), (2, 3, {})])
    frame = nx.to_pandas_edgelist(graph)[["source", "target", "delay_ms", "mbit"]]
    writers = {
        "g.gml": lambda path: nx.write_gml(graph, path),
        "g.graphml": lambda path: nx.write_graphml(graph, path),
        "g.edges": lambda path: nx.write_edgelist(graph, path),
        "g.csv": lambda path: frame.to_csv(path, index=False),
        "indexed.csv": frame.to_csv,
        "german.csv": lambda path: frame.to_csv(path, sep=";", decimal=",", index=False),
        "r.txt": lambda path: frame.set_axis([1, 2, 3]).to_csv(
            path, sep=" ", na_rep="NA", index_label=False
        ),
        "numpy.txt": lambda path: np.savetxt(path, frame, header=" ".join(frame)),
    }
    for name, write in writers.items():
        write(folder / name)
        yield str(folder / name)


def test_an_edges_costs_in_every_format(tmp_path):
    wanted = {(0, 1): {"delay_ms": 5.5}, (1, 2): {"mbit": 10.0}, (2, 3): {}}
    for path in saved_forms(tmp_path):
        assert build_graph(path, 4).costs == wanted, path
    for words, line in {
        "mbit is '0'": "1,2,0",
        "is 'fast'": "1,2,fast",
        "two values": "1,0,3",
    }.items():
        with pytest.raises(InputError, match=words):
            build_graph(str(save(tmp_path / "bad.csv", f"a,b,mbit\n0,1,2\n{line}\n")), None)


def test_an_edge_overrides_the_link_and_prices_an_all_reduce(tmp_path):
    edges = pd.DataFrame({"source": [0, 1, 2], "target": [1, 2, 3], "delay_ms": [1e5, 3e5, 1e5]})
    edges.to_csv(path := str(tmp_path / "path.csv"), index=False)
    assert a_round("1ms", simulate=4, topology=path) == pytest.approx(300, abs=0.1)

    def work(group):
        result = solve(group, skewed_shards(4), algorithm="lbfgs", topology=path, record_every=1)[1]
        return np.median(np.diff(result.trace["modelled_seconds"]))

    assert simulate(4, work) == pytest.approx(100 + 400, abs=0.1)  # pairs, and then two hops


def test_the_spellings_of_a_link():
    for text in ("100Mbit,25ms", "25 ms, 100 Mbps", "0.1Gbit/s,0.025s", "12.5MB/s,25000us"):
        assert spelled(link_in(text)) == "100Mbit,25ms"
    assert links_in("1Mbit,2ms,3Mbit,4Mbit,5ms") == [(1, 2), (3, 0), (4, 5)]
    for text in ("100,25", "0Mbit", "100MB", "-1ms", "", "1Mbit,2Mbit"):
        with pytest.raises(InputError, match="--link"):
            link_in(text)


@pytest.mark.mpi
@pytest.mark.slow
def test_the_outputs_keep_modelled_and_measured_apart(tmp_path):
    run = ["run", "--data", "diabetes", "--link", "1kbit,100s", "--resume", "--out"]
    study = ["--data", "diabetes", "--algorithm", "proxskip,lbfgs", "--seeds", 1]
    *outcomes, other, no_rank = commands(
        3,
        [*run, tmp_path / "whole"],
        [*run, tmp_path / "cut", "--iterations", 70],
        [*run, tmp_path / "cut"],
        ["compare", *study, "--link", "1kbit,100s,1Gbit", "--out", tmp_path / "study"],
        ["plot", tmp_path / "study", "--against", "modelled-seconds"],
        ["run", "--out", tmp_path / "plain"],
        [*run, tmp_path / "cut", "--link", "1Gbit"],
        ["run", "--slow-node", "3:2", "--out", tmp_path / "none"],
    )
    first, _, resumed, compared, *_ = (succeed(outcome).out for outcome in outcomes)
    whole, cut = (summary(tmp_path / name)["seconds"] for name in ("whole", "cut"))
    assert "\nmodelled " in first and whole["total"] < 1000 < whole["modelled"]
    assert "resuming" in resumed and cut["modelled"] == pytest.approx(whole["modelled"], abs=10)
    assert SavedRun.open(tmp_path / "whole").trace()["modelled_seconds"][-1] <= whole["modelled"]
    rows = table_of(tmp_path / "study")
    slow, fast = (rows[f"lbfgs link={link}"] for link in ("0.001Mbit,100000ms", "1Gbit,0ms"))
    assert len(rows) == 4 and float(fast["modelled_seconds"]) < 100 < float(
        slow["modelled_seconds"]
    )
    assert "solve time  modelled time" in compared
    assert "modelled seconds" in (tmp_path / "study" / "convergence.svg").read_text()
    assert_refused(other, "--link was")
    assert_refused(no_rank, "names rank 3")
    assert_refused(
        cli("plot", tmp_path / "plain", "--against", "modelled-seconds"), "made with --link"
    )
