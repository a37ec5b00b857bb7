"""A table, saved in any usual way, gives the same rows or a message that names the cause."""

import bz2
import gzip
import io
import lzma

import numpy as np
import pandas as pd
import pytest

from mpiproxskip import InputError, limits

from .launching import on_ranks
from .samples import HEADER, dense, encoded, joined, people, read, read_all, save, table

PLAIN = table()


def commas(cell):
    return str(cell).replace(".", ",")


def parquet():
    file = io.BytesIO()
    pd.DataFrame(people(), columns=HEADER, index=range(5, 85, 2)).sample(
        frac=1
    ).sort_index().to_parquet(file, row_group_size=9)
    return file.getvalue()


SAME = {
    "plain": PLAIN,
    **{
        f"separated by {name}": table(delimiter=d)
        for name, d in (("semicolon", ";"), ("tab", "\t"), ("bar", "|"))
    },
    "separated by spaces": table(
        delimiter="  ", cell=lambda c: f'"{c}"' if " " in str(c) else str(c)
    ),
    "decimal commas": table(delimiter=";", cell=commas),
    "decimal commas, no header": table(header=None, delimiter=";", cell=commas),
    "quoted decimal commas": table(cell=lambda c: f'"{commas(c)}"'),
    "all quoted and padded": table(delimiter=" , ", cell=lambda c: f'"{c}"'),
    "padded": table(cell=lambda c: f" {c}\u00a0"),
    "bom": PLAIN.encode("utf-8-sig"),
    **{name: PLAIN.encode(name) for name in ("utf-16", "utf-16-be", "utf-32", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no final line end": PLAIN.rstrip(),
    "empty rows": "\n" + PLAIN.replace("no\n", "no\n\n,,,\n"),
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "title": "Clinic export\n\n" + PLAIN,
    "title with a separator": "Clinic export, 2024\n" + PLAIN,
    "padded title": "Clinic export,,,\n,,,\n" + PLAIN,
    "excel's separator line": "sep=;\n" + table(delimiter=";"),
    "no header": table(header=None),
    "line break in a name": PLAIN.replace("body mass", '"body\nmass"'),
    "decomposed accents": PLAIN.replace("ü", "u\u0308", 3),
    "gz": gzip.compress(PLAIN.encode()),
    "bz2 of utf-16": bz2.compress(PLAIN.encode("utf-16")),
    "xz": lzma.compress(PLAIN.encode()),
    "parquet": parquet(),
}


def assert_people(features, targets):
    assert (features == encoded(people())[0]).all() and (targets == encoded(people())[1]).all()


@pytest.mark.parametrize("kind", SAME)
def test_same_rows(tmp_path, kind):
    shard = read(save(tmp_path / "export", SAME[kind]))
    assert_people(dense(shard), shard.targets)
    assert shard.classes.tolist() == ["no", "yes"]
    assert shard.schema.columns[2].categories == ("Oslo", "São Paulo", "Zürich")
    assert any("one-hot" in note for note in shard.notes)


@pytest.mark.mpi
def test_same_rows_when_ranks_read_their_own_parts(tmp_path):
    cases = [
        (save(tmp_path / f"{index}", content), {}) for index, content in enumerate(SAME.values())
    ]
    remarks = table(
        [[f'"line one\n1,2,Oslo,no\n{i}"', *row] for i, row in enumerate(people())],
        ["remark", *HEADER],
    )
    cases.append((save(tmp_path / "remarks", remarks), {"drop": ("remark",)}))
    for shards in zip(*on_ranks(3, read_all, cases), strict=True):
        assert_people(*joined(shards))


def changed(row, column, value):
    rows = people()
    rows[row][column] = value
    return table(rows)


def with_column(name, values, **style):
    return table(
        [[value, *row] for value, row in zip(values, people(), strict=True)],
        [name, *HEADER],
        **style,
    )


REFUSED = {
    "missing value": (changed(4, 1, ""), "line 6, column 'body mass'.*--missing drop"),
    "NaN": (changed(4, 0, "NaN"), "line 6, column 'age'.*missing"),
    "missing category": (changed(0, 2, "?"), "line 2, column 'city'.*missing"),
    "missing label": (changed(9, 3, "NA"), "line 11, column 'outcome'.*label is missing"),
    "stray word": (changed(7, 1, "heavy"), "line 9, column 'body mass': 'heavy'"),
    "infinity": (changed(7, 1, "inf"), "line 9.*'inf' is not a finite number"),
    "underscore": (changed(7, 0, "1_0"), "line 9.*'1_0'"),
    "stray word in the first row": (
        changed(0, 0, "old").partition("\n")[2],
        "--header or --no-header",
    ),
    "stray label": (
        PLAIN.replace("yes", "1").replace("no\n", "0\n").replace("1\n", "x\n", 1),
        "line .*label 'x'",
    ),
    "ids": (with_column("who", [f"p{i}" for i in range(40)]), "'who' looks like an id.*--drop"),
    "percentages": (with_column("share", ["5%", "10%"] * 20), "'5%' is not a plain number"),
    "dates": (with_column("day", ["2024-01-02", "2024-01-03"] * 20), "'2024-01-02' is not a plain"),
    "both marks": (with_column("pay", ['"1,200"'] * 40), "both 1,200 and .*--decimal"),
    "thousands or decimals": ("a;y\n1,200;0\n3,400;1\n", "1,200 could have decimals.*--decimal"),
    "short row": (PLAIN + "1,2\n", "line 42: 2 cells where the table has 4"),
    "long row": (changed(3, 1, "70,5"), "line 5: 5 cells"),
    "open quote": (changed(3, 2, '"Oslo'), "line 5: a quote is not closed"),
    "same name twice": (PLAIN.replace("city", "AGE "), "two columns named"),
    "one class": (PLAIN.replace("yes", "no"), "every row has the label 'no'"),
    "measured label": (table([row[:2] for row in people()], HEADER[:2]), "--loss squared"),
    "two encodings": (PLAIN.encode() + "1,2,Zürich,no\n".encode("cp1252"), "mixes UTF-8"),
    "only a header": (table([]), "no rows"),
    "empty": ("", "is empty"),
    "cut archive": (gzip.compress(PLAIN.encode())[:-30], "cut short"),
    "binary": (bytes(range(256)) * 4, "binary file"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_refused_by_name(tmp_path, kind):
    content, message = REFUSED[kind]
    with pytest.raises(InputError, match=message):
        read(save(tmp_path / "export.csv", content))


def test_columns_by_name_or_number(tmp_path):
    path = save(
        tmp_path / "t",
        table(
            [[row[3], i, *row[:3]] for i, row in enumerate(people())],
            ["Out come", "ID", *HEADER[:3]],
        ),
    )
    for label, drop in ((" OUT_COME", "id"), ("0", "1")):
        shard = read(path, label=label, drop=(drop,))
        assert_people(dense(shard), shard.targets)
    assert any("'ID' looks like an id" in note for note in read(path, label="0").notes)
    with pytest.raises(InputError, match=r"--label result names no column.*'Out come'"):
        read(path, label="result")


def test_options_settle_what_is_ambiguous(tmp_path):
    path = save(tmp_path / "t", "a;b;y\n1.200;NA;0\n3.400;7;1\n")
    assert dense(read(path, decimal=",", categorical=("b",))).tolist() == [
        [1200, 0, 1],
        [3400, 1, 0],
    ]
    assert dense(read(path, decimal=".", drop=("b",))).tolist() == [[1.2], [3.4]]
    russian = save(tmp_path / "r", "a,y\n1,да\n2,нет\n".encode("cp1251"))
    assert read(russian, encoding="cp1251").classes.tolist() == ["да", "нет"]


def test_labels_keep_their_own_form(tmp_path):
    for cells, classes in (
        (["10", "+2", "2.0"], [2, 10]),
        (["0.5", "1.5", "0.5"], [0.5, 1.5]),
        (["01", "02", "01"], ["01", "02"]),
    ):
        path = save(tmp_path / "t", table([[i, cell] for i, cell in enumerate(cells)], ["a", "y"]))
        assert read(path).classes.tolist() == classes


def test_words_that_differ_only_in_case_are_named(tmp_path):
    assert any(
        "'OSLO', 'Oslo' differ only" in note
        for note in read(save(tmp_path / "t", changed(0, 2, "OSLO"))).notes
    )


def test_dropping_and_filling(tmp_path):
    rows, (features, _) = people(), encoded(people())
    rows[3][1], rows[8][2] = "n/a", ""
    path = save(tmp_path / "t", table(rows))
    assert (dense(read(path, missing="drop")) == np.delete(features, [3, 8], axis=0)).all()
    features[3, 1], features[8, 2:] = (
        np.delete(features, 3, 0)[:, 1].mean(),
        np.delete(features, 8, 0)[:, 2:].mean(0),
    )
    assert dense(read(path, missing="mean")) == pytest.approx(features)


def test_many_categories_stay_sparse(tmp_path):
    shard = read(
        save(
            tmp_path / "t",
            table([[f"w{i % 20:02}", i + 1, i % 2] for i in range(100)], ["a", "b", "y"]),
        )
    )
    assert shard.features.nnz == 200
    assert (
        dense(shard) == np.column_stack([np.eye(20)[np.arange(100) % 20], np.arange(1, 101)])
    ).all()


@pytest.mark.parametrize("limit", ["CLASSES", "CATEGORIES", "COLUMNS", "LINE_BYTES"])
def test_limits(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1000 if limit == "LINE_BYTES" else 1)
    with pytest.raises(InputError, match="limit"):
        read(save(tmp_path / "t", PLAIN + "1" * 10**6 * (limit == "LINE_BYTES")))
