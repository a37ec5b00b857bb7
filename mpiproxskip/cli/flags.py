"""Options that several commands share. Defaults live in the records of ``options``."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from ..options import (
    ACCELERATIONS,
    COSTS,
    CV,
    LOSSES,
    METRICS,
    MISSING,
    NODE_WEIGHTS,
    PRECONDITIONERS,
)
from .streams import as_typed

F = TypeVar("F", bound=Callable[..., Any])
Flags = dict[str, dict[str, Any]]

FOLDER = click.Path(path_type=Path)


def _value(kind: Any, metavar: str | None, text: str, **more: Any) -> dict[str, Any]:
    return {"type": kind, "metavar": metavar, "help": text, **more}


def _one_of(choices: tuple[str, ...], text: str) -> dict[str, Any]:
    return {"type": click.Choice(choices), "help": text}


def _switch(text: str) -> dict[str, Any]:
    return {"is_flag": True, "help": text}


def _number_or_cv(text: str) -> float | str:
    try:
        return CV if text == CV else float(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a number nor {CV}.") from None


def _count_or_auto(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise ValueError(f"{text!r} is neither a whole number nor auto.") from None


def _inches(text: str) -> tuple[float, float]:
    found = re.fullmatch(r"(\d+\.?\d*)x(\d+\.?\d*)", str(text))
    if not found or not all(1 <= float(each) <= 100 for each in found.groups()):
        raise ValueError(f"{text!r} is not a width and height of 1 to 100 inches, as in 6.5x3.")
    return float(found[1]), float(found[2])


def assignments(context: click.Context, option: click.Parameter, given: Any) -> dict[str, str]:
    pairs = [entry.partition("=") for entry in given]
    for name, equals, _ in pairs:
        if not equals:
            raise click.BadParameter(f"{name!r} has no value. Write NAME=VALUE.")
    return {name.strip().replace("-", "_"): value.strip() for name, _, value in pairs}


RANKS: Flags = {"-n": _value(click.IntRange(1), "N", "Start N ranks here, on however few cores.")}
SIMULATE: Flags = {
    "--simulate": _value(click.IntRange(1), "N", "In place of -n: N nodes in this one process.")
}

DATA: Flags = {
    "--data": _value(
        str,
        "SOURCE",
        "A file (CSV, LIBSVM, Parquet, .xlsx, ARFF, .npz), a folder or a glob; repeatable. Or a "
        "path with {rank}; breast-cancer (default), digits or diabetes; or a LIBSVM set such as "
        "ijcnn1.",
        multiple=True,
    ),
    "--label": _value(as_typed, "COLUMN", "A table's label, by name or number from 0. [the last]"),
    "--weights": _value(as_typed, "COLUMN", "How many rows each row stands for. [1]"),
    "--exposure": _value(
        as_typed, "COLUMN", "The time or size behind each count, for poisson. [1]"
    ),
    "--drop": _value(as_typed, "COLUMN,...", "Leave columns out.", multiple=True),
    "--categorical": _value(as_typed, "COLUMN,...", "Treat columns as words.", multiple=True),
    "--partition": _value(str, "HOW", "iid (default), contiguous, sorted or dirichlet:0.1."),
}

PLUGINS: Flags = {
    "--plugin": _value(
        FOLDER,
        "FILE.py",
        "Methods, compressors or problems of your own; repeatable.",
        multiple=True,
    ),
    "--problem": _value(str, "NAME", "In place of --data: least-squares, or a plug-in's."),
}

FORMAT: Flags = {
    "--missing": _one_of(MISSING, "What to do about missing values. [refuse]"),
    "--na-value": _value(
        as_typed, "TEXT", "A further marker of missing values; repeatable.", multiple=True
    ),
    "--sheet": _value(as_typed, "NAME", "A workbook's sheet. [the first table]"),
    "--header/--no-header": {"default": None, "help": "Whether a table has a header. [detected]"},
    "--delimiter": _value(str, "CHAR", "A table's separator, or 'tab'. [detected]"),
    "--decimal": _value(str, "MARK", "'.' or ','; the other may then group digits. [detected]"),
    "--encoding": _value(str, "NAME", "Such as utf-8 or cp1250. [detected]"),
    "--index-base": _value(int, "0|1", "A LIBSVM file's first feature index. [detected]"),
}

MODEL: Flags = {
    "--loss": _one_of(LOSSES, "Logistic is softmax for 3 or more classes. [logistic]"),
    "--l2": _value(_number_or_cv, "WEIGHT", "Adds l2/2 * |w|^2; cv cross-validates it. [1/rows]"),
    "--l1": _value(float, "WEIGHT", "Adds l1 * sum |w_j|. [0]"),
    "--nonconvex": _value(float, "WEIGHT", "Adds WEIGHT * sum w_j^2/(1 + w_j^2). [0]"),
    "--no-intercept": _switch("Fit no intercept."),
    "--standardize": _switch("Fit as if each feature had unit variance."),
    "--class-weight": _one_of(("balanced",), "Give each class the same total weight."),
    "--node-weights": _one_of(NODE_WEIGHTS, "Weigh nodes by their rows, or equally. [rows]"),
}

STATISTICS: Flags = {
    "--inference": _switch("Fit with no penalty, and add standard errors."),
    "--errors": _value(
        as_typed, "KIND", "model (default), robust, cluster:COLUMN or cluster:site."
    ),
    "--reference-level": _value(
        as_typed, "COLUMN=VALUE", "Its reference category; repeatable. [the first]", multiple=True
    ),
    "--site-effects": _switch("Add a categorical column, site, with the name of each row's file."),
}

METHOD: Flags = {
    "--topology": _value(
        str,
        "GRAPH",
        "ring (default), grid, grid:2x3, torus, random:0.5, complete, star, exponential, "
        "one-peer, one-peer:cube, allreduce, or a graph file. hosts:GRAPH averages within hosts.",
    ),
    "--link-loss": _value(float, "Q", "The chance that a link is down in a round. [0]"),
    "--algorithm": _value(
        str,
        "NAME",
        "proxskip (default), local-dsgd, local-gt, k-gt, periodical-gt, led, dgd, extra, nids, "
        "choco-sgd, opapc, lbfgs; with rank 0 as a server, compressed-scaffnew, tamuna or locodl; "
        "or a plug-in's.",
    ),
    "--set": _value(
        str,
        "NAME=VALUE",
        "An option of the method, compressor or problem; repeatable.",
        multiple=True,
        callback=assignments,
    ),
    "--comm-prob": _value(float, "P", "The chance of a round after each step. [automatic]"),
    "--local-steps": _value(int, "K", "Steps per round: the same as --comm-prob 1/K."),
    "--step-size": _value(float, "ALPHA", "If given, the run is the plain method. [automatic]"),
    "--step-scale": _value(float, "FACTOR", "Multiplies the step size, automatic or not. [1]"),
    "--chi": _value(float, "CHI", "Larger mixes more gently. [automatic; 1 with --step-size]"),
    "--batch-size": _value(int, "ROWS", "Rows per step and node. [all]"),
    "--noise-variance": _value(float, "VAR", "Gaussian noise on each gradient coordinate. [0]"),
    "--variance-reduction": _switch("Let mini-batches reach the exact optimum."),
    "--precondition": _one_of(PRECONDITIONERS, "The shared change of variables. [auto]"),
    "--accelerate": _one_of(
        ACCELERATIONS, "Go beyond the paper's update; off with --step-size. [auto]"
    ),
    "--compress": _value(
        str,
        "HOW",
        "none (default), float32, quantize:BITS, top-k:0.1, rand-k:0.1, sign, or a plug-in's.",
    ),
    "--gossip-steps": _value(_count_or_auto, "T|auto", "Chebyshev exchanges in each round."),
    "--senders": _value(int, "S", "Nodes that upload each coordinate. [half the cohort]"),
    "--cohort": _value(int, "C", "Nodes in each round of tamuna. [three quarters]"),
    "--link": _value(
        str, "RATE,DELAY", "Model the time on such links, as in 100Mbit,25ms. Nothing sleeps."
    ),
}

ROUTING: Flags = {
    "--ranks-per-host": _value(int, "M", "Group the ranks into hosts by hand. [as they are]"),
    "--neighbours-only": _switch(
        "Send sums and checks along the graph's edges too, for any method."
    ),
    "--slow-node": _value(
        str, "RANK:FACTOR", "Model a node that computes so much longer; repeatable.", multiple=True
    ),
}

LENGTH: Flags = {
    "--iterations": _value(int, "N", "The most gradient steps."),
    "--tol": _value(float, "TOL", "Relative accuracy to stop at; 0 runs all the iterations."),
    "--record-every": _value(int, "N", "Iterations between trace rows. [automatic]"),
    "--seed": _value(int, "N", "Of the coin, the batches, the partition and the graph. [0]"),
}

FIGURE: Flags = {
    "--metric": _one_of(METRICS, "Repeatable. [both errors, else grad_norm_sq]")
    | {"multiple": True},
    "--against": _one_of((*COSTS,), "Repeatable. [exchanges, bytes, gradients, seconds]")
    | {"multiple": True},
    "--x-scale": _one_of(("linear", "log"), "[log, if the costs differ widely]"),
    "--y-scale": _one_of(("linear", "log"), "[log]"),
    "--x-label": _value(as_typed, "TEXT", "In place of the cost's name."),
    "--y-label": _value(as_typed, "TEXT", "In place of the metric's."),
    "--title": _value(as_typed, "TEXT", "Above the figure."),
    "--legend": _value(
        as_typed, "NAME=TEXT", "Rename a case or method; repeatable.", multiple=True
    ),
    "--size": _value(_inches, "WxH", "In inches, such as 6.5x3."),
}

SAFETY: Flags = {
    "--stall-seconds": _value(float, "SECONDS", "End the job if a rank is silent so long. [600]"),
    "--restarts": _value(int, "N", "With -n: start again so often, if a rank dies. [0]"),
}

OUTPUT: Flags = {
    "--out": _value(FOLDER, "FOLDER", "Where to write. [a folder under runs/]"),
    "--overwrite": _switch("Replace results that are already there."),
    "--quiet": _switch("Print only warnings and errors."),
}


def with_flags(*groups: Flags) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for group in reversed(groups):
            for name, settings in reversed(group.items()):
                command = click.option(name, **settings)(command)
        return command

    return decorate


def only(flags: Flags, *names: str) -> Flags:
    return {name: flags[name] for name in names}
