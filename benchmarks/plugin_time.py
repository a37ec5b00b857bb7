"""An iteration of ProxSkip as a plug-in, beside the built-in one's. They take turns."""

import argparse
from statistics import median

from helpers import common
from helpers.outside import ByRound, ByStep

from mpiproxskip.parallel.group import Group

FORMS = {"built_in": "proxskip", "round": ByRound, "step": ByStep}
CASES = [
    (None, 0.1, 1000),
    (None, 1, 1000),
    (16, 0.1, 20_000),
    (16, 0.01, 20_000),
    (1, 0.1, 20_000),
]


def work(group: Group, arguments: argparse.Namespace) -> None:
    problem, rows = common.load(group, data=arguments.data, l2=1e-4).problem, []
    for batch, p, iterations in CASES:
        settings = {"batch_size": batch, "comm_prob": p, "step_size": 0.1, "tol": 0}
        settings["iterations"] = iterations = 100 if arguments.quick else iterations
        turns = [
            {n: common.solve(group, problem, algorithm=a, **settings) for n, a in FORMS.items()}
            for _ in range(1 if arguments.quick else 9)
        ]
        micros = {n: [1e6 * turn[n].seconds["solve"] / iterations for turn in turns] for n in FORMS}
        row = {"batch": batch or "full", "p": p, "built_in_us": median(micros["built_in"])}
        for name in ("round", "step"):
            ratios = [a / b for a, b in zip(micros[name], micros["built_in"], strict=True)]
            row[f"{name}_ratio"] = median(ratios)
        xs = [result.x for result in turns[0].values()]
        rows.append(row | {"largest_difference": max(float(abs(x - xs[0]).max()) for x in xs)})
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "plugin-time", rows, where)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=2)
    parser.add_argument("--data", default="ijcnn1")
    common.main(parser, work)
