"""Seeded mutations of files for the parsers that we wrote: python -m tests.fuzzing FIRST COUNT"""

import random
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import networkx as nx
import numpy as np

from mpiproxskip import InputError
from mpiproxskip.network.graph_files import read_graph

from .samples import dense, libsvm, numbers, people, read, table

SMALL, RING = people(14), nx.cycle_graph(5)
ARFF = "@relation r\n@attribute 'a b' real\n@attribute c {x,'y z'}\n@attribute y {no,yes}\n@data\n"
SEEDS = {
    "libsvm": [libsvm(*numbers(8)), "# c\n+1 qid:3 1:1e-3 7:2\n-1 qid:4 0:.5 # d\n"],
    "arff": [ARFF + "1.5,x,no\n% c\n2,'y z',yes\n" * 4, ARFF + "{0 2, 2 yes}\n{1 'y z'}\n" * 4],
    "csv": [
        table(SMALL),
        "Title\n\n" + table(SMALL, delimiter=";", cell=lambda c: str(c).replace(".", ",")),
        table(SMALL, delimiter=" , ", cell=lambda c: f'"{c}"'),
        ",r,n,y\n"
        + "".join(f"{i},{'ab'[i % 2]},0{i},{i % 2}\n" for i in range(8))
        + "8,Total,28,4\n",
        "a b\n" + "".join(f"r{i} {i}.5 {i % 2}\n" for i in range(8)),
    ],
    "graph": [
        "# ring\n0 1\n1 2 0.5\n2 0\n",
        'source,target,mbit,delay_ms\n"a b",c,10,2\nc,d,5,1\nd,"a b",1,3\n',
        ",from,to\n0,a,b\n1,b,c\n2,c,a\n",
        "0.5 0.25 0.25\n0.25 0.5 0.25\n0.25 0.25 0.5\n",
        "\n".join(nx.generate_gml(RING)),
        "\n".join(nx.generate_graphml(RING)),
    ],
}
PIECES = [bytes([sign]) for sign in b"\0\t\n\r \"#%',-.:;?@[\\]{|}<>=0e\xe9\xff"]
PIECES += [
    word.encode()
    for word in (
        *("nan", "inf", "1e999", "-1", "9" * 30, "9" * 5000, "1e-400", "²", "٣", "−", "\ufeff"),
        *(
            "\u2028",
            "\x1c",
            "\x85",
            "@data",
            "Total",
            "#REF!",
            "True",
            "graph [",
            "qid:",
            '""',
            "{}",
        ),
    )
]


def mutated(draw, content):
    for _ in range(draw.choice([1, 1, 2, 3, 8])):
        at, lines = draw.randrange(len(content) + 1), content.splitlines(True) or [b""]
        start, rest, line = content[:at], content[at:], draw.randrange(len(lines))
        content = draw.choice(
            [
                start + draw.choice(PIECES) + rest,
                start + draw.choice(PIECES) + rest[draw.randrange(1, 6) :],
                start + rest[draw.randrange(1, 20) :],
                start,
                content.replace(rest[:1] or b"\n", draw.choice(PIECES)),
                b"".join(lines[:line] + lines[line + 1 :]),
                b"".join([*lines[:line], draw.choice(lines), *lines[line:]]),
            ]
        )
    return content


def outcome(seed, folder):
    """Whether the file was read; an exception is a fault."""
    draw, kind = random.Random(seed), [*SEEDS][seed % len(SEEDS)]
    path = Path(folder, "input")
    path.write_bytes(mutated(draw, draw.choice(SEEDS[kind]).encode()))
    try:
        with warnings.catch_warnings(action="error"):
            if kind == "graph":
                weights = read_graph(str(path), None).weights.toarray()
                assert np.isfinite(weights).all() and (weights == weights.T).all()
            else:
                how = {"missing": draw.choice(["refuse", "drop", "mean"])}
                shard = read(path, loss=draw.choice(["logistic"] * 3 + ["squared"]), **how)
                assert shard.features.shape[0] == len(shard.targets) == shard.total_rows
                assert shard.features.shape[1] > 10**4 or np.isfinite(dense(shard)).all()
                assert np.isfinite(shard.targets).all()
    except InputError as error:
        assert 0 < len(str(error)) < 10_000 + path.stat().st_size  # a flag spells a name whole
        return False
    return True


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    results, faults = [], {}
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                results.append(outcome(seed, scratch))
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                if faults.setdefault((place.filename, place.lineno), seed) == seed:
                    print(f"seed {seed}: {traceback.format_exc(limit=-3)[-900:]}", flush=True)
    print(
        f"{sum(results):,} read, {results.count(False):,} refused, {count - len(results):,} faults"
    )
    sys.exit(bool(faults))
