"""The bytes that a run reports, beside the network interfaces' own counters.

Needs one rank per host, and quiet hosts: run it through cluster.py.
"""

import argparse
from pathlib import Path

from helpers import common

from mpiproxskip.algorithms import RELATIVES
from mpiproxskip.errors import require
from mpiproxskip.options import ModelOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.plugins.loading import load_files
from mpiproxskip.problems.linear import LinearProblem


def transmitted(group: Group) -> int:
    group.transport.barrier()
    lines = [line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:]]
    return int(
        group.sum(sum(int(counts.split()[8]) for name, counts in lines if name.strip() != "lo"))
    )


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, rows = common.machine(group), []
    require(where["hosts"] == group.size > 1, "wire.py needs a host for each rank. Use cluster.py.")
    cases = [(8192, {}), (2**17, {"compress": "quantize:4"}), (8192, {"topology": "allreduce"})]
    varying = [{"topology": "one-peer"}, {"link_loss": 0.3}, *({"algorithm": n} for n in RELATIVES)]
    cases += [(2**15, options) for options in varying]
    cases += [(2**17, {"link_loss": 0.3, "compress": "quantize:4"})]
    load_files([Path(__file__).parents[1] / "examples" / "choco_plugin.py"])
    cases += [(4096, {"algorithm": "my-choco", "compress": "largest"})]  # 8.7 kB in a message
    cases += [] if arguments.quick else [(22, {}), (1024, {}), (2**17, {})]
    for size, options in cases:
        problem = LinearProblem(group, common.generated(group, 2, size - 1), ModelOptions())
        settings = {"step_size": 0.5, "comm_prob": 1, "iterations": 150, "tol": 0}
        before = transmitted(group)
        result = common.solve(group, problem, **settings, **options)
        counted, reported = transmitted(group) - before, sum(result.bytes.values())
        case = " ".join(f"{name}={value}" for name, value in options.items()) or "ring"
        sizes = {"reported": reported, "interfaces": counted, "ratio": counted / reported}
        rows.append({"case": case, "parameters": size, "gossip": result.bytes["gossip"], **sizes})
    if group.is_root:
        common.save(arguments.out / "wire", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=4), work)
