"""Users' own networks: edge lists, GML, GraphML, and mixing matrices."""

import csv
import io
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import Array, Matrix
from ..data.cells import (
    ROW_NAMES,
    NumberStyle,
    clean,
    counts_up,
    is_number,
    listing,
    name_key,
    natural,
    shorten,
)
from ..data.formats.archives import open_bytes
from ..data.formats.text import TextFile
from ..data.spellings import near_misses
from ..errors import InputError, require
from .edge_costs import Costs, costs_among, listed_costs
from .graph import Graph, metropolis_hastings
from .spectrum import spectrum_of

TOLERANCE = 1e-6  # on a matrix's symmetry and row sums, for files saved with few digits
_HEADERS = re.compile(r"(source|src|from|target|to|dst|node|vertex|start|u)(node)?(id)?[1a]?")
_COMMENTED_HEADING = re.compile(rf"(?im)^[#%] *(?={_HEADERS.pattern}[\s,;].*\b(delay_ms|mbit)\b)")

Row = tuple[int, list[str]]


def read_graph(topology: str, nodes: int | None) -> Graph:
    kind, colon, name = topology.partition(":")
    if not colon or kind not in ("matrix", "edges"):
        kind, name = "", topology
    path = Path(name)
    graph = _read(path, kind)
    require(graph.nodes, f"{path} has no nodes. Check the file.")
    count, components = connected_components(graph.weights, directed=False)
    if count > 1:
        other = int(np.flatnonzero(components != components[0])[0])
        ends = [graph.names[node] if graph.names else node for node in (0, other)]
        raise InputError(
            f"{path} is disconnected: its {graph.nodes:,} nodes fall into {count:,} components, "
            f"with no path between {listing(ends).replace(', ', ' and ')}. Link them, or keep one "
            "component."
        )
    require(
        nodes in (None, graph.nodes),
        f"{path} has {graph.nodes:,} nodes, but there are {nodes} ranks. Start one rank per node: "
        f"-n {graph.nodes}, or --simulate {graph.nodes}.",
    )
    require(
        graph.names or spectrum_of(graph).smallest > -1 + 1e-9,
        f"the mixing matrix in {path} is not primitive (Assumption 1): it has the eigenvalue −1. "
        "Give some node a weight on itself.",
    )
    return graph


def _read(path: Path, kind: str) -> Graph:
    with open_bytes(path) as stream:
        magic = stream.read(6)
    if magic == b"\x93NUMPY" or magic.startswith(b"PK\x03\x04"):
        try:
            saved = sparse.load_npz(path) if magic.startswith(b"PK") else np.load(path)
            return _from_matrix(path, sparse.csr_array(saved, dtype=float))
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path} holds no matrix ({error}). Save one with numpy.save or "
                "scipy.sparse.save_npz."
            ) from None
    file = TextFile.at(path)
    content = b"".join(file.chunks())
    if not file.encoding:
        file.foreign_text(content)  # which refuses a mixture of encodings
    text = file.decode_any(content)
    if not kind and (text.lstrip().startswith("<") or re.search(r"(^|\s)graph\s*\[", text)):
        return _from_markup(path, text)
    text = _COMMENTED_HEADING.sub("", text, count=1)
    rows, indexed = _without_index(whole_rows := _rows(path, text))
    heading, body = (rows[0][1], rows[1:]) if rows else ([], [])
    worded = indexed or not any(map(is_number, heading))
    named = len(heading) == len(body) > 2 and (worded or counts_up(heading))
    if kind != "edges" and named and _is_matrix(path, body):
        return _from_matrix(path, _numbers(path, body))
    if kind == "matrix" or (not kind and not indexed and _is_matrix(path, rows)):
        return _from_matrix(path, _numbers(path, rows))
    notes = [f"left out the first column of {path.name}, which only numbers the rows"] * indexed
    costs = listed_costs(path, text, whole_rows, indexed)
    return _from_edge_list(path, body if indexed else rows, notes, costs)


def _without_index(rows: list[Row]) -> tuple[list[Row], bool]:
    """pandas and R number the rows in a first column, above which the heading has no name."""
    filled = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    if len(rows) < 2:
        return filled, False
    (line, heading), body = filled[0], filled[1:]
    corner, widths = rows[0][1][0], {len(cells) for _, cells in body}
    if ROW_NAMES.fullmatch(corner) or corner == "index":
        heading, corner = heading[1:], ""
    # With no empty corner, a short first line could also be a comment above weighted edges.
    counted = [cells[0] for _, cells in body] == [str(row + 1) for row in range(len(body))]
    as_from_r = (
        counted
        and not any(map(is_number, heading))
        and not set(heading) & {c for _, cells in body for c in cells[1:]}
    )
    is_even = widths == {len(heading) + 1} or len({len(cells) for _, cells in rows}) == 1
    if len(heading) > 1 and is_even and ((as_from_r and max(widths) > len(heading)) or not corner):
        return [(line, heading), *((number, cells[1:]) for number, cells in body)], True
    return filled, False


def _from_markup(path: Path, text: str) -> Graph:
    import networkx as nx

    try:
        if text.lstrip().startswith("<"):
            graph = nx.read_graphml(io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).encode()))
        else:
            # networkx refuses repeated edges and letters outside ASCII.
            text = re.sub(r"\bmultigraph\s+\d", "", text)
            text = re.sub(r"((^|\s)graph\s*\[)", r"\1 multigraph 1 ", text, count=1)
            graph = nx.parse_gml(text.encode("ascii", "xmlcharrefreplace").decode(), label="id")
    except Exception as error:  # on odd input networkx raises many kinds
        raise InputError(f"{path} is not valid GML or GraphML: {error}. Export it again.") from None
    require(
        not graph.is_directed(),
        f"{path} is a directed graph, and gossip needs two-way links. Save it undirected.",
    )
    edges = [
        (str(a), str(b), costs_among(f"{path}, the edge from {a} to {b}", attributes))
        for a, b, attributes in graph.edges(data=True)
    ]
    return _from_edges(map(str, graph.nodes), edges)


def _rows(path: Path, text: str) -> list[Row]:
    lines = [
        re.sub(r"^\s*(%|//|sep=).*|(^|\s)#.*|\{.*\}\s*$", "", line) for line in text.split("\n")
    ]
    filled = [line.strip() for line in lines if line.strip()]
    delimiter = next(
        (d for d in ";\t,|" if 2 * sum(d in line for line in filled) > len(filled)), ""
    )
    if delimiter == "," and all(re.fullmatch(r"\S*[^\s,]\s+[^\s,]+\s+\d+,\d+", x) for x in filled):
        delimiter = ""  # the commas are in the weights
    rows = []
    for number, line in enumerate(lines, 1):
        try:
            if delimiter and (delimiter in line or delimiter != "\t"):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            else:
                cells = shlex.split(line) if '"' in line else line.split()
        except (ValueError, csv.Error):
            raise InputError(f"{path}, line {number}: a quote is not closed. Close it.") from None
        if any(cells := [clean(cell) for cell in cells]):
            rows.append((number, cells))
    return rows


def _is_matrix(path: Path, rows: list[Row]) -> bool:
    if not rows or not all(is_number(cell) for _, cells in rows for cell in cells):
        return False
    ends = NumberStyle().parse_all([c.replace(",", ".") for _, cells in rows for c in cells[:2]])
    if any(end % 1 for end in ends.tolist()) and max(ends) <= 1:
        return True
    square = all(len(cells) == len(rows) for _, cells in rows) and max(ends) <= 1
    require(
        not (square and len(rows) == 2),
        f"{path} could be an edge list or a matrix. Write edges:{path} or matrix:{path}.",
    )
    return square


def _numbers(path: Path, rows: list[Row]) -> Matrix:
    values: list[Array] = []
    for line, cells in rows:
        values.append(NumberStyle().parse_all([cell.replace(",", ".") for cell in cells]))
        require(
            len(cells) == len(rows) and np.isfinite(values[-1]).all(),
            f"{path}, line {line}: a mixing matrix must be square, so each of its {len(rows)} rows "
            f"needs {len(rows)} finite numbers.",
        )
    return sparse.csr_array(np.reshape(values, (len(rows), len(rows))))


def _from_matrix(path: Path, matrix: Matrix) -> Graph:
    def check(holds: object, fault: str) -> None:
        require(holds, f"the mixing matrix in {path} {fault} (Assumption 1). Correct it.")

    check(matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0, "is not square")
    check(np.isfinite(matrix.data).all(), "has entries that are not finite")
    check(matrix.min() >= 0, "has negative entries")
    check(abs(matrix - matrix.T).max() <= TOLERANCE, "is not symmetric, so its graph is directed")
    sums = matrix.sum(axis=1)
    if np.isin(matrix.data, (0, 1)).all() and (sums != 1).any():
        links = np.column_stack(matrix.nonzero())
        note = f"took the ones in {path.name} as links"
        return Graph(metropolis_hastings(len(sums), links), notes=(note,))
    row = int(np.abs(sums - 1).argmax())
    fault = f"is not doubly stochastic: row {row} sums to {sums[row]:.9g}, not 1"
    check(abs(sums[row] - 1) <= TOLERANCE * max(10, matrix.nnz / len(sums)), fault)
    weights = sparse.csr_array((matrix + matrix.T) / 2 - sparse.diags_array(matrix.diagonal()))
    weights.eliminate_zeros()
    weights.sort_indices()
    return Graph(weights)


def _from_edge_list(
    path: Path, rows: list[Row], notes: list[str], costs: Mapping[int, Costs]
) -> Graph:
    while len(rows) > 1 and _is_heading(rows[0][1], rows[1:]):
        line, cells = rows.pop(0)
        heading = shorten(" ".join(cells))
        notes.append(f"skipped line {line} of {path.name}, {heading}, as a heading")
    for line, cells in rows:
        require(
            len(cells) == 2 or (len(cells) > 2 and (notes or all(map(is_number, cells[2:])))),
            f"{path}, line {line}: {shorten(' '.join(cells))} is not two node names and "
            "an optional weight. Put one edge on each line, and quote names with spaces.",
        )
    if named := sorted({name for own in costs.values() for name in own}):
        notes.append(f"of the edges' other figures, only {' and '.join(named)} are used")
    elif any(len(cells) > 2 for _, cells in rows):
        notes.append(
            f"ignored the columns after the second in {path.name}; matrix:FILE sets weights"
        )
    edges = [(_node_name(a), _node_name(b), costs.get(line, {})) for line, (a, b, *_) in rows]
    return _from_edges((name for edge in edges for name in edge[:2]), edges, tuple(notes))


def _node_name(cell: str) -> str:
    """Spreadsheets and numpy.savetxt write node 3 as 3.0 or 3.00e+00."""
    value = NumberStyle().parse(cell.replace(",", "."))
    return str(int(value)) if value % 1 == 0 and not (cell.isascii() and cell.isdigit()) else cell


def _is_heading(cells: list[str], rest: list[Row]) -> bool:
    names = {name for _, row in rest for name in row[:2]}
    if any(map(is_number, cells[:1])) or names & set(cells[:2]):
        return False
    # Two names that no other edge touches could only make the graph disconnected.
    numbered = all(map(is_number, rest[-1][1][:2]))
    return (
        numbered or len(cells) != len(rest[-1][1]) or bool(_HEADERS.fullmatch(name_key(cells[0])))
    )


def _from_edges(
    names: Iterable[str], edges: list[tuple[str, str, Costs]], notes: tuple[str, ...] = ()
) -> Graph:
    """Ranks go to the names in natural order."""
    ordered = tuple(sorted(set(names), key=natural))
    rank = {name: index for index, name in enumerate(ordered)}
    pairs, costs = [(rank[a], rank[b]) for a, b, _ in edges], dict[tuple[int, int], Costs]()
    if any(own for _, _, own in edges):
        for pair, (a, b, own) in zip(pairs, edges, strict=True):
            known = costs.setdefault((min(pair), max(pair)), {})
            for name, value in own.items():
                require(
                    known.setdefault(name, value) == value,
                    f"the edge between {a} and {b} has two values of {name}. Keep one: it holds "
                    "both ways.",
                )
    notes += tuple(near_misses("the names of the nodes", ordered))
    return Graph(metropolis_hastings(len(ordered), np.array(pairs)), ordered, notes, costs=costs)
