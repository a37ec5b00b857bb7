"""The modelled clock, beside the times that who_wins.py has measured on the emulated cluster.

A cell is one method on one link. Communication dominates it if the same run in shared memory takes
at most a third of its time. The model was settled on the links in SEEN alone.
"""

import argparse
from pathlib import Path
from statistics import median
from unittest.mock import patch

from helpers import common

import who_wins
from time_to_target import CASES

from mpiproxskip.errors import require
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.simulation import simulate
from mpiproxskip.solver.tuning import implicit

SEEN = [(100, 0), (1000, 5), (10, 5), (100, 25)]  # Mbit/s and ms


def cells(group: Group, measured: dict, arguments: argparse.Namespace) -> list[common.Row]:
    problem, rows = common.load(group, data=arguments.data, l2=1e-4).problem, []
    at_best = {row["case"]: row["seconds"] for row in measured[who_wins.SHARED_MEMORY]}
    options = {
        "tol": 1e-3 if arguments.quick else 1e-6,
        "neighbours_only": arguments.neighbours_only,
    }
    for link in sorted(measured.keys() - {who_wins.SHARED_MEMORY}):
        if arguments.seen and link not in SEEN:
            continue
        for cell in who_wins.best_of_each(link, measured[link]):
            own = CASES[cell["case"]] | options | {"link": "{:g}Mbit,{:g}ms".format(*link)}
            result = common.solve(group, problem, **own)
            rows.append(
                {name: cell[name] for name in ("link", "case", "rounds")}
                | {
                    "simulated_rounds": result.rounds,
                    "half": "seen" if link in SEEN else "held out",
                    "dominated": 3 * at_best[cell["case"]] <= cell["seconds"],
                    "measured_s": cell["seconds"],
                    "modelled_s": result.seconds["modelled"],
                    "ratio": result.seconds["modelled"] / cell["seconds"],
                }
            )
    return rows


def main() -> None:
    parser = common.options(__doc__, ranks=4)
    parser.add_argument("--data", default="ijcnn1")
    parser.add_argument("--neighbours-only", action="store_true", help="that map instead")
    parser.add_argument("--seen", action="store_true", help="leave the held-out links unread")
    arguments = parser.parse_args()
    folder = who_wins.stem(arguments) / Path(arguments.data).name
    tables = {
        tuple(map(float, path.parent.name.split("-"))): common.read(path.with_suffix(""))
        for path in folder.glob("*/time-to-target.json")
    }
    require(len(tables) > 1, f"{folder} holds no map. Run who_wins.py with the same flags first.")
    where, measured = tables[who_wins.SHARED_MEMORY][1], {k: v[0] for k, v in tables.items()}
    with patch.object(implicit, "MOST_CHEAP_STEPS", implicit.FEWEST_STEPS):  # those knew no link
        rows = simulate(where["ranks"], lambda group: cells(group, measured, arguments))
    common.save(
        arguments.out / f"modelled{'-neighbours-only' * arguments.neighbours_only}", rows, where
    )
    for half in ("seen", "held out"):
        if ratios := [row["ratio"] for row in rows if row["half"] == half and row["dominated"]]:
            close = sum(abs(ratio - 1) <= 0.25 for ratio in ratios)
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}, median {median(ratios):.2f}"
            print(f"{half}: {close} of {len(ratios)} dominated cells within 25%; {spread}")


if __name__ == "__main__":
    with common.reporting():
        main()
