"""How this process was started, as far as its environment tells before MPI starts."""

import os
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

# The launcher, the variables with the task's number and the count, and whether srun sets them.
# Launchers that may themselves run inside a SLURM step come before srun.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", False),
    ("MVAPICH's mpirun_rsh", "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", False),
    ("MVAPICH's mpirun_rsh", "MVP_COMM_WORLD_RANK", "MVP_COMM_WORLD_SIZE", False),
    ("MVAPICH's mpirun_rsh", "MPIRUN_RANK", "MPIRUN_NPROCS", False),
    ("a PMI launcher", "PMI_ID", None, False),  # mpiexec -pmi-port
    ("MPICH's mpiexec", "PMI_RANK", "PMI_SIZE", False),
    ("srun", "SLURM_PROCID", "SLURM_STEP_NUM_TASKS", True),
    ("a PMI launcher", "PMI_RANK", "PMI_SIZE", True),
    *(("the launcher", task, None, True) for task in ("PMIX_RANK", "PMI_RANK")),
    *(("the launcher", task, None, False) for task in ("PALS_RANKID", "ALPS_APP_PE")),
    *(("the launcher", task, None, False) for task in ("MV2_COMM_WORLD_RANK", "MPIRUN_RANK")),
)


class Launch(NamedTuple):
    launcher: str
    task: int
    tasks: int | None  # not every launcher says

    @property
    def fewest_tasks(self) -> int:
        return self.tasks or max(self.task + 1, int(os.environ.get("MPI_LOCALNRANKS", 1)))


def launch(variables: Mapping[str, str] | None = None) -> Launch | None:
    """Of this process, or of the one with those variables."""
    # SLURM_NTASKS is no evidence: a batch script has it too, and may run one process.
    found, in_shell = (os.environ, in_slurm_shell()) if variables is None else (variables, False)
    for launcher, task, tasks, from_srun in _LAUNCHERS:
        if (in_shell and from_srun) or not {task, tasks or task} <= found.keys():
            continue
        if launcher != "MPICH's mpiexec" or "MPI_LOCALNRANKS" in found:
            return Launch(launcher, int(found[task]), int(found[tasks]) if tasks else None)
    return None


def is_first_task() -> bool:
    started = launch()
    return started is None or started.task == 0


def in_slurm_shell() -> bool:
    """Whether this is a command in the shell of ``srun --pty bash``, which is no rank."""
    if "SLURM_PTY_PORT" not in os.environ or os.environ.get("SLURM_PROCID") != "0":
        return False
    # Steps started from that shell inherit the variable, but have no terminal. And only an
    # interactive shell gives each command a process group of its own.
    with suppress(KeyError, ValueError, OSError):
        task = int(os.environ["SLURM_TASK_PID"])
        has_terminal = os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
        return has_terminal and os.getpgid(task) != os.getpgrp()
    return True


def idle_tasks_warning() -> str | None:
    """For a SLURM job that has several tasks, and runs this process without them."""
    tasks = os.environ.get("SLURM_NTASKS", "")
    if launch() or not (tasks.isdigit() and int(tasks) > 1):
        return None
    return (
        f"this SLURM job has {tasks} tasks, but this is one process, and so one node. Start it "
        f"with srun{' --overlap' * in_slurm_shell()} to use them all"
    )


def in_worker() -> bool:
    """Whether this is a process or thread of a pool, such as scikit-learn's ``n_jobs`` starts."""
    processes, threads = map(sys.modules.get, ("multiprocessing", "multiprocessing.dummy"))
    in_thread = threads and isinstance(threading.current_thread(), threads.DummyProcess)
    return bool(in_thread or (processes and processes.parent_process()))
