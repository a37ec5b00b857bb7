"""Small data files, and reading them on one node."""

import numpy as np
from scipy import sparse

from mpiproxskip.data.load import load_shard
from mpiproxskip.options import DataOptions, ReadOptions
from mpiproxskip.parallel.group import Group

HEADER = ["age", "body mass", "city", "outcome"]
CITIES = ["Oslo", "São Paulo", "Zürich"]


def people(count=40):
    random = np.random.default_rng(0)
    return [
        [
            int(random.integers(20, 70)),
            round(random.uniform(50, 99), 2),
            CITIES[i % 3],
            ("no", "yes")[random.integers(2)],
        ]
        for i in range(count)
    ]


def encoded(rows):
    features = [[age, mass, *(city == each for each in CITIES)] for age, mass, city, _ in rows]
    return np.array(features, float), np.array([row[-1] == "yes" for row in rows], float)


def table(rows=None, header=HEADER, delimiter=",", cell=str):
    rows = people() if rows is None else rows
    return "".join(delimiter.join(map(cell, row)) + "\n" for row in [header] * bool(header) + rows)


def numbers(rows=30, features=6, seed=0):
    random = np.random.default_rng(seed)
    A = random.normal(size=(rows, features)).round(3) * (random.random((rows, features)) < 0.6)
    return A, (A[:, 0] + random.normal(size=rows) > 0).astype(float)


def libsvm(A, y, base=1, names=("-1", "+1")):
    pairs = [[f"{j + base}:{v}" for j, v in enumerate(row.tolist()) if v] for row in A]
    return "".join(
        " ".join([names[int(label)], *own]) + "\n" for label, own in zip(y, pairs, strict=True)
    )


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def read(path, group=None, loss="logistic", partition="contiguous", seed=0, **options):
    partition = "iid" if "{rank}" in str(path) else partition
    data = DataOptions(str(path), partition, seed)
    return load_shard(group or Group(), data, ReadOptions(**options), loss)


def dense(shard):
    return shard.features.toarray() if sparse.issparse(shard.features) else shard.features


def read_all(group, cases):
    return [read(path, group, **options) for path, options in cases]


def joined(shards):
    return np.vstack([dense(shard) for shard in shards]), np.concatenate(
        [shard.targets for shard in shards]
    )
