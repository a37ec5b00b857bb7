"""Programs and run folders of each release give that release's answers."""

import json
import shutil
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from .launching import ROOT, execute, succeed

pytestmark = [pytest.mark.mpi, pytest.mark.slow]

KEPT = ROOT / "tests" / "releases"
RELEASES = ("ad29dc3", "c2f7649")


def answers_of(job, folder):
    succeed(execute([sys.executable, KEPT / "table.py", job, "answers.json"], 3, cwd=folder))
    return json.loads((folder / "answers.json").read_text())


def assert_same(found, release, names=None):
    recorded = json.loads((KEPT / release / "answers.json").read_text())
    for name in names or recorded:
        if find_spec("torch") or not name.startswith("torch"):
            assert name in found, f"{name} worked in {release}"
            wanted, numbers = recorded[name], np.array(found[name]["numbers"])
            assert found[name]["exact"] == wanted["exact"], name
            allowed = wanted["rtol"] * np.linalg.norm(wanted["numbers"])
            assert np.linalg.norm(numbers - wanted["numbers"]) <= allowed, name


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return answers_of("calls", tmp_path_factory.mktemp("calls"))


@pytest.mark.parametrize("release", RELEASES)
def test_calls_and_commands(today, release):
    assert_same(today, release)


@pytest.mark.parametrize("release", RELEASES)
def test_run_folders_go_on_to_the_same_end(tmp_path, release):
    runs = shutil.copytree(KEPT / release / "runs", tmp_path / "runs")
    names = [f"run {path.name}" for path in runs.iterdir() if (path / "checkpoint").exists()]
    assert len(names) >= 6
    assert_same(answers_of("resume", tmp_path), release, [*names, "compare"])
