"""However a process is started, it finds its ranks or says why not."""

import os
import sys
from types import SimpleNamespace

import pytest

from mpiproxskip.parallel import environment, launcher, runtime

from .launching import PROGRAM, ROOT, assert_refused, cli, execute, succeed, summary
from .samples import save

STEP = {"SLURM_PROCID": 0, "SLURM_STEP_NUM_TASKS": 3, "SLURM_NTASKS": 3, "SLURM_STEP_ID": 0}
SHELL = STEP | {"SLURM_PTY_PORT": 4000, "PMIX_RANK": 0, "PMI_RANK": 0, "PMI_SIZE": 3}
TINY = "from mpiproxskip import minimize; "
TINY += "print(minimize(lambda x: x - 2, [1.0], step_size=1, comm_prob=1, iterations=1).x)"


@pytest.mark.parametrize(
    ("variables", "task_and_tasks"),
    [
        ({"PMI_PORT": "host:1", "PMI_ID": 2}, (2, None)),
        (STEP | {"SLURM_STEP_NUM_TASKS": 1, "PMI_PORT": "host:1", "PMI_ID": 2}, (2, None)),
        ({"PMI_ID": 1, "MV2_COMM_WORLD_RANK": 1, "MV2_COMM_WORLD_SIZE": 4}, (1, 4)),
        ({"MPIRUN_RANK": 3, "MPIRUN_NPROCS": 4}, (3, 4)),
        ({"PALS_RANKID": 5}, (5, None)),
        ({"SLURM_NTASKS": 3, "SLURM_PROCID": 0}, None),
        (STEP, (0, 3)),
        (SHELL, None),
        (SHELL | {"SLURM_PROCID": 1}, (1, 3)),
        (SHELL | {"SLURM_TASK_PID": os.getpid()}, (0, 3)),
        (SHELL | {"OMPI_COMM_WORLD_RANK": 1, "OMPI_COMM_WORLD_SIZE": 2}, (1, 2)),
        (SHELL | {"MPI_LOCALNRANKS": 2, "PMI_RANK": 1, "PMI_SIZE": 2}, (1, 2)),
    ],
)
def test_what_the_environment_says(monkeypatch, variables, task_and_tasks):
    monkeypatch.setattr(os, "environ", {name: str(value) for name, value in variables.items()})
    started = environment.launch()
    assert (started and started[1:]) == task_and_tasks


@pytest.mark.mpi
def test_a_launcher_that_gives_no_count(tmp_path):
    if launcher.is_open_mpi():  # which cannot join them
        port = {"PMI_PORT": "localhost:1", "PMI_ID": 0, "MPI_LOCALNRANKS": 3}
        assert_refused(cli("run", env=port, cwd=tmp_path), "several tasks", "world of one rank")
        assert not any(tmp_path.iterdir())
        return
    run = [launcher.find_launcher(), "-pmi-port", "-n", 3, *PROGRAM, "run", "--out", tmp_path]
    assert succeed(execute([*run, "-n", 3])).out.count("saved") == 1
    assert summary(tmp_path)["network"]["nodes"] == 3
    assert_refused(execute([*run, "-n", 2]), "already has 3 ranks")


def test_a_batch_script_without_srun_is_told(tmp_path):
    batch = {"env": {"SLURM_NTASKS": 4, "SLURM_PROCID": 0}, "cwd": tmp_path}
    for outcome in (cli("run", **batch), execute([sys.executable, "-c", TINY], **batch)):
        assert succeed(outcome).err.count("has 4 tasks") == 1 and "with srun" in outcome.err
    assert not succeed(cli("run", "-n", 1, **batch)).err


def test_crays_library_gets_the_sites_default_plugin(monkeypatch, tmp_path):
    version = "MPI VERSION    : CRAY MPICH version 8.1.25.17 (ANL base 3.4a2)"
    library = SimpleNamespace(Get_library_version=lambda: version)
    monkeypatch.setattr(runtime, "mpi", lambda start: library)
    assert runtime.srun_plugin() == "" and "--mpi=" not in runtime.srun_command()
    (tmp_path / "bin").mkdir()
    for name, text in {"mpiproxskip": "echo", "srun": 'echo "$@"; exit 3'}.items():
        save(tmp_path / "bin" / name, f"#!/bin/sh\n{text}\n").chmod(0o755)
    script = ["bash", "-c", f"source {ROOT}/slurm/site.sh; ranks program"]
    assert execute(script, env={"VENV": tmp_path}, cwd=tmp_path)[:2] == (
        3,
        "--kill-on-bad-exit=1 program\n",
    )


@pytest.mark.mpi
@pytest.mark.slow
def test_workers_under_a_launcher_are_refused():
    code = """
import joblib, numpy as np
from sklearn.model_selection import cross_val_score
from mpiproxskip import InputError, ProxSkipRegressor
X = np.arange(24.0).reshape(12, 2) ** 2
for backend in ("loky", "threading", "multiprocessing"):
    with joblib.parallel_config(backend):
        try:
            cross_val_score(ProxSkipRegressor(), X, X[:, 0], cv=2, n_jobs=2, error_score="raise")
        except InputError as error:
            print(error)
    cross_val_score(ProxSkipRegressor(), X, X[:, 0], cv=2, error_score="raise")
"""
    assert succeed(execute([sys.executable, "-c", code], 2, 120)).out.count("n_jobs=1") == 6


def test_a_damaged_cache_is_compiled_again_even_with_numba_disabled(tmp_path):
    env = {"NUMBA_CACHE_DIR": tmp_path, "NUMBA_DISABLE_JIT": 1, "NUMBA_DEBUG_CACHE": 1}

    def compiled():
        out = succeed(execute([sys.executable, "-c", TINY], env=env)).out
        assert "[2.]" in out
        return out.count("data saved")

    assert compiled() == 3
    first, second, _ = sorted(tmp_path.rglob("*.nbi"))
    first.write_bytes(b"")
    second.write_bytes(bytes(100))
    max(tmp_path.rglob("*.nbc")).write_bytes(b"\x80\x04")
    assert (compiled(), compiled()) == (3, 0)


@pytest.mark.slow
def test_the_steps_compile_with_numba_disabled(tmp_path):
    env = {"NUMBA_CACHE_DIR": tmp_path, "NUMBA_DISABLE_JIT": 1}
    assert "converged" in succeed(cli("run", "--compress", "quantize:4", env=env, cwd=tmp_path)).out


def test_without_a_home_no_folder_is_named_after_it(tmp_path):
    homeless = """
import os, pwd, sys
for name in ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "MPIPROXSKIP_DATA"):
    os.environ.pop(name, None)
pwd.getpwuid = lambda user: {}[user]
from mpiproxskip.cli.main import dispatch
for name in ("absent", "~/absent.csv"):
    sys.argv[1:] = ["run", "--data", name]
    assert dispatch() == 2
"""
    (tmp_path / "here").mkdir()
    command = [sys.executable, "-c", homeless + TINY]
    outcome = succeed(execute(command, env={"TMPDIR": tmp_path}, cwd=tmp_path / "here"))
    assert outcome.err.count("does not exist") == 2 and not any((tmp_path / "here").iterdir())


@pytest.mark.parametrize(
    ("chosen", "threads"),
    [(None, 1), ("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2), ("OMP_NUM_THREADS", 2)],
)
@pytest.mark.parametrize("before", ["runtime.preset_one_thread()", "import numpy"])
@pytest.mark.slow
def test_every_blas_gets_one_thread_unless_its_user_chose(monkeypatch, before, chosen, threads):
    for name in runtime.THREAD_VARIABLES.values():
        monkeypatch.delenv(name, raising=False)
    code = f"""
from mpiproxskip.parallel import runtime
{before}
with runtime.one_thread(2):
    import scipy.linalg, threadpoolctl
    pools = threadpoolctl.threadpool_info()
print(*(pool["num_threads"] for pool in pools if pool["internal_api"] == "openblas"))
"""
    found = succeed(execute([sys.executable, "-c", code], env={chosen: 2} if chosen else {})).out
    if not found.split():
        pytest.skip("NumPy does not use OpenBLAS here")
    assert set(map(int, found.split())) == {min(threads, len(launcher.usable_cores()))}
