"""Partitions of one file, and one file per node."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpiproxskip.data import dealing
from mpiproxskip.data.partition import shuffled

from .launching import assert_refused, commands, on_ranks
from .samples import HEADER, dense, encoded, joined, libsvm, numbers, people, read_all, save, table

PARTITIONS = ("iid", "contiguous", "sorted", "dirichlet:0.05")


@given(st.integers(1, 3000), st.integers(0, 10))
def test_shuffling_is_a_permutation(total, seed):
    assert (np.sort(shuffled(np.arange(total), total, seed)) == np.arange(total)).all()


def read_in_small_messages(group, cases):
    dealing.MESSAGE_BYTES = 200
    return read_all(group, cases)


@pytest.mark.mpi
@pytest.mark.parametrize("ranks", [2, 5])
def test_every_row_lands_on_exactly_one_rank(tmp_path, ranks):
    random, cases, truths = np.random.default_rng(ranks), [], []
    for index in range(48):
        rows, partition = random.choice([ranks, ranks + 1, 37, 400]), PARTITIONS[index % 4]
        regression = index % 3 == 0 and index % 4 != 3
        y = random.normal(size=rows).round(1) if regression else random.permutation(rows) % 3
        width = random.choice([2, 40])  # dense or sparse; the first feature numbers the row
        lines = [f"{label} 1:{i + 1} {width}:{-i - 1}\n" for i, label in enumerate(y)]
        content = (
            table([[i + 1, -i - 1, label] for i, label in enumerate(y)], "aby")
            if index % 5 == 0
            else "".join(lines)
        )
        cases.append(
            (
                save(tmp_path / str(index), content),
                {
                    "partition": partition,
                    "loss": "squared" if regression else "logistic",
                    "seed": index,
                },
            )
        )
        truths.append(y)
    for (_, case), y, shards in zip(
        cases,
        truths,
        zip(*on_ranks(ranks, read_in_small_messages, cases), strict=True),
        strict=True,
    ):
        features, targets = joined(shards)
        ids = features[:, 0].astype(int) - 1
        assert (
            sorted(ids) == list(range(len(y)))
            and (targets == y[ids]).all()
            and (features.sum(axis=1) == 0).all()
        )
        own = [(dense(shard)[:, 0] - 1).tolist() for shard in shards]
        order = np.argsort(y, kind="stable") if case["partition"] == "sorted" else np.arange(len(y))
        even = [sorted(part) for part in np.array_split(order, ranks)]
        if case["partition"] in ("contiguous", "sorted"):
            assert own == even, case
        elif case["partition"] == "iid":
            assert list(map(len, own)) == list(map(len, even))
            assert len(y) < 400 or all(abs(np.mean(part) - 200) < 50 for part in own)
        else:
            counts = np.array(
                [np.bincount(shard.targets.astype(int), minlength=3) for shard in shards]
            )
            assert min(map(len, own)) > 0 and (len(y) < 400 or counts.max() > 100)


def read_sites(group, cases):
    return read_all(group, cases), group.ledger.sent


@pytest.mark.mpi
def test_sites_agree_and_keep_their_rows(tmp_path):
    A, y = numbers(404)
    A[:4, -1], A[2:4, 0], y[:2] = 0, 0, 1  # one site lacks the last feature, one the first too
    for rank, rows in enumerate((slice(2), slice(2, 4), slice(4, None))):
        save(tmp_path / f"svm-{rank}", libsvm(A[rows], y[rows], base=0))
    rows = people(202)
    rows[0][3] = rows[1][3] = "yes"
    save(tmp_path / "site-0.csv", table(rows[:2]))
    swapped = [[row[2], row[1], row[0], row[3]] for row in rows[2:100]]
    german = table(
        swapped, [" CITY", "Body_Mass", "Age", "outcome"], ";", lambda c: str(c).replace(".", ",")
    )
    save(tmp_path / "site-1.csv", german.encode("cp1252"))
    save(tmp_path / "site-2.csv", table(rows[100:]).encode("utf-16"))
    shards, sent = zip(
        *on_ranks(
            3, read_sites, [(tmp_path / "svm-{rank}", {}), (tmp_path / "site-{rank}.csv", {})]
        ),
        strict=True,
    )
    for own, (features, targets) in zip(
        zip(*shards, strict=True), [(A, y), encoded(rows)], strict=True
    ):
        assert (joined(own)[0] == features).all() and (joined(own)[1] == targets).all()
        assert len(own[0].targets) == 2 and all(len(shard.classes) == 2 for shard in own)
    assert not any(own["load"] for own in sent)


@pytest.mark.mpi
def test_sites_that_do_not_fit_are_named(tmp_path):
    plain, named = (
        table(),
        table([[f"p{i}", *row] for i, row in enumerate(people())], ["who", *HEADER]),
    )
    cases = {
        "lacks 'city'": [
            plain,
            table([[*row[:2], row[3]] for row in people()], ["age", "body mass", "outcome"]),
        ],
        "Name the --label": [plain, table([row[::-1] for row in people()], HEADER[::-1])],
        "1.csv has no rows": [plain, table([])],
        "1.csv does not exist": [plain],
        "2.csv exists": [plain] * 3,
        "in one format": [plain, libsvm(*numbers())],
        "1.csv, line 42": [plain, plain + "x,1,Oslo,no\n"],
        "'who' looks like an id": [named, named],
    }
    for index, contents in enumerate(cases.values()):
        for rank, content in enumerate(contents):
            save(tmp_path / f"{index}-{rank}.csv", content)
    runs = [
        ["run", "--data", tmp_path / f"{index}-{{rank}}.csv", "--out", tmp_path / "out"]
        for index in range(len(cases))
    ]
    for message, outcome in zip(cases, commands(2, *runs), strict=True):
        assert_refused(outcome, message)
