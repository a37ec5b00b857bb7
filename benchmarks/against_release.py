"""Any benchmark's times beside those of an earlier commit, taking turns. Needs the git history.

    python benchmarks/against_release.py --release c2f7649 steps.py
    python benchmarks/against_release.py cluster.py --delay-ms 25 time_to_target.py

Each side runs its own copy of the scripts. A ratio above 1 means that today's code is faster.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from helpers import common

from mpiproxskip.errors import RunError, require

ROOT = Path(__file__).resolve().parents[1]
TIMES = ("seconds", "mpiproxskip_us", "round_us", "iteration_us")
NAMES = ("case", "data", "batch", "topology", "message_bytes")


def unpack(release: str, folder: Path) -> Path:
    packed = subprocess.run(["git", "archive", release], cwd=ROOT, capture_output=True)
    require(not packed.returncode, f"git has no commit {release}. Use a full clone.")
    folder.mkdir()
    subprocess.run(["tar", "x"], input=packed.stdout, cwd=folder, check=True)
    return folder


def times_of(tree: Path, words: list[str], out: Path) -> dict[tuple[str, str], float]:
    """By the row's name and the column."""
    words = [str(tree / "benchmarks" / w) if w.endswith(".py") else w for w in words]
    command, environment = [sys.executable, *words, "--out", out], {"PYTHONPATH": str(tree)}
    if subprocess.call(command, env=os.environ | environment, cwd=tree, stdout=subprocess.DEVNULL):
        raise RunError(f"{' '.join(words)} failed. Mend what is named above.")
    rows = [row for table in sorted(out.glob("*.csv")) for row in common.read(table)[0]]
    return {
        (" ".join(str(row[name]) for name in NAMES if name in row), column): row[column]
        for row in rows
        for column in TIMES
        if column in row
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--release", default="c2f7649", help="the commit")
    parser.add_argument("--turns", type=int, default=3, help="timings to take the median of")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the results")
    parser.add_argument("words", nargs=argparse.REMAINDER, help="a script's name and its options")
    arguments = parser.parse_args()
    require(arguments.words, "name a script of this folder, such as steps.py.")
    with tempfile.TemporaryDirectory() as folder:
        trees = unpack(arguments.release, Path(folder, "release")), ROOT
        outs = [Path(folder, name) for name in ("then", "now")]
        turns = [
            [times_of(tree, arguments.words, out) for tree, out in zip(trees, outs, strict=True)]
            for _ in range(arguments.turns)
        ]
        where = common.read(next(outs[1].glob("*.csv")))[1]
    rows = []
    for key in [key for key in turns[0][1] if key in turns[0][0]]:
        ratios = [then[key] / now[key] for then, now in turns]
        rows.append({"row": key[0], "column": key[1]})
        rows[-1] |= {"then": median(then[key] for then, _ in turns)}
        rows[-1] |= {"now": median(now[key] for _, now in turns)}
        rows[-1] |= {"ratio": median(ratios), "lowest": min(ratios), "highest": max(ratios)}
    require(rows, "that script has no times that both commits report.")
    common.save(arguments.out / "against-release", rows, where)


if __name__ == "__main__":
    with common.reporting():
        main()
