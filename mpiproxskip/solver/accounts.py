"""Adding up the ranks' ledgers and seconds at the end of a run."""

import math
import socket
from typing import Any

import numpy as np

from ..arrays import Array
from ..parallel.transport import ACCOUNTS, by_account
from .nodes.base import Node
from .trace import WHOLE, Trace

SECONDS = ("solve", "compute", "communicate", "monitor")
SUMMED = ("bytes_sent", "total_bytes", "gradients", "relative_error_at_nodes")  # over the ranks
FIGURES = ("host", "neighbours", "gossip_bytes", "row_gradients", "rows")


def settle_accounts(node: Node, trace: Trace, elapsed: float, modelled: float) -> dict[str, Any]:
    """Those fields of a ``Result`` that cover all ranks. Collective."""
    group, ledger, counts, columns = node.group, node.group.ledger, node.counts, trace.columns()
    solve, waiting = counts.solve_seconds, counts.communicate_seconds
    seconds = [solve, solve - waiting, waiting, elapsed - solve]
    own = socket.gethostname(), node.links.network.adjacent, ledger.sent["gossip"]
    # Values only: the names would be most of the message.
    rows = group.gather(([*own, counts.row_gradients, node.problem.rows], seconds))
    ranks = [
        {"rank": rank, **_named(FIGURES, figures), "seconds": _named(SECONDS, times)}
        for rank, (figures, times) in enumerate(rows)
    ]
    errors = ["relative_error", "relative_error_at_nodes"] * (trace.reference is None)
    unknown = errors + ["modelled_seconds"] * math.isnan(modelled)
    columns = {name: column for name, column in columns.items() if name not in unknown}
    added = {name: columns[name] for name in SUMMED if name in columns}
    own_rows = node.problem.rows or node.problem.rows is None
    parts: list[Any] = [
        [*by_account(ledger.sent).values(), ledger.between_hosts, own_rows],
        np.concatenate([*added.values()]),
        columns["seconds"],
        seconds,
    ]
    ends = np.cumsum([len(each) for each in parts[:-1]])

    def combine(*two: Array) -> Array:
        sent, sums, times, slowest = zip(*(np.split(each, ends) for each in two), strict=True)
        return np.concatenate([sum(sent), sum(sums), np.maximum(*times), max(slowest, key=tuple)])

    totals = group.all_reduce(np.concatenate(parts), combine)
    sent, sums, columns["seconds"], slowest = np.split(totals, ends)
    sent, (between_hosts, all_rows) = sent[:-2], sent[-2:]
    sent[ACCOUNTS.index("monitor")] += 2 * (group.size - 1) * totals.nbytes  # that reduction's own
    columns |= zip(added, np.split(sums, len(added)), strict=True)
    columns["gradients"] /= all_rows
    if not errors:
        columns["relative_error_at_nodes"] /= group.size
    times = _named(SECONDS, slowest.tolist())
    if not math.isnan(modelled):
        own_times = np.append(columns["modelled_seconds"], modelled)
        latest = group.unbilled().max(own_times)
        columns["modelled_seconds"], times["modelled"] = latest[:-1], float(latest[-1])
    return {
        "bytes": _named(ACCOUNTS, sent.astype(np.int64).tolist()),
        "collectives": by_account(ledger.collectives),
        "exchanges": ledger.exchanges,
        "seconds": times,
        "network": node.links.network.describe() | {"bytes_between_hosts": int(between_hosts)},
        "trace": {name: c.astype(np.int64) if name in WHOLE else c for name, c in columns.items()},
        "ranks": ranks,
    }


def _named(names: tuple[str, ...], values: list[Any]) -> dict[str, Any]:
    return dict(zip(names, values, strict=True))
