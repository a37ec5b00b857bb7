"""The bytes that a run reports, beside the network interfaces' own counters.

Needs several quiet hosts: run it through cluster.py. Where they have more than one rank each, only
the gossip that left a host is compared.
"""

import argparse
from pathlib import Path
from typing import Any

from helpers import common

from mpiproxskip.algorithms import RELATIVES
from mpiproxskip.errors import require
from mpiproxskip.network.network import Network
from mpiproxskip.options import ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.plugins.loading import load_files
from mpiproxskip.problems.linear import LinearProblem
from mpiproxskip.solver.assembly import build_solver
from mpiproxskip.workflows.settings import Settings

PLAIN = {"step_size": 0.5, "comm_prob": 1, "iterations": 150, "tol": 0}


def transmitted(group: Group) -> int:
    group.transport.barrier()
    lines = [line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:]]
    own = sum(int(counts.split()[8]) for name, counts in lines if name.strip() != "lo")
    return int(group.sum(own * (group.rank == group.transport.housemates[0])))


def between_hosts(group: Group, size: int, **options: Any) -> common.Row:
    """Of 100 rounds and nothing else, since the route of a global sum is the library's choice."""
    problem = LinearProblem(group, common.generated(group, 2, size - 1), ModelOptions())
    settings, own = Settings.from_options(PLAIN | options), group.fork()
    with Network(own, settings.wiring) as network:
        node = build_solver(own, network, problem, settings.method, settings.stop).node
        before = transmitted(group)
        node.advance(100, 100)
        counted = transmitted(group) - before
        node.close()
    gossip, left = group.sum([own.ledger.sent["gossip"], own.ledger.between_hosts]).tolist()
    return row(options, size, gossip, left, counted)


def in_all(group: Group, size: int, **options: Any) -> common.Row:
    problem = LinearProblem(group, common.generated(group, 2, size - 1), ModelOptions())
    before = transmitted(group)
    sent = common.solve(group, problem, **PLAIN, **options).bytes
    return row(options, size, sent["gossip"], sum(sent.values()), transmitted(group) - before)


def row(options: dict[str, Any], size: int, gossip: int, reported: int, counted: int) -> common.Row:
    case = " ".join(f"{name}={value}" for name, value in options.items()) or "ring"
    sizes = {"reported": reported, "interfaces": counted, "ratio": counted / reported}
    return {"case": case, "parameters": size, "gossip": gossip, **sizes}


def work(group: Group, arguments: argparse.Namespace) -> None:
    where = common.machine(group)
    require(where["hosts"] > 1, "wire.py needs several hosts. Use cluster.py.")
    cases: list[tuple[int, dict[str, Any]]] = [
        (8192, {}),
        (2**17, {"compress": "quantize:4"}),
        (8192, {"topology": "allreduce"}),
    ]
    varying = [{"topology": "one-peer"}, {"link_loss": 0.3}, *({"algorithm": n} for n in RELATIVES)]
    cases += [(2**15, options) for options in varying]
    cases += [(2**17, {"link_loss": 0.3, "compress": "quantize:4"})]
    load_files([Path(__file__).parents[1] / "examples" / "choco_plugin.py"])
    cases += [(4096, {"algorithm": "my-choco", "compress": "largest"})]  # 8.7 kB in a message
    cases += [] if arguments.quick else [(22, {}), (1024, {}), (2**17, {})]
    measure, by_host = in_all, {"topology": "hosts:ring"}
    if where["hosts"] < group.size:
        graphs = [{}, {"topology": "exponential"}, by_host, by_host | {"link_loss": 0.3}]
        measure, cases = between_hosts, [(8192, graph) for graph in graphs]
        cases += [(2**15, by_host | {"compress": "quantize:4"})]
    rows = [measure(group, size, **options) for size, options in cases]
    if group.is_root:
        common.save(arguments.out / "wire", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=4), work)
