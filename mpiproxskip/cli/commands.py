"""The commands. Every expected failure becomes one message and an exit status."""

import sys
import time

import click

from .. import __version__
from ..errors import EXPECTED
from ..parallel import signals
from ..parallel.environment import is_first_task
from .compare import compare
from .doctor import doctor
from .plan import plan
from .plot import plot
from .predict import predict
from .run import run


@click.group(
    commands=[run, predict, compare, plot, plan, doctor],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="mpiproxskip")
def commands() -> None:
    """Decentralized training over MPI that sends as little as it can.

    Try: mpiproxskip run -n 4
    """
    if click.get_current_context().invoked_subcommand not in ("run", "compare"):  # those listen
        signals.release()


def carry_out() -> int:
    try:
        return commands.main(prog_name="mpiproxskip", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.UsageError as error:
        where = error.ctx.command_path if error.ctx else "mpiproxskip"
        return _fail(f"{error.format_message()} See {where} --help.", 2)
    except EXPECTED as error:
        return _fail(str(error), error.exit_status)
    except MemoryError:
        from ..parallel.memory import out_of_memory

        return _fail(out_of_memory(), 1)
    except click.Abort as abort:
        if isinstance(abort.__cause__, EOFError):  # which click takes for a Ctrl-D at a prompt
            raise abort.__cause__ from None
        return 130


def _fail(message: str, status: int) -> int:
    if is_first_task():
        sys.stderr.write(f"error: {message}\n")
        sys.stderr.flush()
    elif "mpi4py.MPI" not in sys.modules:
        time.sleep(2)  # launchers end the job at the first failure: let task 0 explain first
    return status
