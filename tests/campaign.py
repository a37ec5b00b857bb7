"""Jobs that are killed, signalled, stopped and damaged at random moments, and started again.

python -m tests.campaign RUNS [SEED]
"""

import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from mpiproxskip.errors import InputError
from mpiproxskip.solver.checkpoint import Shelf

from .jobs import outcome_of, ranks_of, saved_iteration
from .launching import PROGRAM, cli, finish, start, succeed, summary
from .samples import libsvm, numbers, save

SIGNALS = [signal.SIGKILL] * 4 + [signal.SIGTERM, signal.SIGUSR1, signal.SIGINT, signal.SIGSTOP]
CASES = [[], ["--compress", "quantize:4"], ["--topology", "hosts:ring"], ["--link-loss", 0.2]]


def whole_checkpoints(folder):
    """Their iterations."""
    shelf, found = Shelf(folder), []
    for name in shelf.present():
        with suppress(InputError):
            shelf.part(name, 0), shelf.part(name, 1)
            found.append(name.iteration)
    return found


def damage(folder, chance):
    paths = sorted(path for path in (folder / "checkpoint").rglob("[mr]*") if path.is_file())
    path, other = chance.choice(paths), chance.choice(paths)
    content, kind = bytearray(path.read_bytes()), chance.choice(["flip", "cut", "delete", "mix"])
    at = chance.randrange(len(content) or 1)
    if kind == "delete":
        path.unlink()
    elif kind == "flip" and content:
        content[at] ^= 1 << chance.randrange(8)
        path.write_bytes(content)
    else:
        path.write_bytes(other.read_bytes() if kind == "mix" else content[:at])
    return kind


def disturb(job, folder, chance):
    """During start-up and loading, or between checkpoints, or while one is being written."""
    number, target, before = (
        chance.choice(SIGNALS),
        chance.choice([0, 1, None]),
        saved_iteration(folder),
    )
    if chance.random() < 0.3:
        time.sleep(chance.uniform(0.1, 2))
    else:
        while job.poll() is None and saved_iteration(folder) == before:
            time.sleep(0.002)
        time.sleep(chance.uniform(0, 0.25))
    is_to_launcher = target is None and number not in (signal.SIGKILL, signal.SIGSTOP)
    pid = job.pid if is_to_launcher else ranks_of(job).get(target or 0)
    with suppress(ProcessLookupError):
        if pid and job.poll() is None:
            os.kill(pid, number)
            return number.name
    return "nothing"


def campaign(scratch, runs, seed=0):
    """Returns how often each fault met each ending."""
    chance, tally = random.Random(seed), Counter()
    data, folder, case = save(scratch / "data", libsvm(*numbers(200))), scratch / "out", None
    for _ in range(runs):
        if case is None:
            case = chance.randrange(len(CASES))
            shutil.rmtree(folder, ignore_errors=True)
        words = ["run", "-n", 2, "--data", data, "--batch-size", 2, "--step-size", 0.01, "--tol", 0]
        words += ["--comm-prob", 0.01, "--iterations", 2_000_000, *CASES[case], "--resume"]
        if whole_checkpoints(folder) and chance.random() < 0.4:
            tally["damage", damage(folder, chance)] += 1
        was_damaged, whole = Shelf(folder).present(), whole_checkpoints(folder)
        job = start(
            [*PROGRAM, *words, "--checkpoint-every", 0.03, "--stall-seconds", 2, "--out", folder]
        )
        fault, outcome = disturb(job, folder, chance), finish(job, 90)
        tally[fault, outcome.status] += 1
        assert "Traceback" not in outcome.err, outcome
        assert max(whole_checkpoints(folder), default=0) >= max(whole, default=0), outcome
        assert "resuming at" not in outcome.out or f"at iteration {max(whole):,}\n" in outcome.out
        if outcome.status == 0:
            if not (undisturbed := scratch / str(case)).exists():
                succeed(cli(*words, "--out", undisturbed))
            assert outcome_of(folder) == outcome_of(undisturbed), outcome
            case = None
        elif outcome.status == 75:
            assert fault in ("SIGTERM", "SIGUSR1", "SIGINT") and "interrupted" in outcome.err, (
                outcome
            )
            assert (
                "before the first step" in outcome.err or summary(folder)["status"] == "interrupted"
            )
        else:
            said = "silent" if fault == "SIGSTOP" else "was killed"
            if outcome.status == 2:
                assert was_damaged and not whole, outcome
                said, case = "no checkpoint is whole", None
            assert outcome.err.count("error:") == 1 and said in outcome.err, (fault, outcome)
    return tally


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for pair, count in sorted(campaign(Path(name), *map(int, sys.argv[1:])).items(), key=str):
            print(count, *pair)
