"""What the defaults take on public data sets, each run to its own stop.

Sets that are neither bundled nor in MPIPROXSKIP_DATA are left out.
"""

import argparse

from helpers import common

import numpy as np

from mpiproxskip.data.named import BUNDLED, data_folder
from mpiproxskip.parallel.group import Group

SETS = {
    "breast-cancer": {},
    "diabetes": {},
    "digits": {},
    "ijcnn1.bz2": {"l2": 1e-4},
    "reuters.trn.bz2": {"l2": 1e-4},
    "a9a": {},
    "heart_scale": {},
    "housing_scale": {},
    "bank.csv": {},
    "wdbc.data": {"label": "1", "drop": ("0",)},
    "mushrooms": {},
    "pendigits": {},
}
COMPRESSED, BATCHES = {"compress": "quantize:4"}, {"batch_size": 16}
RIVALS = [COMPRESSED, {"topology": "allreduce"}, {"algorithm": "lbfgs"}, {"accelerate": "none"}]
FURTHER = {
    "ijcnn1.bz2": [*RIVALS, BATCHES | {"variance_reduction": True}, BATCHES],
    "a9a": RIVALS,
    "reuters.trn.bz2": RIVALS,
}


def work(group: Group, arguments: argparse.Namespace) -> None:
    rows = []
    for name in list(SETS)[: 1 if arguments.quick else None]:
        if name not in BUNDLED and not group.on_root((data_folder() / name).exists):
            continue
        for partition in ("iid", "sorted"):
            loading = group.fork()
            dataset = common.load(loading, data=name, partition=partition, **SETS[name])
            for options in [{}, *FURTHER.get(name, []) * (partition == "iid")]:
                result = common.solve(group, dataset.problem, **options)
                sent, agreeing = result.bytes, int(group.sum(loading.ledger.sent["setup"]))
                rows.append(
                    {
                        "data": name,
                        "partition": partition,
                        "options": " ".join(f"{key}={value}" for key, value in options.items()),
                        "status": result.status,
                        "iterations": result.iterations,
                        "rounds": result.rounds,
                        "exchanges": result.exchanges,
                        "collectives": sum(result.collectives.values()),
                        "gossip_bytes": sent["gossip"],
                        "total_bytes": sum(sent.values()) + agreeing,
                        "row_gradients": sum(rank["row_gradients"] for rank in result.ranks),
                        "error": float(
                            np.linalg.norm(result.x - dataset.optimum)
                            / np.linalg.norm(dataset.optimum)
                        ),
                        "seconds": result.seconds["solve"] + result.seconds["monitor"],
                    }
                )
    where = common.machine(group)
    if group.is_root:
        common.save(arguments.out / "defaults", rows, where)


if __name__ == "__main__":
    common.main(common.options(__doc__, ranks=10), work)
