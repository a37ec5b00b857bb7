"""MODELLED time to the optimum on 16 to 1,024 simulated nodes, on two links. Starts no ranks.

If exchange.py and time_to_target.py have left their results in --out, it takes the cluster's link
from the first, and --data and --quick from the second. Runs that are in --out are not repeated.
"""

import argparse
import json
from contextlib import suppress
from itertools import product
from pathlib import Path

from helpers import common

from mpiproxskip.errors import InputError
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.simulation import simulate
from mpiproxskip.report import figures

CLUSTER, WIDE_AREA = "10Gbit,0.02ms", "100Mbit,25ms"
FITTED = "{bandwidth_mb_s:.3g}MB/s,{latency_us:.3g}us"
METHODS = {
    "ProxSkip, ring": ({"topology": "ring"}, "#D55E00", "o-"),
    "ProxSkip, torus": ({"topology": "torus"}, "#E69F00", "s--"),
    "ProxSkip, exponential": ({"topology": "exponential"}, "#009E73", "^:"),
    "all-reduce L-BFGS": ({"algorithm": "lbfgs"}, "#332288", "x-"),
}


def modelled(link: str, method: str, nodes: int, arguments: argparse.Namespace) -> common.Row:
    def work(group: Group) -> common.Row:
        problem = common.load(group, data=arguments.data, l2=arguments.l2).problem
        result = common.solve(group, problem, link=link, **METHODS[method][0])
        counts = {"rounds": result.rounds, "collectives": sum(result.collectives.values())}
        return {"status": result.status, **counts, "modelled_s": result.seconds["modelled"]}

    name = f"{Path(arguments.data).name} {arguments.l2} {link} {method} {nodes}.json"
    path = arguments.out / "projection" / name.replace(" ", "_")
    if not path.exists():
        print(f"simulating {nodes} nodes on {link}: {method}", flush=True)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(simulate(nodes, work)))
    return {"link": link, "method": method, "nodes": nodes, **json.loads(path.read_text())}


def draw(rows: list[common.Row], arguments: argparse.Namespace) -> None:
    figure, grid = figures.panels(1, len(arguments.links), sharey=True)
    for axes, link in zip(grid.flat, arguments.links, strict=True):
        for method, (_, colour, style) in METHODS.items():
            own = [
                r
                for r in rows
                if (r["link"], r["method"], r["status"]) == (link, method, "converged")
            ]
            lines = ([row[name] for row in own] for name in ("nodes", "modelled_s"))
            axes.loglog(*lines, style, mfc="none", color=colour, label=method)
        axes.set_xticks(arguments.nodes, map(str, arguments.nodes))
        axes.set_xticks([], minor=True)
        axes.set(title=link, xlabel="simulated nodes")
    grid[0, 0].set_ylabel("modelled seconds")
    figure.suptitle(f"{Path(arguments.data).name}: modelled, not measured")
    figures.legend_below(figure, grid[0, 0], 2)
    figures.save(figure, arguments.out / "projection")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder of the results")
    parser.add_argument("--data", default="ijcnn1")
    parser.add_argument("--l2", type=float, default=1e-4)
    parser.add_argument("--links", nargs="+", default=[CLUSTER, WIDE_AREA])
    parser.add_argument("--nodes", type=int, nargs="+", default=[16, 64, 256, 1024])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    with suppress(FileNotFoundError):
        _, *words = common.read(arguments.out / "time-to-target")[1]["command"]
        theirs = parser.parse_known_args(words)[0]
        parser.set_defaults(data=theirs.data, l2=theirs.l2, quick=theirs.quick)
        rings = [
            f for f in common.read(arguments.out / "exchange-fit")[0] if f["topology"] == "ring"
        ]
        for fit in rings[-1:]:
            parser.set_defaults(links=[FITTED.format(**fit), WIDE_AREA])
    arguments, rows = parser.parse_args(), []
    arguments.nodes = [4, 16] if arguments.quick else arguments.nodes
    for nodes, link, method in product(arguments.nodes, arguments.links, METHODS):
        try:
            rows.append(modelled(link, method, nodes, arguments))
        except InputError as error:  # too few rows, or too little memory
            if not rows:
                raise
            print(f"left out: {error}")
    common.save(arguments.out / "projection", rows, common.machine(Group()))
    draw(rows, arguments)


if __name__ == "__main__":
    with common.reporting():
        main()
