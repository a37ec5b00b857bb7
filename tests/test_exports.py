"""Files as people really export them give the right rows, or one message with the fix."""

import json
import resource
import shlex
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip import InputError, limits
from mpiproxskip.data.formats import text
from mpiproxskip.data.formats.code_pages import guess_encoding
from mpiproxskip.data.load import read_piece
from mpiproxskip.network.topologies import build_graph
from mpiproxskip.options import ReadOptions
from mpiproxskip.parallel.group import Group
from mpiproxskip.parallel.memory import allowance

from .launching import ROOT, assert_refused, cli, commands, execute, on_ranks, succeed, summary
from .samples import (
    HEADER,
    dense,
    encoded,
    joined,
    libsvm,
    numbers,
    people,
    read,
    read_all,
    save,
    table,
)

FILES = ROOT / "tests" / "cases" / "files"
WARD = ["--categorical", "ward"]
SITES = ("bool-01", "bool-case", "pm1", "cat-spelling", "from-1")
RUNS = {
    **{name: [FILES / f"sites-{name}" / "site-{rank}.csv"] for name in SITES},
    "code-float": [FILES / "sites-code-float" / "site-{rank}.csv", *WARD],
    "twice": [FILES / "sites-named/site-oslo.csv", "--data", FILES / "sites-named/site-bern.csv"],
    "glob": [FILES / "sites-named" / "site-*.csv"],
    "expanded": sorted((FILES / "sites-named").iterdir()),
    "folder": [FILES / "sites-from-1"],
    "spark": [FILES / "spark.csv"],
    "codes": [FILES / "codes-train.csv", *WARD, "--test-data", FILES / "codes-test.csv"],
    "dot": [FILES / "dot-train.csv", "--test-data", FILES / "dot-test.csv"],
    "stata": [FILES / "stata-dot.csv", "--missing", "drop"],
    "gap": [FILES / "gap-in-both.csv", "--missing", "mean"],
    "sparse": [FILES / "mostly-empty-column.csv", "--missing", "drop"],
    "prices": [FILES / "prices.csv", "--iterations", 5],
    **{
        name.partition(".")[0]: [FILES / name]
        for name in (
            *("pandas-index.csv", "pandas-numbered-header.csv", "r-write-table.txt", "cp1252.csv"),
            *("small.arff", "one-csv.zip", "five-refusals.csv"),
        )
    },
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    words = [["run", "--data", *case, "--out", folder / name] for name, case in RUNS.items()]
    outcomes = dict(zip(RUNS, commands(2, *words), strict=True))
    return {name: (outcome, folder / name) for name, outcome in outcomes.items()}


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "shape", "says"),
    [
        ("pandas-index", (120, 4, 2), "left out the first column"),
        ("pandas-index", (120, 4, 2), "accuracy 0.5583"),
        ("pandas-numbered-header", (60, 3, 2), "the label is column '3'"),
        ("r-write-table", (60, 4, 2), "left out the first column"),
        ("twice", (120, 4, 2), "rank 0 reads 'site-bern.csv'; rank 1 reads 'site-oslo.csv'"),
        ("glob", (120, 4, 2), "load 0 B"),
        ("expanded", (120, 4, 2), "per node"),
        ("folder", (120, 4, 2), "rank 0 reads 'site-1.csv'"),
        ("from-1", (120, 4, 2), "count from 1"),
        ("spark", (120, 4, 2), "rank 1 reads 'part-00001"),
        ("bool-01", (120, 4, 2), "'True' as '1'"),
        ("bool-case", (120, 4, 2), "'TRUE' as 'True'"),
        ("code-float", (120, 5, 2), "'1.0' as '1'"),
        ("codes", (60, 5, 2), "test     accuracy 0.9333"),
        ("dot", (60, 4, 2), "'high.' as 'high'"),
        ("stata", (58, 4, 2), "dropped 2 rows"),
        ("gap", (59, 4, 2), "1 lack 'outcome'"),
        ("sparse", (6, None, 2), "dropped 54 rows with missing values: 54 lack 'comment'"),
        ("small", (60, 4, 2), "the label is column 'outcome'"),
        ("one-csv", (60, 4, 2), "converged"),
    ],
)
def test_read_rightly(runs, name, shape, says):
    outcome, folder = runs[name]
    assert says in succeed(outcome).out and not outcome.err
    data = summary(folder)["data"]
    assert (data["rows"], shape[1] and data["features"], data["classes"]) == shape


@pytest.mark.mpi
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("pm1", ["site-0.csv has '0', '1'", "site-1.csv has '-1', '1'"]),
        ("cat-spelling", ["share no category of column 'ward'", "'F', 'M'", "'female', 'male'"]),
        ("prices", ["45 numbers", "--loss squared"]),
    ],
)
def test_warned_of(runs, name, words):
    assert all(word in succeed(runs[name][0]).err.splitlines()[0] for word in ["warning:", *words])


@pytest.mark.mpi
def test_western_labels_come_back(runs):
    assert "guéri" in succeed(cli("predict", runs["cp1252"][1], "--data", FILES / "cp1252.csv")).out


@pytest.mark.mpi
def test_one_refusal_ends_with_flags_that_work(runs, tmp_path):
    outcome, _ = runs["five-refusals"]
    assert_refused(outcome, "'code'", "'visit'", "'remark'", "'spare'", "missing")
    flags = shlex.split(outcome.err.rpartition("add: ")[2])
    succeed(cli("run", "--data", FILES / "five-refusals.csv", *flags, "--out", tmp_path / "out"))


def under_a_cap():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)


@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_memory_guards_name_the_cause(tmp_path):
    for words, causes in (
        (["mean-fill-memory.csv.xz", "--missing", "mean"], ["column 'c'", "ulimit -v"]),
        (["index-99m.svm"], ["99,000,000 features", "ulimit -v"]),
    ):
        outcome = cli("run", "--data", *words, "--out", tmp_path, cwd=FILES, preexec_fn=under_a_cap)
        assert_refused(outcome, *causes)


def test_ranks_share_the_jobs_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "400")
    assert str(allowance(4)) == "a rank has 0.105 GB (the SLURM job's --mem, shared by 4 ranks)"


def test_graphs_with_an_index_or_as_links(tmp_path):
    def links(path):
        return (build_graph(str(path), None).weights.toarray() > 0).astype(int)

    edges = pd.read_csv(FILES / "edges-pandas-index.csv", index_col=0)
    wanted = links(save(tmp_path / "plain", edges.to_csv(index=False)))
    as_r = '"from" "to"\n' + "".join(f'"{i + 1}" {a} {b}\n' for i, a, b in edges.itertuples())
    for content in (edges.to_csv(), edges.reset_index().to_csv(index=False), as_r):
        assert (links(save(tmp_path / "edges", content)) == wanted).all()
    matrix = pd.DataFrame(wanted)
    bare = matrix.to_csv(index=False, header=False, sep=" ")
    for content in (matrix.to_csv(), matrix.to_csv(index=False), bare):
        assert (links(save(tmp_path / "matrix", content)) == wanted).all()
    assert (links(FILES / "adjacency-01.txt") == 1 - np.eye(3)).all()
    words = ["plan", "--topology", FILES / "edges-pandas-index.csv", "--out", tmp_path / "plan"]
    succeed(cli(*words))
    plan = json.loads((tmp_path / "plan" / "plan.json").read_text())
    assert plan["network"]["spectral_gap"] == pytest.approx(0.25)


def test_a_model_that_learnt_an_index_predicts_as_before():
    kept = ROOT / "tests" / "formats" / "1" / "indexed"
    words = ["predict", kept, "--data", FILES / "pandas-index.csv", "--probabilities"]
    texts = succeed(cli(*words)).out, (kept / "predictions.csv").read_text()
    (heading, *found), (wanted_heading, *wanted) = (text.splitlines() for text in texts)
    assert heading == wanted_heading
    # The last bit of a chance depends on the processor.
    np.testing.assert_allclose(*(np.loadtxt(r, delimiter=",") for r in (found, wanted)), rtol=1e-13)


def workbook(path):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame().to_excel(book, sheet_name="blank")
        pd.DataFrame(people(), columns=HEADER).to_excel(book, sheet_name="all rows", startrow=2)
        pd.DataFrame(people(9), columns=HEADER).to_excel(book, sheet_name="few", index=False)
    return path


def arff(sparse=False):
    head = "% people\n@RELATION p\n@attribute age integer\n@attribute 'body mass' real\n"
    head += "@attribute city {Oslo, 'São Paulo', Zürich}\n@attribute outcome {no,yes}\n\n@DATA\n"
    rows = [[repr(cell) for cell in row] for row in people()]
    if sparse:
        rows = [[f"{i} {cell}" for i, cell in enumerate(row) if cell != "'no'"] for row in rows]
    lines = [", ".join(row) for row in rows]
    return head + "".join(f"{{{line}}}\n" if sparse else f"{line}\n% a remark\n" for line in lines)


@pytest.mark.mpi
def test_every_way_of_packing_the_same_rows(tmp_path):
    frame, (A, y) = pd.DataFrame(people(), columns=HEADER), encoded(people())
    with zipfile.ZipFile(tmp_path / "t.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "about")
        archive.writestr("export/t.csv", table())
        archive.writestr("__MACOSX/export/._t.csv", "\0")
    paths = [tmp_path / "t.zip", workbook(tmp_path / "t.xlsx")]
    paths += [save(tmp_path / f"{sparse}.arff", arff(sparse)) for sparse in (False, True)]
    paths.append(
        save(
            tmp_path / "again.csv",
            frame.assign(**{"Unnamed: 0": 1})[["Unnamed: 0", *HEADER]].to_csv(),
        )
    )
    for count in (2, 11):
        for kind in ("csv", "parquet", "svm", "npz"):
            paths.append(folder := tmp_path / f"{count}-{kind}")
            folder.mkdir()
            save(folder / "_SUCCESS", "")
            for part, rows in enumerate(np.array_split(np.arange(40), count)):
                path = folder / f"part-{part}.{kind}"
                if kind == "csv":
                    frame.iloc[rows].to_csv(path, index=bool(part % 2))
                elif kind == "parquet":
                    frame.iloc[rows].to_parquet(path)
                elif kind == "svm":
                    save(path, libsvm(A[rows], y[rows]))
                else:
                    np.savez(path, X=A[rows], y=y[rows])
    found = on_ranks(3, read_all, [(path, {}) for path in paths])
    for path, shards in zip(paths, zip(*found, strict=True), strict=True):
        assert (joined(shards)[0] == A).all() and (joined(shards)[1] == y).all(), path


def test_sheets(tmp_path):
    path = workbook(tmp_path / "t.xlsx")
    assert "read the sheet 'all rows'" in read(path).notes[0]
    assert read(path, sheet="FEW").total_rows == 9
    with pytest.raises(InputError, match=r"--sheet some names no sheet.*'few'"):
        read(path, sheet="some")


def test_markers_of_missing_values(tmp_path):
    rows, (features, _) = people(), encoded(people())
    for row, marker in enumerate((".", ".a", "\\N", "#NULL!", "-999.0", "unknown")):
        rows[row][row % 2] = marker
    rows[6][2] = "Unknown"
    path = save(tmp_path / "t", table(rows))
    shard = read(path, missing="drop", na_value=("-999", "unknown"))
    assert (dense(shard) == features[7:]).all() and shard.schema.na_values == ("-999", "unknown")
    words = save(
        tmp_path / "w", table([[cell, i % 2] for i, cell in enumerate(["None", "x"] * 5)], "ay")
    )
    assert read(words).schema.columns[0].categories == ("None", "x")


def test_truths_are_numbers_beside_ones_and_zeros(tmp_path):
    save(tmp_path / "a.csv", "smokes,y\n1,0\n0,1\n")
    save(tmp_path / "b.csv", "smokes,y\nTRUE,0\nfalse,1\n")
    assert dense(read(tmp_path)).ravel().tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("décédé;guéri;Genève", "cp1252"),
        ("Größe,Müller,5 €,ÄRZTE", "cp1252"),
        ("señor,año,São João,Ålborg", "cp1252"),
        ("décédé;guéri;Zürich", "mac_roman"),
        ("décédé;guéri;Zürich", "cp850"),
        ("пациент выздоровел,пациент не пришёл на приём", "cp1251"),
    ],
)
def test_code_pages(words, encoding):
    content = (words + "\n").encode(encoding) * 5
    assert content.decode(guess_encoding(content)).startswith(words)


@given(
    st.lists(st.floats(-1e99, 1e99), min_size=6, max_size=60),
    st.sampled_from(["{!r}", "{:.4f}", "{:+.15g}", "{:.20e}", "{:.0f}."]),
    st.integers(20, 400),
)
def test_numbers_are_read_to_the_last_bit(tmp_path_factory, values, form, chunk):
    cells, path = [form.format(value) for value in values], tmp_path_factory.mktemp("bits") / "file"
    rows = [[cell, row % 2] for row, cell in enumerate(cells)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "CHUNK", chunk)
        for content in (table(rows, "ay"), "".join(f"{y} 1:{cell}\n" for cell, y in rows)):
            assert dense(read(save(path, content))).ravel().tolist() == list(map(float, cells))


@given(st.integers(0, 39), st.sets(st.integers(0, 39), max_size=5), st.integers(20, 400))
def test_a_fault_is_found_on_its_line_in_any_batch(tmp_path_factory, faulty, blanks, chunk):
    rows = people()
    rows[faulty][1] = "heavy"
    lines = [table([row], None) + "\n" * (i in blanks) for i, row in enumerate(rows)]
    path = save(tmp_path_factory.mktemp("lines") / "t", table([]) + "".join(lines))
    line = 2 + faulty + sum(blank < faulty for blank in blanks)
    with (
        pytest.MonkeyPatch.context() as patch,
        pytest.raises(InputError, match=f"line {line}, col"),
    ):
        patch.setattr(text, "CHUNK", chunk)
        read(path, header=True)


def test_one_process_starts_no_mpi_and_imports_little(tmp_path):
    code = "import sys; from mpiproxskip.cli.main import dispatch; assert not dispatch()"
    code += "; print(*{'mpi4py', 'pandas', 'sklearn', 'matplotlib', 'pyarrow'} & set(sys.modules))"
    sources = {"breast-cancer": "", save(tmp_path / "d", libsvm(*numbers())): ""}
    for source, modules in (sources | {FILES / "dot-train.csv": "pyarrow"}).items():
        command = [sys.executable, "-c", code, "run", "--data", source, "--quiet"]
        assert succeed(execute(command, cwd=tmp_path)).out.strip() == modules


def test_new_categories_never_crowd_out_the_known(tmp_path, monkeypatch):
    stored = read(save(tmp_path / "old", table([[w, i % 2] for i, w in enumerate("ab" * 5)], "cy")))
    monkeypatch.setattr(limits, "CATEGORIES", 2)
    new = save(tmp_path / "new", table([[word, 0] for word in "pqrsba"], "cy"))
    piece = read_piece(Group(), [str(new)], ReadOptions(), "logistic", stored.schema)
    assert piece.features.tolist() == [[0, 0]] * 4 + [[0, 1], [1, 0]]


def test_a_wide_arff_file(tmp_path):
    head = "".join(f"@attribute a{i} numeric\n" for i in range(1500))
    content = f"@relation r\n{head}@attribute y {{a,b}}\n@data\n{{3 2.5}}\n{{1499 1, 1500 b}}\n"
    shard = read(save(tmp_path / "wide", content))
    assert dense(shard).sum(axis=0).nonzero()[0].tolist() == [3, 1499] and shard.targets[1] == 1


def test_node_names_that_nearly_agree_are_named(tmp_path):
    graph = build_graph(str(save(tmp_path / "g", "target,source\nBern,Oslo\noslo,Bern\n")), None)
    assert graph.nodes == 3 and "'Oslo', 'oslo' differ only" in graph.notes[-1]
