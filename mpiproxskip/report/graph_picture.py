"""A picture of the communication graph."""

import numpy as np
from matplotlib.figure import Figure

from ..network.graph import Graph
from ..network.layout import Layout

MOST_DRAWN_NODES = 150
BINS = 200


def graph_figure(layout: Layout, graph: Graph | None) -> Figure:
    """Nodes and edges while those can be told apart, else who is linked to whom.

    No ``graph`` stands for a large complete one.
    """
    figure = Figure(figsize=(5, 5), layout="constrained")
    axes = figure.subplots()
    size = f"{layout.nodes:,} nodes, {layout.edges:,} edges"
    axes.set_title(f"{layout.topology.rpartition('/')[2]}\n{size}, ρ = {layout.spectrum.gap:.3g}")
    if graph is not None and graph.nodes <= MOST_DRAWN_NODES:
        import networkx as nx

        drawn = nx.from_scipy_sparse_array(graph.weights)
        round_ones = layout.topology in ("ring", "complete", "allreduce", "exponential")
        places = (
            nx.circular_layout(drawn) if round_ones else nx.kamada_kawai_layout(drawn, weight=None)
        )
        few = graph.nodes <= 40
        style = {"node_color": "#9ecae1", "edge_color": "#777777", "font_size": 8}
        nx.draw_networkx(
            drawn, places, ax=axes, with_labels=few, node_size=260 if few else 20, **style
        )
        axes.set_axis_off()
        return figure
    bins = min(BINS, layout.nodes)
    linked = np.ones((bins, bins), bool)
    if graph is not None:
        linked[:] = False
        bin_of = (np.arange(graph.nodes) * bins // graph.nodes).astype(np.int16)
        linked[np.repeat(bin_of, np.diff(graph.weights.indptr)), bin_of[graph.weights.indices]] = (
            True
        )
    axes.imshow(linked, "Blues", vmin=0, vmax=1.2, extent=(0, layout.nodes, layout.nodes, 0))
    axes.set(xlabel="rank (dark: linked)", ylabel="rank")
    return figure
