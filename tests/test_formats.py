"""LIBSVM text and NumPy archives."""

import bz2
import gzip
import lzma
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from mpiproxskip import InputError
from mpiproxskip.data.formats import text

from .launching import on_ranks
from .samples import dense, joined, libsvm, numbers, read, read_all, save

A, Y = numbers()
PLAIN = libsvm(A, Y)
SAME = {
    "one-based": PLAIN,
    "zero-based": libsvm(A, Y, base=0),
    **{
        f"labels {a}/{b}": libsvm(A, Y, names=(a, b))
        for a, b in ("01", "12", "24", ("bad", "good"), ("9", "10.0"))
    },
    "comments": "# made by hand, 1:2\n" + PLAIN.replace("\n", " # 9:9\n"),
    "qid": PLAIN.replace("+1 ", "+1 qid:7 "),
    "crlf": PLAIN.replace("\n", " \r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(" ", "\t"),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "empty rows": "\n" + PLAIN.replace("\n", "\n \n"),
    "unsorted": "".join(
        " ".join([t[0], *t[:0:-1]]) + "\n" for t in map(str.split, PLAIN.splitlines())
    ),
    **{module.__name__: module.compress(PLAIN.encode()) for module in (gzip, bz2, lzma)},
}


def assert_sample(features, targets):
    assert (features == A).all() and (targets == Y).all()


@pytest.mark.parametrize("kind", SAME)
def test_same_rows(tmp_path, kind):
    shard = read(save(tmp_path / "misleading.csv", SAME[kind]))
    assert_sample(dense(shard), shard.targets)


@pytest.mark.mpi
def test_same_rows_when_ranks_read_their_own_parts(tmp_path):
    paths = [save(tmp_path / f"{index}", content) for index, content in enumerate(SAME.values())]
    csr = sparse.csr_array(A)
    parts = {
        "data": csr.data,
        "indices": csr.indices,
        "indptr": csr.indptr,
        "shape": csr.shape,
        "format": b"csr",
    }
    for index, arrays in enumerate([{"X": A}, {"data": np.asfortranarray(A)}, parts]):
        for saver in (np.savez, np.savez_compressed):
            paths.append(tmp_path / f"{saver.__name__}{index}.npz")
            saver(paths[-1], y=Y, **arrays)
    for shards in zip(*on_ranks(4, read_all, [(path, {}) for path in paths]), strict=True):
        assert_sample(*joined(shards))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 3:abc", "'abc', not a finite number"),
        ("1 3:nan", "'nan', not a finite number"),
        ("1 3:1e999", "not a finite number"),
        ("1 3:", "'', not a finite number"),
        ("1 3:0,5", "'0,5'"),
        ("1 3 4:1", "'3' is not index:value"),
        ("1 -3:1", "'-3:1' is not index:value"),
        ("1 2:1:4", "'1:4'"),
        ("1 3:1 3:2", "index 3 stands twice"),
        ("3:1 4:1", "no label"),
        ("nan 3:1", "label 'nan'"),
        ("1,2 3:1", "several labels"),
        ("1 1000000000000:1", "past the limit"),
    ],
)
def test_a_bad_line_is_named_and_nothing_large_is_allocated(tmp_path, line, message):
    path = save(tmp_path / "data", f"# comment\n{PLAIN}\n{line}\n{PLAIN}")
    tracemalloc.start()
    with pytest.raises(InputError, match=f"line 33: .*{message}"):
        read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


def test_archives_are_checked(tmp_path):
    path, holed = tmp_path / "a.npz", A.copy()
    holed[4, 2] = np.nan
    for arrays, message in (
        ({"X": A.astype(object), "y": Y}, "pickles are never loaded"),
        ({"X": A, "y": Y[1:]}, "one label for each"),
        ({"rows": A}, "Name the features X"),
        ({"X": holed, "y": Y}, "row 5, column 2"),
    ):
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            read(path)
    assert (dense(read(path, missing="drop")) == np.delete(A, 4, 0)).all()
    assert dense(read(path, missing="mean"))[4, 2] == pytest.approx(np.nanmean(holed[:, 2]))


@given(
    st.lists(st.text("ab é", max_size=9), min_size=3, max_size=30),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-16"]),
    st.integers(1, 12),
    st.integers(2, 40),
)
def test_every_line_is_in_exactly_one_part(tmp_path_factory, lines, ending, encoding, parts, chunk):
    path = save(
        tmp_path_factory.mktemp("text") / "file",
        "".join(line + ending for line in lines).encode(encoding),
    )
    file = text.TextFile.at(path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "CHUNK", chunk)
        cuts = [file.size() * part // parts for part in range(parts + 1)]
        found = b"".join(
            each for part in range(parts) for each in file.chunks(*cuts[part : part + 2])
        )
    assert found.decode().split("\n")[:-1] == lines
