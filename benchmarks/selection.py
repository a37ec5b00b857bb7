"""What --l2 cv costs, beside the same 85 fits from cold starts.

Sets that are neither bundled nor in MPIPROXSKIP_DATA are left out.
"""

import argparse

from helpers import common

from defaults import SETS

from mpiproxskip.arrays import Array
from mpiproxskip.data.named import BUNDLED, data_folder
from mpiproxskip.network.network import Network
from mpiproxskip.options import MethodOptions, StopOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.solver.cross_validation import Search

NAMES = (
    "diabetes",
    "breast-cancer",
    "heart_scale",
    "housing_scale",
    "bank.csv",
    "ijcnn1.bz2",
    "a9a",
    "a1a",
    "mushrooms",
)


class Cold(Search):
    def guess(self, fold: int) -> Array:
        return self._problem.start  # given as a guess, so that it gets the same early checks


class ColdAndExact(Cold):
    tol = StopOptions.tol


def work(group: Group, arguments: argparse.Namespace) -> None:
    rows, kinds = [], {"ours": Search, "cold": Cold, "cold, to 1e-6": ColdAndExact}
    for name in arguments.data or NAMES[: 1 if arguments.quick else None]:
        if name not in BUNDLED and not group.on_root((data_folder() / name).exists):
            continue
        problem = common.load(group, data=name, **SETS.get(name, {})).problem
        for starts, kind in kinds.items():
            search = kind(group, problem)
            with Network(group, "ring") as network:
                search.carry_out(network, MethodOptions(), StopOptions())
            rows.append({"data": name, "starts": starts, "l2": search.conclude().l2})
            found = search.describe()
            rows[-1] |= {"loss": min(found["loss"]), "total_bytes": sum(found["bytes"].values())}
            rows[-1] |= {key: found[key] for key in ("rounds", "unconverged", "seconds")}
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "selection", rows, where)


if __name__ == "__main__":
    parser = common.options(__doc__, ranks=4)
    parser.add_argument("--data", action="append", help="a set of that folder instead; repeatable")
    common.main(parser, work)
