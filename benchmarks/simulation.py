"""What --simulate costs: whole processes beside real ranks, and up to 1,024 nodes."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

from helpers import common

from mpiproxskip.errors import RunError
from mpiproxskip.parallel.group import Group


def timed(way: str, nodes: int, topology: str, arguments: argparse.Namespace) -> common.Row:
    with tempfile.TemporaryDirectory() as folder:
        words = [way, nodes, "--topology", topology, "--data", arguments.data, "--out", folder]
        words += ["--partition", "sorted", "--l2", 1e-4, "--quiet"]
        began = perf_counter()
        job = subprocess.Popen([sys.executable, "-m", "mpiproxskip", "run", *map(str, words)])
        _, job.returncode, usage = os.wait4(job.pid, 0)
        seconds = perf_counter() - began
        if job.returncode:
            raise RunError(f"{way} {nodes} failed. Mend what is named above.")
        run = json.loads(Path(folder, "summary.json").read_text())
    solving = run["seconds"]["solve"] + run["seconds"]["monitor"]
    return {
        **{"run": f"{way} {nodes}", "topology": topology, "seconds": seconds},
        **{name: run[name] for name in ("status", "rounds", "objective")},
        "us_per_node_and_round": 1e6 * solving / nodes / run["rounds"],
        "peak_gb": usage.ru_maxrss / 1e6 if way == "--simulate" else None,
        "setup_over_gossip": run["bytes"]["setup"] / run["bytes"]["gossip"],
    }


def main() -> None:
    parser = common.options(__doc__, ranks=64)
    parser.add_argument("--data", default="a9a")
    arguments = parser.parse_args()
    nodes = 3 if arguments.quick else arguments.n
    timed("--simulate", 2, "ring", arguments)  # so that nothing is compiled on the clock
    cases = [(way, nodes, "ring") for way in ("-n", "--simulate")]
    cases += [("-n", nodes, "exponential")]
    cases += [("--simulate", nodes * factor, "exponential") for factor in (1, 4, 16)]
    rows = [timed(*case, arguments) for case in cases]
    common.save(arguments.out / "simulation", rows, common.machine(Group()))


if __name__ == "__main__":
    with common.reporting():
        main()
