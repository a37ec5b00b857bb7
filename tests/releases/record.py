"""Record a release's answers and run folders: python -m tests.releases.record COMMIT [SKIP...].

SKIP names the rows of the table that abort that release's job.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from ..launching import ROOT, execute, succeed

HERE = Path(__file__).parent


def record(commit, skipped):
    kept = HERE / commit
    kept.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        archive = subprocess.check_output(["git", "archive", commit, "mpiproxskip"], cwd=ROOT)
        subprocess.run(["tar", "x"], input=archive, cwd=scratch, check=True)
        for job, target in (("calls", kept / "answers.json"), ("keep", "cut.json")):
            command = [sys.executable, HERE / "table.py", job, target, *skipped]
            succeed(execute(command, 3, cwd=scratch, env={"PYTHONPATH": scratch}))
        for figure in Path(scratch, "runs").rglob("*.p[nd][gf]"):
            figure.unlink()
        shutil.copytree(Path(scratch, "runs"), kept / "runs")


if __name__ == "__main__":
    record(sys.argv[1], sys.argv[2:])
