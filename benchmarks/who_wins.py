"""A map of who wins where: seconds to a target, over bandwidth and delay.

Runs time_to_target.py in shared memory, and then on an emulated cluster for each link, so it needs
what cluster.py needs. Links that have been measured in --out are not measured again.
"""

import argparse
import math
import subprocess
import sys
from operator import itemgetter
from pathlib import Path

from helpers import common

from mpiproxskip.algorithms import RELATIVES
from mpiproxskip.errors import RunError
from mpiproxskip.report import figures

HERE = Path(__file__).parent
# Each method gets the best of its cases on each link.
METHODS = {
    "ProxSkip": ("#D55E00", ["proxskip"]),
    "ProxSkip, 4 bits": ("#E69F00", ["proxskip quantize:4"]),
    "L-BFGS": ("#332288", ["all-reduce L-BFGS", "all-reduce L-BFGS, plain"]),
    "gradient tracking": ("#009E73", ["k-gt", "local-gt", "periodical-gt"]),
    "best relative": ("#882255", list(RELATIVES)),
}
COSTS = ("case", "rounds", "exchanges", "collectives", "bytes", "seconds")
Link = tuple[float, float]  # Mbit/s and ms
SHARED_MEMORY = (math.inf, 0.0)


def title(link: Link) -> str:
    return "shared memory" if link == SHARED_MEMORY else "{:g} Mbit/s, {:g} ms".format(*link)


def stem(arguments: argparse.Namespace) -> Path:
    return arguments.out / ("who-wins" + "-neighbours-only" * arguments.neighbours_only)


def measure(
    link: Link, cases: list[str], arguments: argparse.Namespace
) -> tuple[list[common.Row], common.Row]:
    folder = stem(arguments) / Path(arguments.data).name / "{:g}-{:g}".format(*link)
    words = [HERE / "time_to_target.py", "--data", arguments.data, "--out", folder, "--turns", 3]
    words += ["--neighbours-only"] * arguments.neighbours_only
    words += ["--quick"] * arguments.quick + ["--cases", *cases]
    if link == SHARED_MEMORY:
        words += ["-n", arguments.n]
    else:
        cluster = ["--hosts", arguments.n, "--mbit", link[0], "--delay-ms", link[1]]
        words = [HERE / "cluster.py", *cluster, *words, "--no-reference"]
    if not (folder / "time-to-target.json").exists():
        print(f"measuring {title(link)}", flush=True)
        if subprocess.call([sys.executable, *map(str, words)]):
            raise RunError(f"{title(link)} failed. Mend what is named above, and repeat this.")
    return common.read(folder / "time-to-target")


def contenders(rows: list[common.Row]) -> list[str]:
    """Of three cases alike, only those with the fewest rounds or bytes can win on a slow link."""
    cases = []
    for _, names in METHODS.values():
        own = [row for row in rows if row["case"] in names and row["reached"] == "True"]
        if len(own) > 2:
            own = [min(own, key=itemgetter(cost)) for cost in ("rounds", "bytes")]
        cases += dict.fromkeys(row["case"] for row in own)
    return cases


def best_of_each(link: Link, rows: list[common.Row]) -> list[common.Row]:
    best = []
    for method, (_, names) in METHODS.items():
        if own := [row for row in rows if row["case"] in names and row["reached"] == "True"]:
            row = min(own, key=itemgetter("seconds"))
            costs = {name: row[name] for name in COSTS}
            best.append({"link": title(link), "method": method, **costs})
    return best


def draw(rows: list[common.Row], where: common.Row, arguments: argparse.Namespace) -> None:
    columns = [math.inf, *arguments.mbit]
    figure, grid = figures.panels(len(arguments.delay_ms), len(columns), 1.7, sharex=True)
    figure.set_figwidth(2.5 * len(columns) + 1.2)
    for line, delay in zip(grid, arguments.delay_ms, strict=True):
        labelled = False
        for axes, mbit in zip(line, columns, strict=True):
            if not (own := [row for row in rows if row["link"] == title((mbit, delay))]):
                axes.remove()
                continue
            names, seconds = [r["method"] for r in own], [r["seconds"] for r in own]
            bars = axes.barh(names, seconds, color=[METHODS[name][0] for name in names], log=True)
            texts = axes.bar_label(bars, [f"{each:#.3g} s" for each in seconds], padding=2, size=8)
            texts[seconds.index(min(seconds))].set(weight="bold", size=10)
            axes.set_title(own[0]["link"], size=10)
            axes.tick_params(labelleft=not labelled, left=False)
            axes.tick_params(labelbottom=mbit == math.inf or delay == arguments.delay_ms[-1])
            axes.invert_yaxis()
            axes.grid(False)
            labelled = True
    seconds = [row["seconds"] for row in rows]
    grid[0, 1].set_xlim(min(seconds) / 3, max(seconds) * 15)
    heading = Path(arguments.data).name + ", neighbours only" * arguments.neighbours_only
    figure.suptitle(f"{heading}: seconds to the target, the winner in bold")
    figure.supxlabel(common.caption(where | {"emulated_link": None}), fontsize=7)
    figures.save(figure, stem(arguments))


def main() -> None:
    parser = common.options(__doc__, ranks=4)
    parser.add_argument("--data", default="ijcnn1")
    parser.add_argument("--mbit", type=float, nargs="+", default=[1000, 100, 10])
    parser.add_argument("--delay-ms", type=float, nargs="+", default=[0, 5, 25], help="one way")
    parser.add_argument("--neighbours-only", action="store_true", help="all traffic on the ring")
    arguments = parser.parse_args()
    arguments.delay_ms = sorted({0, *arguments.delay_ms})
    every = [name for _, names in METHODS.values() for name in names]
    first, where = measure(SHARED_MEMORY, every, arguments)
    rows = best_of_each(SHARED_MEMORY, first)
    for link in [(mbit, delay) for delay in arguments.delay_ms for mbit in arguments.mbit]:
        measured, where = measure(link, contenders(first), arguments)
        rows += best_of_each(link, measured)
    common.save(stem(arguments), rows, where | {"emulated_link": None})
    draw(rows, where, arguments)


if __name__ == "__main__":
    with common.reporting():
        main()
