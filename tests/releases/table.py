"""Calls and commands as users write them, in the public interface alone.

Run on three ranks, it writes every answer to the file that it is given. An answer's ``exact``
part must never change, and its ``numbers`` may move by its ``rtol``.
"""

import contextlib
import io
import json
import sys
from functools import partial
from importlib.metadata import entry_points
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse

import mpiproxskip

RANK = MPI.COMM_WORLD.rank
DATA = Path(__file__).parents[1] / "formats" / "1" / "people.csv"
PLAIN, SINGLE, CONVERGED = 1e-9, 1e-4, 2e-5
GOSSIP = ("proxskip", "led", "local-dsgd", "local-gt", "k-gt", "periodical-gt")
SERVED = ("compressed-scaffnew", "tamuna", "locodl")
FIXED = "--step-size 0.05 --standardize --local-steps 3 --tol 0"
RUNS = {
    "defaults": "",
    "l1": "--l1 0.01 --compress quantize:4",
    "tracking": "--algorithm k-gt",
    "unaccelerated": "--accelerate none",
    "lbfgs": "--algorithm lbfgs",
    "one-peer": "--topology one-peer",
    "cv": "--l2 cv",
    "plain": f"{FIXED} --algorithm local-gt --reference",
    "plain-allreduce": f"{FIXED} --topology allreduce",
    "plain-lossy": f"{FIXED} --link-loss 0.3 --compress quantize:4",
    "plain-server": f"{FIXED} --algorithm tamuna",
    "plain-batches": "--batch-size 2 --tol 0",
}


def minimized(start, **options):
    options = {"step_size": 0.1, "comm_prob": 0.5, "iterations": 20} | options
    found = mpiproxskip.minimize(lambda x: (RANK + 1) * (x - RANK), start, **options)
    exact = [found.status, found.rounds, found.bytes["gossip"], found.x.dtype.name, found.x.shape]
    rtol = SINGLE if found.x.dtype == np.float32 else PLAIN
    return {"exact": exact, "numbers": found.x.ravel().tolist(), "rtol": rtol}


def fitted(kind, convert, **options):
    random = np.random.default_rng(RANK)
    X = random.integers(-4, 5, (30, 4))
    y = (X[:, 0] + RANK + random.normal(0, 3, 30) > 1).astype(int)
    model = getattr(mpiproxskip, kind)(**options).fit(convert(X), y)
    numbers = np.append(model.coef_, model.intercept_).tolist()
    rtol = PLAIN if "step_size" in options else CONVERGED
    return {"exact": [model.result_.status, model.coef_.shape], "numbers": numbers, "rtol": rtol}


def trained(kind, dtype, **options):
    import torch

    from mpiproxskip.torch import Decentralized

    torch.manual_seed(RANK)
    model, rows = torch.nn.Linear(3, 1).to(getattr(torch, dtype)), torch.randn(8, 3)
    optimizer = getattr(torch.optim, kind)(model.parameters(), lr=0.05)
    optimizer = Decentralized(model, optimizer, 0.5, **options)
    # The correction takes another path under Adam than in c2f7649, so there only its end is kept.
    to_the_end = kind == "Adam" and "algorithm" not in options
    for _ in range(400 if to_the_end else 20):
        optimizer.zero_grad()
        (model(rows.to(model.weight)) - RANK).square().mean().backward()
        optimizer.step()
    with optimizer.averaged():
        numbers = model.weight.ravel().tolist()
    exact = [optimizer.rounds] + [optimizer.bytes["gossip"]] * (not to_the_end)
    return {"exact": exact, "numbers": numbers, "rtol": 1e-3 if to_the_end else SINGLE}


def command(line):
    (script,) = entry_points(group="console_scripts", name="mpiproxskip")
    sys.argv[1:], printed = line.split(), io.StringIO()
    try:
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            script.load()()
    except SystemExit as end:
        MPI.COMM_WORLD.Barrier()
        if end.code:
            raise RuntimeError(printed.getvalue()) from None


def ran(name, out=None, iterations=None):
    plain, out = name.startswith("plain"), Path(out or name)
    limit = iterations or (200 if plain else 10_000)
    command(f"run --data {DATA} {RUNS[name]} --iterations {limit} --out {out} --resume")
    about, model = json.loads((out / "summary.json").read_text()), np.load(out / "model.npz")
    exact = [about["status"], *[about["rounds"], about["bytes"]["gossip"]] * plain]
    numbers = np.append(model["coef"], model["intercept"]).tolist()
    # Batches have an automatic step, which follows how the change of variables was rounded.
    rtol = 1e-3 if name == "plain-batches" else PLAIN if plain else CONVERGED
    return {"exact": exact, "numbers": numbers, "rtol": rtol}


def compared(out="compared"):
    command(f"compare --data {DATA} --algorithm proxskip,k-gt --seeds 1 --out {out}")
    rows = Path(out, "comparison.csv").read_text().splitlines()[1:]
    return {"exact": [row.split(",")[:5] for row in rows], "numbers": [], "rtol": 0}


def predicted():
    command(f"predict defaults --data {DATA} --probabilities --out predicted.csv")
    rows = [line.split(",") for line in Path("predicted.csv").read_text().splitlines()]
    numbers = [float(row[1]) for row in rows[1:]]
    return {"exact": [row[0] for row in rows], "numbers": numbers, "rtol": 10 * CONVERGED}


def planned():
    command(f"plan --nodes 6 --data {DATA} --no-intercept --out planned")
    problem = json.loads(Path("planned", "plan.json").read_text())["problem"]
    return {"exact": sorted(problem), "numbers": [*problem.values()], "rtol": 1e-6}


def calls():
    starts = {kind: np.zeros((2, 2), kind) for kind in ("f2", "f4", "f8", "i4", "?")}
    starts |= {"list": [0, 0.5], "scalar": 0.5, "strided": np.zeros((3, 4), "f4").T[::2]}
    for (kind, start), compress in product(starts.items(), ("none", "float32", "quantize:4")):
        yield f"minimize {kind} {compress}", partial(minimized, start, compress=compress)
    variants = [{"algorithm": name} for name in (*GOSSIP[1:], *SERVED)]
    variants += [{"topology": name} for name in ("star", "allreduce", "one-peer")]
    variants += [
        {"topology": "one-peer", "compress": "quantize:8"},
        {"algorithm": "led", "compress": "quantize:3", "comm_prob": None, "local_steps": 4},
        {"chi": 2, "comm_prob": 1, "seed": np.int8(3), "iterations": np.int64(9)},
        {"chi": np.float32(2), "comm_prob": np.float32(0.25), "step_size": np.float32(0.125)},
        {"tol": 1e-4, "iterations": 1000, "record_every": 7, "objective": np.sum},
    ]
    for kind, options in product(("f4", "f8"), variants):
        name = " ".join(f"{key}={getattr(v, '__name__', v)}" for key, v in options.items())
        yield f"minimize {kind} {name}", partial(minimized, starts[kind], **options)
    inputs = {"int": np.asarray, "f4": np.float32, "sparse": sparse.csc_matrix}
    inputs["fortran"] = partial(np.asfortranarray, dtype=float)
    variants = [{"l1": 0.05}, {"compress": "quantize:4"}, {"algorithm": "lbfgs"}]
    variants += [{"l2": 1, "standardize": True}, {"batch_size": 4, "variance_reduction": True}]
    variants += [{"step_size": 0.01, "comm_prob": 0.5, "max_iter": 50, "tol": 0}]
    for kind in ("ProxSkipClassifier", "ProxSkipRegressor"):
        for name, convert in inputs.items():
            yield f"{kind} {name}", partial(fitted, kind, convert)
        for options in variants:
            yield f"{kind} {options}", partial(fitted, kind, np.float32, **options)
    yield from ((f"run {name}", partial(ran, name)) for name in RUNS)
    yield from {"compare": compared, "predict": predicted, "plan": planned}.items()
    variants = [{}, {"compress": "quantize:4"}, {"algorithm": "local-dsgd"}]
    for kind, dtype, options in product(("SGD", "Adam"), ("float32", "float64"), variants):
        if find_spec("torch"):
            yield f"torch {kind} {dtype} {options}", partial(trained, kind, dtype, **options)


def stored(keep):
    """Write run folders to keep, cut short; or take the kept ones to their end."""
    for name in RUNS:
        if keep or Path("runs", name).exists():
            yield f"run {name}", partial(ran, name, f"runs/{name}", 13 if keep else None)
    yield "compare", partial(compared, "runs/compared")


if __name__ == "__main__":
    job, target, *skipped = sys.argv[1:]
    answers = {}
    for name, call in calls() if job == "calls" else stored(keep=job == "keep"):
        if name not in skipped:
            if RANK == 0:
                print(name, flush=True)
            with contextlib.suppress(ImportError, RuntimeError, TypeError, ValueError):
                answers[name] = call()  # a release has no answer for what came after it
    if RANK == 0:
        lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in answers.items())
        Path(target).write_text("{\n" + ",\n".join(lines) + "\n}\n")
