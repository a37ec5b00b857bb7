"""Command lines on real ranks, with each rank's MPI calls as the library itself saw them."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest

from mpiproxskip.parallel import runtime

from .launching import Outcome, on_ranks

COMMUNICATORS = ("Comm_dup", "Comm_split", "Comm_split_type", "Dist_graph_create_adjacent")
BETWEEN_NEIGHBOURS = ("Start", "Neighbor_allgather", "Neighbor_allgather_init")


class Call(NamedTuple):
    name: str
    nbytes: int
    peer: int

    @property
    def is_collective(self):
        return self.peer < 0 and self.name not in (*COMMUNICATORS, *BETWEEN_NEIGHBOURS)


class Profile(NamedTuple):
    outcome: Outcome
    calls: list  # for each rank
    dealt: list  # for each rank: how many of its calls it had made when it had its rows


def profiled(ranks, *argument_lists):
    library = next(Path(sys.prefix, "lib").glob("libopen-pal.so*"), None)
    if not library:
        pytest.skip("the profiler is for Open MPI's wheel")
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        source, built = Path(__file__).with_name("profiler.c"), Path(folder, "profiler.so")
        link = [next(library.parent.glob("libmpi.so*")), f"-Wl,-rpath,{library.parent}"]
        try:
            subprocess.run(["cc", "-shared", "-fPIC", source, *link, "-o", built], check=True)
        except FileNotFoundError:
            pytest.skip("the profiler needs a C compiler")
        patch.setenv("LD_PRELOAD", str(built))
        patch.setenv("PROFILER_FOLDER", folder)
        by_rank = on_ranks(ranks, _run, [list(map(str, words)) for words in argument_lists])
    by_command = (list(zip(*each, strict=True)) for each in zip(*by_rank, strict=True))
    return [Profile(outcomes[0], calls, dealt) for outcomes, calls, dealt in by_command]


def _run(group, argument_lists):
    from mpiproxskip.cli.main import dispatch
    from mpiproxskip.workflows import dataset

    def load_and_mark(*arguments, load=dataset.load_shard):
        shard = load(*arguments)
        lines.extend(log)
        return shard

    dataset.load_shard, found = load_and_mark, []
    with open(Path(os.environ["PROFILER_FOLDER"], str(os.getpid()))) as log:
        for arguments in argument_lists:
            runtime.world().Barrier()
            log.read()
            sys.argv[1:], lines, out, err = arguments, [], io.StringIO(), io.StringIO()
            with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
                status = dispatch()
            fields = [line.split() for line in [*lines, *log]]
            calls = [Call(name, int(nbytes), int(peer)) for name, nbytes, peer in fields]
            found.append((Outcome(status, out.getvalue(), err.getvalue()), calls, len(lines)))
    return found
