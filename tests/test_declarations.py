"""What a file declares is honoured or named, and totals are told from data."""

import gzip
import io
import shutil
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from mpiproxskip import InputError

from .launching import ROOT, assert_refused, cli, commands, on_ranks, succeed, summary
from .samples import dense, read, read_all, save
from .sites import coefficients
from .test_exports import FILES, under_a_cap

WARDS = {"intercept": 2.1776, "ward=north": 1.9059, "ward=west": 6.9479, "age": 0.0998}
RIGHT = {
    "total-row.csv": {
        "intercept": 47.6059,
        "region=south": -2.1698,
        "staff": 3.2483,
        "area": 0.193,
    },
    "no-intercept.csv": {"shop=a": 29.7243, "shop=b": 40.142, "shop=c": 25.075, "price": -4.0267},
    "named-index.parquet": WARDS,
    "hive": WARDS,
    "hive/*/*.parquet": WARDS,
    "declared-categories.parquet": {"stage=2": 0.9341, "stage=3": 10.066, "age": 0.1023}
    | {"postcode=04109": 5.1635, "postcode=99084": 1.1037},
    "year-cubed.csv": {"year3": -0.00103398},
}
SALES = pd.read_csv(FILES / "total-row.csv")[:-1]
NAMES = SALES.columns.tolist()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder, fit = tmp_path_factory.mktemp("declared"), ["--loss", "squared", "--inference"]
    lines = {name: [FILES / name, *fit] for name in (*RIGHT, "error-cells.xlsx")}
    lines["no-intercept.csv"] += ["--no-intercept"]
    pd.read_csv(FILES / "no-intercept.csv").assign(one=1).to_csv(folder / "ones.csv", index=False)
    lines["ones"] = [folder / "ones.csv", *fit, "--no-intercept", "--label", "sold"]
    lines["counted"] = [FILES / "counted-rows.csv", "--weights", "n", "--l2", "cv"]
    outs = {name: folder / f"{number}" for number, name in enumerate(lines)}
    outcomes = commands(3, *(["run", "--data", *lines[n], "--out", outs[n]] for n in lines))
    return {name: (outcome, outs[name]) for name, outcome in zip(lines, outcomes, strict=True)}


@pytest.mark.mpi
@pytest.mark.parametrize("name", RIGHT)
def test_the_right_values(runs, name):
    assert not succeed(runs[name][0]).err
    found = coefficients(runs[name][1]).coefficient
    assert found[[*RIGHT[name]]].to_dict() == pytest.approx(RIGHT[name], abs=5e-5)


@pytest.mark.mpi
def test_further_values_and_messages(runs):
    cubed = coefficients(runs["year-cubed.csv"][1]).loc["year3"]
    assert [cubed.coefficient, cubed.std_error] == pytest.approx([-1.03398e-3, 3.36219e-5], 5e-6)
    assert "line 62 ('Total')" in runs["total-row.csv"][0].out
    assert_refused(runs["error-cells.xlsx"][0], "row 7", "'#REF!', '#VALUE!'", "missing")
    assert coefficients(runs["ones"][1]).coefficient.one == pytest.approx(29.7243, abs=5e-5)
    counted = coefficients(runs["counted"][1]).coefficient
    assert [counted.dose, counted.smoker] == pytest.approx([-0.694, 0.785], abs=0.02)
    assert summary(runs["counted"][1])["parameters"]["l2"] < 0.004


def with_totals(frame, label="Total"):
    return pd.concat([frame, pd.DataFrame([{**frame.sum(numeric_only=True), "region": label}])])


BY_REGION = SALES.sort_values("region", kind="stable")
SUBTOTALS = pd.concat(with_totals(own, f"{n} total") for n, own in BY_REGION.groupby("region"))
MEANS = pd.DataFrame([{**SALES.mean(numeric_only=True).round(2), "region": "Average"}])
REAL = SALES.assign(region=SALES.region.replace("south", "Total"))
TOTALS = {  # and the rows that are data
    "in another language": (with_totals(SALES, "Gesamt"), SALES),
    "no label": (with_totals(SALES, ""), SALES),
    "an unknown label": (with_totals(SALES, "yhteensä"), SALES),
    "on top": (with_totals(SALES).iloc[[60, *range(60)]], SALES),
    "only one sum": (
        with_totals(SALES).assign(area=[*SALES.area, None], staff=[*SALES.staff, None]),
        SALES,
    ),
    "and a mean": (pd.concat([with_totals(SALES), MEANS]), SALES),
    "a mean alone": (pd.concat([SALES, MEANS]), SALES),
    "subtotals": (pd.concat([SUBTOTALS, with_totals(SALES)[-1:]]), BY_REGION),
    "subtotals counted twice": (with_totals(SUBTOTALS), BY_REGION),
    "a real region": (REAL, REAL),
    "a real region and a total": (with_totals(REAL), REAL),
}


@pytest.mark.mpi
def test_totals_however_they_are_saved_and_shared_out(tmp_path):
    cases, wanted = [], []
    for name, (frame, rows) in TOTALS.items():
        for kind, saver in (("csv", "to_csv"), ("xlsx", "to_excel"), ("parquet", "to_parquet")):
            getattr(frame, saver)(path := tmp_path / f"{name}.{kind}", index=False)
            cases.append((path, {"loss": "squared"}))
            wanted.append(rows)
    indexed = SALES.drop(columns="region")
    pd.concat([indexed, indexed.sum().to_frame("Total").T]).to_csv(tmp_path / "index.csv")
    (tmp_path / "sites").mkdir()
    for site in range(3):
        with_totals(SALES[20 * site :][:20]).to_csv(tmp_path / f"sites/{site}.csv", index=False)
    cases += [(tmp_path / name, {"loss": "squared"}) for name in ("index.csv", "sites")]
    found = zip(*on_ranks(3, read_all, cases), strict=True)
    for (path, _), shards, rows in zip(cases, found, [*wanted, SALES, SALES], strict=True):
        assert np.allclose(np.concatenate([s.targets for s in shards]), rows.sales), path.name
        assert ("sums up" in str(shards[0].notes)) != (path.stem == "a real region"), path.name


@example(175, 90, "Total")
@example(1080, 12, "Total")
@given(st.integers(0, 10**6), st.integers(12, 200), st.sampled_from(["Total", "Average", "All"]))
def test_no_row_of_data_is_taken_for_a_total(tmp_path_factory, seed, rows, word):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("real") / "t.csv"
    frame = pd.DataFrame(
        {"kind": random.choice([word, "other"], rows), "n": random.poisson(2, rows)}
    )
    frame = frame.assign(sign=random.choice([-1, 1], rows), y=random.normal(size=rows).round(1))
    frame.to_csv(path, index=False)
    assert read(path, loss="squared").total_rows == rows


def test_a_total_gets_no_prediction_unless_an_earlier_release_learnt_it(tmp_path):
    data, kept = FILES / "total-row.csv", ROOT / "tests" / "formats" / "2" / "declared"
    succeed(cli("run", "--data", data, "--loss", "squared", "--out", tmp_path / "new"))
    *rows, last = succeed(cli("predict", tmp_path / "new", "--data", data)).out.splitlines()
    assert len(rows) == 61 and last == '""'
    for name in ("total-row.csv", "declared-categories.parquet", "error-cells.xlsx"):
        printed = succeed(cli("predict", kept / name, "--data", FILES / name)).out.split()
        wanted = np.loadtxt(kept / name / "predictions.csv", skiprows=1)
        np.testing.assert_allclose(np.array(printed[1:], float), wanted, rtol=1e-12)


def test_an_earlier_releases_run_goes_on_with_its_own_rows(tmp_path):
    kept = ROOT / "tests" / "formats" / "2" / "declared" / "total-row.csv"
    folder, data = shutil.copytree(kept, tmp_path / "run"), FILES / "total-row.csv"
    succeed(cli("run", "--data", data, "--loss", "squared", "--resume", "--out", folder))
    assert (summary(folder)["status"], summary(folder)["data"]["rows"]) == ("converged", 61)


def columns_of(path, **options):
    shard = read(path, loss="squared", **options)
    return {c.name: c.categories for c in shard.schema.columns}, " ".join(shard.notes)


def test_indexes_partitions_and_orders(tmp_path):
    size, path = ["small", "large", "medium"] * 20, tmp_path / "t.parquet"
    frame = SALES.assign(size=pd.Categorical(size, ["small", "medium", "large"]))
    frame = frame.assign(grade=pd.Categorical([10, 2] * 30), text=SALES.staff.astype(str))
    frame = frame.assign(who=[f"p{row}" for row in range(60)], y=SALES.sales)
    frame.set_index(["region", "who"]).to_parquet(path)
    columns, notes = columns_of(path)
    assert columns["size"] == ("small", "medium", "large") and columns["grade"] == ("2", "10")
    assert columns["region"] and "who" not in columns and "left out 'who'" in notes
    assert columns["text"] == () and "'text' is saved as text" in notes
    assert read(path, loss="squared", label="-1").schema.label == "y"
    frame = SALES.assign(year=[2020, 2021] * 30, region=SALES.region.replace("south", "s/e w"))
    frame[["region", "year", "staff", "sales"]].to_parquet(
        folder := tmp_path / "run=1" / "parts", partition_cols=["region", "year"]
    )
    columns, notes = columns_of(folder)
    assert columns == {"staff": (), "region": ("north", "s/e w"), "year": ()}
    assert "left out 'run'" in notes
    arff = "@relation r\n@attribute a {z,b}\n@attribute y real\n@data\n" + "b,1\nz,2\n" * 4
    assert columns_of(save(tmp_path / "a", arff))[0] == {"a": ("z", "b")}


def test_codes_with_leading_zeros(tmp_path):
    frame = pd.read_parquet(FILES / "declared-categories.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert columns_of(tmp_path / "t.xlsx")[0]["postcode"] == ("01067", "04109", "99084")
    assert "'postcode' has leading zeros" in columns_of(tmp_path / "t.csv")[1]
    assert "zeros" not in columns_of(tmp_path / "t.csv", categorical=("postcode",))[1]


def workbook(path, change, top=(NAMES,), frame=SALES):
    sheet = (book := openpyxl.Workbook()).active
    for row in [*top, *frame.to_numpy().tolist()]:
        sheet.append(row)
    change(sheet)
    book.save(path)
    return path


def test_workbooks_as_people_lay_them_out(tmp_path):
    def merged(*spans):
        return lambda sheet: [sheet.merge_cells(span) for span in spans]

    def covered(sheet):
        sheet.parent.create_sheet("About", 0)["A1"] = "Sales in 2024"

    def hidden(sheet):
        sheet.row_dimensions[5].hidden = True

    path, plain = tmp_path / "t.xlsx", dense(read(FILES / "total-row.csv", loss="squared"))
    two_rows = [["region", "size", None, "sales"], [None, "staff", "area", None]]
    for change, more, says in (
        (merged("A1:A2", "B1:C1", "D1:D2"), {"top": two_rows}, "merged"),
        (merged("A1:D1"), {"top": [["Sales"], NAMES]}, "title"),
        (covered, {}, "read the sheet 'Sheet'"),
        (hidden, {}, "hidden rows are read too: '5'"),
    ):
        shard = read(workbook(path, change, **more), loss="squared")
        assert (dense(shard) == plain).all() and says in str(shard.notes)
    last = 1 + (SALES.region == "north").sum()
    shard = read(workbook(path, merged(f"A2:A{last}"), frame=BY_REGION), loss="squared")
    assert (dense(shard) == plain[BY_REGION.index]).all()
    assert (dense(read(FILES / "far-format.xlsx", loss="squared")) == plain[:, 2:]).all()
    by_year = [["region", "2023", None, "2024"], [None, "staff", "sales", "sales"]]
    for change, more, says in (
        (merged("B1:C1"), {"top": by_year}, "^[^\n]*header has merged cells, 'B1:C1'"),
        (lambda sheet: sheet.cell(3, 4, "=B3*2"), {}, "^[^\n]*'D3' have no saved value"),
    ):
        with pytest.raises(InputError, match=says):
            read(workbook(path, change, **more), loss="squared")


def test_messages_name_the_real_cause(tmp_path):
    SALES.assign(tags=[[1, 2]] * 60, y=1.0).to_parquet(nested := tmp_path / "t.parquet")
    with pytest.raises(InputError, match=r"'tags' is nested.*--drop 'tags'"):
        read(nested, loss="squared")
    assert "tags" not in columns_of(nested, drop=("tags",))[0]
    with pytest.raises(InputError, match=r"'t' and 'T'.*case"):
        read(save(tmp_path / "names", "t,T,y\n1,2,3\n4,5,6\n"))
    labels = save(tmp_path / "labels", "x,y\n" + "1,t\n2,T\n3,f\n" * 5)
    assert_refused(
        cli("run", "--data", labels, "--inference", cwd=tmp_path), "'T', 't' differ only"
    )


def zipped(path, name, head, block, times, others=()):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for other in others:
            archive.writestr(*other)
        with archive.open(name, "w") as member:
            member.writelines([head, *[block] * times])
    return path


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="caps the address space")
def test_small_files_that_would_fill_the_memory(tmp_path):
    rows, header = b"0,0,0,1\n" * 2**17, io.BytesIO()
    save(tmp_path / "rows.gz", gzip.compress(b"a,b,c,y\n") + gzip.compress(rows) * 10_000)
    zipped(tmp_path / "rows.zip", "t.csv", b"a,b,c,y\n", rows, 520)
    with zipfile.ZipFile(FILES / "far-format.xlsx") as book:
        others = [(name, book.read(name)) for name in book.namelist() if "sheet1" not in name]
    cell = b'<worksheet><sheetData><row><c t="inlineStr"><is><t>'
    zipped(tmp_path / "cell.xlsx", "xl/worksheets/sheet1.xml", cell, b"a" * 2**20, 130, others)
    shape = {"descr": "|i1", "fortran_order": False, "shape": (2**18, 1040)}
    np.lib.format.write_array_header_1_0(header, shape)
    zipped(tmp_path / "zeros.npz", "X.npy", header.getvalue(), bytes(2**20), 260)
    zeros = pa.table({name: np.zeros(2**20, np.int8) for name in "abcdefghijklmnopqrsy"})
    pyarrow.parquet.write_table(pa.concat_tables([zeros] * 13), tmp_path / "rows.parquet")
    word = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int32), ["a" * 10**6])
    table = pa.table({"word": word, "y": np.arange(10**5) % 2})
    pyarrow.parquet.write_table(table, tmp_path / "word.parquet", store_schema=False)
    for path in sorted(tmp_path.iterdir()):
        outcome = cli("run", "--data", path, cwd=tmp_path, preexec_fn=under_a_cap)
        assert_refused(outcome, path.name, "GB", "ulimit -v")
