import shutil
import subprocess
import sys

import click

from ..errors import RunError
from ..parallel import environment, launcher, runtime

SELF_TEST_SECONDS = 120


@click.command()
@click.option("-n", type=click.IntRange(1), default=2, help="Ranks for the self-test. [2]")
@click.option("--srun-plugin", is_flag=True, help="Print only the value for srun --mpi=, if any.")
def doctor(n: int, srun_plugin: bool) -> None:
    """Check that the MPI library and its launcher work together.

    Under mpiexec or srun it tests the ranks that it was started with.
    """
    if srun_plugin:
        click.echo(runtime.srun_plugin())
        return
    if environment.launch():
        click.echo(_self_test())
        return
    click.echo(f"python    {sys.executable}, on {len(launcher.usable_cores())} cores")
    click.echo(f"library   {runtime.library()}")
    command = launcher.launch_command(n)
    click.echo(f"launcher  {launcher.find_launcher()} matches the library; -n uses it")
    if not (on_path := shutil.which("mpiexec")):
        click.echo("          no mpiexec is on PATH; activate the environment to call it yourself")
    elif not launcher.matches(on_path):
        click.echo(f"warning:  {on_path}, first on PATH, does not match: use the launcher above")
    click.echo(f"slurm     use {runtime.srun_command()}")
    command += [sys.executable, "-m", "mpiproxskip", "doctor"]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL) as job:
        try:
            failed = job.wait(SELF_TEST_SECONDS) != 0
        except subprocess.TimeoutExpired:
            job.terminate()
            failed = True
    if failed:
        raise RunError(
            f"the self-test failed or hung: {' '.join(command)}. Keep one MPI library in this "
            "environment, with its own launcher."
        )


def _self_test() -> str:
    comm = runtime.world()

    from ..api import minimize

    # Rank r pulls towards r, so the optimum is the mean rank.
    result = minimize(lambda x: x - comm.rank, [0.0], step_size=0.5, comm_prob=1, iterations=50)
    if abs(result.x[0] - (comm.size - 1) / 2) > 1e-9:
        raise RunError(f"the self-test computed {result.x[0]}, which is wrong. Reinstall MPI.")
    return f"self-test passed on {comm.size} ranks, in {result.rounds} rounds"
