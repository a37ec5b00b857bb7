"""Adding up the ranks' bytes and seconds at the end of a run."""

import socket
from typing import Any

from ..problems.steps import Problem
from .nodes.base import Node


def settle_accounts(
    node: Node, problem: Problem, gossip_bytes: int, monitor_seconds: float
) -> tuple[dict[str, int], dict[str, float], list[dict[str, Any]]]:
    """Bytes by account, the slowest rank's seconds, and on rank 0 each rank's own. Collective."""
    group, counts = node.group, node.counts
    own = {
        "neighbours": node.network.neighbours,
        "gossip_bytes": node.own_bytes,
        "row_gradients": counts.row_gradients,
        "rows": problem.rows,
    }
    seconds = {
        "solve": counts.solve_seconds,
        "compute": counts.solve_seconds - counts.communicate_seconds,
        "communicate": counts.communicate_seconds,
        "monitor": monitor_seconds,
    }
    # Values only: the names would be most of the message.
    rows = group.gather((socket.gethostname(), list(own.values()), list(seconds.values())))
    ranks = [
        {"rank": rank, "host": host}
        | dict(zip(own, figures, strict=True))
        | {"seconds": dict(zip(seconds, times, strict=True))}
        for rank, (host, figures, times) in enumerate(rows)
    ]
    slowest = group.agree(*max((times for *_, times in rows), default=seconds.values()))
    sent = dict(group.sent)
    sent["monitor"] += 0 if group.is_root else 2 * 8 * len(sent)  # the sum below counts too
    totals = dict(zip(sent, group.sum(list(sent.values())).tolist(), strict=True))
    return {"gossip": gossip_bytes, **totals}, dict(zip(seconds, slowest, strict=True)), ranks
