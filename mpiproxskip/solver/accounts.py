"""Adding up the ranks' ledgers and seconds at the end of a run."""

import socket
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.transport import ACCOUNTS, by_account
from .nodes.base import Node
from .trace import COSTS, Trace

SECONDS = ("solve", "compute", "communicate", "monitor")
FIGURES = ("host", "neighbours", "gossip_bytes", "row_gradients", "rows")


def settle_accounts(node: Node, trace: Trace, elapsed: float) -> dict[str, Any]:
    """Those fields of a ``Result`` that cover all ranks. Collective."""
    group, ledger, counts, columns = node.group, node.group.ledger, node.counts, trace.columns()
    solve, waiting = counts.solve_seconds, counts.communicate_seconds
    seconds = [solve, solve - waiting, waiting, elapsed - solve]
    own = socket.gethostname(), node.links.network.neighbours, ledger.sent["gossip"]
    # Values only: the names would be most of the message.
    rows = group.gather(([*own, counts.row_gradients, node.problem.rows], seconds))
    ranks = [
        {"rank": rank, **_named(FIGURES, figures), "seconds": _named(SECONDS, times)}
        for rank, (figures, times) in enumerate(rows)
    ]
    parts: list[Any] = [
        [*by_account(ledger.sent).values()],
        columns["bytes_sent"],
        columns["seconds"],
        seconds,
    ]
    ends = np.cumsum([len(each) for each in parts[:-1]])

    def combine(*two: Array) -> Array:
        sent, gossip, times, slowest = zip(*(np.split(each, ends) for each in two), strict=True)
        return np.concatenate([sum(sent), sum(gossip), np.maximum(*times), max(slowest, key=tuple)])

    totals = group.all_reduce(np.concatenate(parts), combine)
    sent, gossip, columns["seconds"], slowest = np.split(totals, ends)
    sent[ACCOUNTS.index("monitor")] += 2 * (group.size - 1) * totals.nbytes  # that reduction's own
    columns["bytes_sent"] = gossip.astype(np.int64)
    unwanted = (*COSTS, *["relative_error"] * (trace.reference is None))
    return {
        "bytes": _named(ACCOUNTS, sent.astype(np.int64).tolist()),
        "collectives": by_account(ledger.collectives),
        "exchanges": ledger.exchanges,
        "seconds": _named(SECONDS, slowest.tolist()),
        "trace": {name: column for name, column in columns.items() if name not in unwanted},
        "ranks": ranks,
    }


def _named(names: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))
