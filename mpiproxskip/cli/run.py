from typing import TYPE_CHECKING, Any

import click

from ..errors import RunError
from . import flags
from .ranks import listen, on_each_node, relaunch

if TYPE_CHECKING:
    from ..parallel.group import Group

INTERRUPTED = 75  # EX_TEMPFAIL: try again


@click.command(context_settings={"allow_extra_args": True})
@flags.with_flags(flags.RANKS, flags.SIMULATE, flags.DATA, flags.PLUGINS)
@click.option("--test-data", metavar="SOURCE", help="Data to score the model on at the end.")
@flags.with_flags(flags.MODEL, flags.STATISTICS, flags.METHOD, flags.ROUTING, flags.LENGTH)
@click.option("--reference", is_flag=True, help="Also record the distance to the true optimum.")
@flags.with_flags(flags.OUTPUT)
@click.option("--resume", is_flag=True, help="Continue the run in --out, or start it.")
@click.option(
    "--checkpoint-every", type=float, metavar="SECONDS", help="Save the state this often."
)
@click.option("--max-seconds", type=float, metavar="SECONDS", help="Then checkpoint and exit 75.")
@flags.with_flags(flags.SAFETY, flags.FORMAT)
def run(**values: Any) -> int:
    """Fit one model, and write a run folder.

    By default it runs ProxSkip until the coefficients are accurate to a --tol of 1e-6.
    """
    # A shell turns --data site-*.csv into several words.
    further = click.get_current_context().args
    if further and not values["data"]:
        raise click.UsageError(
            f"Got unexpected extra argument ({further[0]}). Put --data before it."
        )
    values["data"] += tuple(further)
    request = listen(values)
    if (status := relaunch(values, request)) is not None:
        return status

    def work(group: "Group") -> tuple[Any, ...]:
        from ..report.console import Console
        from ..workflows.settings import Settings
        from ..workflows.training import OutputOptions, train

        settings, console = Settings.from_options(values), Console(group.is_root, values["quiet"])
        return *train(group, settings, OutputOptions.pick(values), request, console), console

    summary, folder, console = on_each_node(values, request, work)
    if summary["status"] == "diverged":
        raise RunError(summary["message"])
    if "rounds" in summary:
        console.conclude(summary, folder)
    if summary["status"] == "interrupted":
        console.warn(f"interrupted{summary.get('when', '')}. {request.remedy}")
        return INTERRUPTED
    if summary["status"] in ("max_iterations", "stalled") and summary["parameters"]["tol"]:
        console.warn(summary["message"])
    return 0
