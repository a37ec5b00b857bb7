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

import common

from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.report import figures


class Link(NamedTuple):
    latency: float  # seconds
    bandwidth: float  # bytes per second, shared by all that a node sends

    def gossip(self, message: float, degree: float) -> float:
        return self.latency + degree * message / self.bandwidth

    def all_reduce(self, message: float, nodes: int) -> float:
        """Reduce-scatter, then all-gather, by halving."""
        return 2 * math.log2(nodes) * self.latency + 2 * (1 - 1 / nodes) * message / self.bandwidth


WIDE_AREA = Link(latency=0.025, bandwidth=100e6 / 8)


def check(link: Link, measured: list[common.Row], nodes: int) -> list[common.Row]:
    rows = []
    for row in measured:
        message = row["message_bytes"]
        ring = row["topology"] == "ring"
        seconds = row["rounds"] * (
            link.gossip(message, min(2, nodes - 1)) if ring else link.all_reduce(message, nodes)
        )
        times = {"predicted_s": seconds, "measured_s": row["communicate_s"]}
        rows.append({"case": row["case"], **times, "ratio": seconds / row["communicate_s"]})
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
    styles = [("#D55E00", "-"), ("#D55E00", "--"), ("#D55E00", ":"), ("#332288", "-")]
    for axes, link in zip(grid.flat, dict.fromkeys(row["link"] for row in rows), strict=True):
        for method, (colour, dashes) in zip(
            dict.fromkeys(r["method"] for r in rows), styles, strict=True
        ):
            own = [
                (r["nodes"], r["projected_s"])
                for r in rows
                if (r["link"], r["method"]) == (link, method)
            ]
            axes.loglog(*zip(*own, strict=True), dashes, color=colour, label=method)
        axes.set(title=link, xlabel="nodes", ylabel="projected seconds")
    figure.suptitle("Projection, not a measurement")
    figures.legend_below(figure, grid[0, 0], 2)
    figures.save(figure, stem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder of the results")
    out = parser.parse_args().out
    try:
        (fits, _), (measured, where) = (
            common.read(out / "exchange-fit"),
            common.read(out / "time-to-target"),
        )
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing. Run exchange.py and time_to_target.py first.")
    fit = min(
        (f for f in fits if f["topology"] == "ring"), key=lambda f: abs(f["ranks"] - where["ranks"])
    )
    link = Link(fit["latency_us"] / 1e6, fit["bandwidth_mb_s"] * 1e6)
    common.save(out / "projection-check", check(link, measured, where["ranks"]), where)
    links = {"the fitted link": link, "wide area (25 ms, 100 Mbit/s)": WIDE_AREA}
    rows = project(links, {row["case"]: row for row in measured}, where["ranks"])
    common.save(out / "projection", rows, where)
    draw(rows, out / "projection")


if __name__ == "__main__":
    main()
