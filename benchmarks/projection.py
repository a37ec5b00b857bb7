"""A PROJECTION, not a measurement: time to the target on 1,000 nodes and on wide-area links.

Reads what exchange.py and time_to_target.py left in --out, and first checks the fitted link
against the communication times that were measured. Starts no ranks.

It assumes the same rows and conditioning on each node as measured, no stragglers, and Lemma 1's
dependence on the spectral gap.
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

from helpers import common

import numpy as np

from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.report import figures


class Link(NamedTuple):
    """A latency, and a cost per byte that depends on the message's size, as MPI's protocols do."""

    latency: float  # seconds
    sizes: np.ndarray  # of the messages that were timed, in bytes
    gossip_seconds: np.ndarray  # beyond the latency, for each neighbour
    all_reduce_seconds: np.ndarray  # beyond the latency, for each message's worth that a node sends

    @classmethod
    def fitted(cls, rounds: list[common.Row], latency: float) -> "Link":
        names = ("message_bytes", "bytes_per_rank", "round_us", "allreduce_us")
        sizes, sent, gossip, all_reduce = np.array([[r[n] for r in rounds] for n in names], float)
        hops, volume = _halving(rounds[0]["ranks"])
        per_neighbour = np.maximum(gossip / 1e6 - latency, 0) * sizes / sent
        return cls(
            latency, sizes, per_neighbour, np.maximum(all_reduce / 1e6 - hops * latency, 0) / volume
        )

    def _at(self, message: float, seconds: np.ndarray) -> float:
        return float(np.interp(message, self.sizes, seconds)) * max(1, message / self.sizes[-1])

    def gossip(self, message: float, degree: float) -> float:
        return self.latency + degree * self._at(message, self.gossip_seconds)

    def all_reduce(self, message: float, nodes: int) -> float:
        hops, volume = _halving(nodes)
        return hops * self.latency + volume * self._at(message, self.all_reduce_seconds)


def _halving(nodes: int) -> tuple[float, float]:
    """The hops of a reduce-scatter and an all-gather, and the messages' worth that each sends."""
    return 2 * math.log2(nodes), 2 * (1 - 1 / nodes)


def check(link: Link, measured: list[common.Row], where: common.Row) -> list[common.Row]:
    """Where ranks share a core, each one's communicating includes the others' computing."""
    rows, nodes = [], where["ranks"]
    others = max(nodes / where["cores"] - 1, 0)
    for row in measured:
        message = row["message_bytes"]
        if row["topology"] == "ring":
            seconds = row["rounds"] * link.gossip(message, min(2, nodes - 1))
        elif row["topology"] == "allreduce":
            seconds = row["rounds"] * link.all_reduce(message, nodes)
        else:
            continue
        seconds += others * row["compute_s"]
        times = {"predicted_s": seconds, "measured_s": row["communicate_s"]}
        whole = (seconds + row["compute_s"]) / (row["communicate_s"] + row["compute_s"])
        ratios = {"ratio": seconds / row["communicate_s"], "ratio_with_computing": whole}
        rows.append({"case": row["case"], **times, **ratios})
    return rows


def project(
    links: dict[str, Link], measured: dict[str, common.Row], nodes: int
) -> list[common.Row]:
    ours, rival, rows = measured["proxskip"], measured["all-reduce L-BFGS"], []
    known_gap = spectrum_of(build_graph("ring", nodes)).gap
    for name, link in links.items():
        for n in (nodes, 16, 64, 256, 1000):
            for topology in ("ring", "torus", "exponential"):
                graph = build_graph(topology, n)
                # Rounds grow as 1/√ρ until p reaches 1, and from there as 1/ρ.
                rounds = ours["rounds"] * math.sqrt(known_gap / spectrum_of(graph).gap)
                rounds *= max(1, rounds / ours["iterations"])
                seconds = rounds * link.gossip(ours["message_bytes"], 2 * graph.edges / n)
                seconds += ours["compute_s"] * max(1, rounds / ours["iterations"])
                rows.append((name, f"ProxSkip, {topology}", n, round(rounds), seconds))
            seconds = rival["compute_s"] + rival["rounds"] * link.all_reduce(
                rival["message_bytes"], n
            )
            rows.append((name, "all-reduce L-BFGS", n, rival["rounds"], seconds))
    titles = ("link", "method", "nodes", "projected_rounds", "projected_s")
    return [dict(zip(titles, row, strict=True)) for row in sorted(set(rows))]


def draw(rows: list[common.Row], stem: Path) -> None:
    figure, grid = figures.panels(1, 2, sharey=True)
    styles = [("#D55E00", "o-"), ("#D55E00", "x--"), ("#D55E00", "+:"), ("#332288", "s-")]
    for axes, link in zip(grid.flat, dict.fromkeys(row["link"] for row in rows), strict=True):
        for method, (colour, dashes) in zip(
            dict.fromkeys(r["method"] for r in rows), styles, strict=True
        ):
            own = [
                (r["nodes"], r["projected_s"])
                for r in rows
                if (r["link"], r["method"]) == (link, method)
            ]
            axes.loglog(*zip(*own, strict=True), dashes, mfc="none", color=colour, label=method)
        axes.set(title=link, xlabel="nodes", ylabel="projected seconds")
    figure.suptitle("Projection, not a measurement")
    figures.legend_below(figure, grid[0, 0], 2)
    figures.save(figure, stem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder of the results")
    out = parser.parse_args().out
    try:
        fits, rounds = (common.read(out / name)[0] for name in ("exchange-fit", "exchange"))
        measured, where = common.read(out / "time-to-target")
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing. Run exchange.py and time_to_target.py first.")
    fit = min(
        (f for f in fits if f["topology"] == "ring"), key=lambda f: abs(f["ranks"] - where["ranks"])
    )
    rounds = [row for row in rounds if (row["topology"], row["ranks"]) == ("ring", fit["ranks"])]
    link = Link.fitted(rounds, fit["latency_us"] / 1e6)
    common.save(out / "projection-check", check(link, measured, where), where)
    links = {
        "the fitted link": link,
        "with 25 ms more": link._replace(latency=link.latency + 0.025),
    }
    rows = project(links, {row["case"]: row for row in measured}, where["ranks"])
    common.save(out / "projection", rows, where)
    draw(rows, out / "projection")


if __name__ == "__main__":
    main()
