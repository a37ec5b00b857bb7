"""The bytes that a run reports, beside the network interfaces' own counters.

Needs one rank per host, and quiet hosts: run it through cluster.py.
"""

import argparse
from pathlib import Path

import common
import numpy as np

from mpiproxskip import minimize
from mpiproxskip.errors import require
from mpiproxskip.parallel.group import Group


def transmitted(group: Group) -> int:
    group.barrier()
    lines = [line.split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:]]
    return int(
        group.sum(sum(int(counts.split()[8]) for name, counts in lines if name.strip() != "lo"))
    )


def work(group: Group, arguments: argparse.Namespace) -> None:
    where, rows = common.machine(group), []
    require(where["hosts"] == group.size > 1, "wire.py needs a host for each rank. Use cluster.py.")
    cases = [(8192, "ring", "none"), (2**17, "ring", "quantize:4"), (8192, "allreduce", "none")]
    cases += (
        []
        if arguments.quick
        else [(22, "ring", "none"), (1024, "ring", "none"), (2**17, "ring", "none")]
    )
    for size, topology, compress in sorted(cases):
        pull = np.random.default_rng(group.rank).normal(size=size)
        settings = {"topology": topology, "compress": compress, "step_size": 0.5, "comm_prob": 1}
        before = transmitted(group)
        result = minimize(pull.__rsub__, np.zeros(size), comm=group.comm, iterations=40, **settings)
        counted, reported = transmitted(group) - before, sum(result.bytes.values())
        sizes = {"parameters": size, "topology": topology, "compress": compress}
        rows.append(
            sizes | {"reported": reported, "interfaces": counted, "ratio": counted / reported}
        )
    if group.is_root:
        common.save(arguments.out / "wire", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=4), work)
