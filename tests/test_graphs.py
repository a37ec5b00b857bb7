import gzip

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip import InputError
from mpiproxskip.network.spectrum import spectrum_of
from mpiproxskip.network.topologies import build_graph

from . import matrix_form
from .samples import save


def mixing_of(graph):
    return np.eye(graph.nodes) - graph.laplacian().toarray()


@given(st.integers(2, 40), st.floats(0, 1), st.integers(0, 99))
def test_random_graphs_are_connected_seeded_and_as_dense_as_asked(n, connectivity, seed):
    graph = build_graph(f"random:{connectivity}", n, seed)
    assert graph.edges == max(n - 1, round(connectivity * (n * (n - 1) // 2)))
    assert nx.is_connected(nx.from_scipy_sparse_array(graph.weights))
    assert (mixing_of(graph) == mixing_of(build_graph(f"random:{connectivity}", n, seed))).all()
    assert mixing_of(graph) == pytest.approx(
        matrix_form.mixing([graph.row(i)[0] for i in range(n)])
    )


@pytest.mark.parametrize(
    "topology",
    ["ring", "grid", "torus", "star", "exponential", "random:0.01", "random:0", "complete"],
)
def test_the_sparse_spectrum_matches_the_dense(topology):
    graph = build_graph(topology, 600)
    values, found = np.linalg.eigvalsh(mixing_of(graph)), spectrum_of(graph)
    assert found.gap == pytest.approx(1 - values[-2], rel=1e-5)
    assert found.smallest == pytest.approx(values[0], abs=1e-5)


@pytest.mark.parametrize("n", [10, 10_000])
def test_the_rings_gap_has_a_closed_form(n):
    assert spectrum_of(build_graph("ring", n)).gap == pytest.approx(
        2 / 3 * (1 - np.cos(2 * np.pi / n)), rel=1e-6
    )


EDGES = [(1, 2), (2, 10), (10, 1), (10, 11)]
WANTED = matrix_form.mixing([[1, 2], [0, 2], [0, 1, 3], [2]])
PLACES = {1: "Bern", 2: "Le Mans", 10: "São Paulo", 11: "Zürich"}


def lines(form, edges=EDGES, names=None):
    return "".join(form.format(*(map(names.get, edge) if names else edge)) + "\n" for edge in edges)


def matrix(W, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in np.array(W).tolist())


SAME = {
    "spaces": lines("{} {}"),
    "comments, tabs and crlf": "# from\tto\r\n% more\r\n" + lines("{}\t{} # link\r"),
    "header": "source,target\n" + lines("{},{}"),
    "title and header": "Our network\n\nFrom;To;Km\n" + lines("{};{};1,5"),
    "weights": lines("{} {} 0.5"),
    "networkx's own": lines("{} {} {{'weight': 2}}"),
    "floats": lines("{:.2e} {:.1f}"),
    "repeats and loops": lines("{} {}", [*EDGES[::-1], (2, 1), (2, 2), (1, 2)]),
    "numbered names": lines("node{} node{}"),
    "quoted names": lines('"{}" "{}"', names=PLACES),
    "utf-16": ("from,to\n" + lines("{}, {}", names=PLACES)).encode("utf-16"),
    "cp1252": lines("{}\t{}", names=PLACES).encode("cp1252"),
    "gz": gzip.compress(lines("{} {}").encode()),
    "gml": "graph [\n"
    + lines('node [ id {} label "Zürich" ]', [[i] for i in PLACES])
    + lines("edge [ source {} target {} ]", EDGES * 2)
    + "]",
    "graphml": "\n".join(nx.generate_graphml(nx.MultiGraph([*EDGES, (1, 2), (1, 1)]))),
    "matrix": matrix(WANTED),
    "matrix with decimal commas": matrix(WANTED, ";").replace(".", ","),
}


@pytest.mark.parametrize("kind", SAME)
def test_same_graph(tmp_path, kind):
    assert mixing_of(build_graph(str(save(tmp_path / "net", SAME[kind])), 4)) == pytest.approx(
        WANTED
    )


def test_a_saved_array_is_a_matrix(tmp_path):
    np.save(tmp_path / "w.npy", WANTED)
    assert mixing_of(build_graph(str(tmp_path / "w.npy"), 4)) == pytest.approx(WANTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a b\nc d\n", "disconnected.*'a' and 'c'"),
        ("1 2\n2 3\n", "3 nodes, but there are 4 ranks"),
        ("1 2\n2\n", "line 2"),
        ("\n".join(nx.generate_gml(nx.DiGraph(EDGES))), "directed"),
        ("\n".join(nx.generate_graphml(nx.DiGraph(EDGES))), "directed"),
        ("<graphml><oops>", "not valid GML or GraphML"),
        (matrix(WANTED * 0.9), "not doubly stochastic"),
        (matrix((np.eye(4) + np.roll(np.eye(4), 1, 0)) / 2), "not symmetric"),
        (matrix(2 * WANTED - np.eye(4)), "negative"),
        (matrix(nx.to_numpy_array(nx.cycle_graph(4)) / 2), "not primitive"),
        (matrix(np.eye(4)), "disconnected"),
        (matrix(WANTED[:3]), "square"),
    ],
)
def test_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        build_graph(str(save(tmp_path / "net", content)), 4)
