import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError, require
from ..parallel.signals import StopRequest
from . import flags
from .ranks import listen, on_each_node, relaunch
from .run import INTERRUPTED

if TYPE_CHECKING:
    from ..parallel.group import Group


def _assigned_lists(context: click.Context, option: click.Parameter, given: Any) -> Any:
    lists: dict[str, list[str]] = {}
    for entry in given:
        for name, words in flags.assignments(context, option, [entry]).items():
            lists.setdefault(name, []).extend(word.strip() for word in words.split(","))
    return lists


def _listed_links(context: click.Context, option: click.Parameter, given: Any) -> Any:
    from ..network.costs import links_in, spelled

    return tuple(spelled(link) for text in given for link in links_in(text))


def _as_list(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A method option that takes several values, by commas or by repetition."""
    if settings.get("is_flag"):
        return settings
    if settings.get("callback"):
        return settings | {"metavar": "NAME=VALUE,...", "callback": _assigned_lists}
    if name == "--link":
        return settings | {"metavar": "RATE,DELAY,...", "multiple": True, "callback": _listed_links}
    kind = click.types.convert_type(settings["type"])

    def split(context: click.Context, option: click.Parameter, given: tuple[Any, ...]) -> Any:
        words = [word.strip() for each in given for word in str(each).split(",")]
        return tuple(kind.convert(word, option, context) for word in words)

    metavar = f"{settings.get('metavar') or 'HOW'},..."
    return settings | {"type": str, "metavar": metavar, "multiple": True, "callback": split}


@click.command()
@click.argument("file", required=False, type=flags.FOLDER, metavar="[FILE.toml]")
@click.option("--config", type=flags.FOLDER, metavar="FILE.toml", help="The same as the argument.")
@flags.with_flags(flags.RANKS, flags.SIMULATE, flags.DATA, flags.PLUGINS, flags.MODEL)
@flags.with_flags({name: _as_list(name, settings) for name, settings in flags.METHOD.items()})
@flags.with_flags(flags.ROUTING)
@click.option("--seeds", type=int, metavar="N", help="Runs per case, from --seed on. [3]")
@click.option("--target", type=float, metavar="ERROR", help="Relative error to reach. [1e-6]")
@click.option("--tune", type=int, metavar="N", help="Try N or more step sizes, and keep the best.")
@click.option("--as-published", is_flag=True, help="Give each method a tuned step, and no more.")
@flags.with_flags(flags.LENGTH, flags.FIGURE, flags.OUTPUT, flags.SAFETY, flags.FORMAT)
def compare(file: Path | None, config: Path | None, **values: Any) -> int:
    """Compare methods, settings and seeds on one problem, in one MPI job.

    Every combination of the listed values is a case; by default, the paper's six methods, for
    at most 20,000 iterations. --algorithm all has them all. Flags override the TOML file. Repeat
    the command to finish an interrupted comparison: finished runs are kept.
    """
    values, named = _with_file(file or config, values)
    request = listen(values)
    if (status := relaunch(values, request)) is not None:
        return status
    return on_each_node(values, request, lambda group: _compare(group, values, named, request))


def _compare(
    group: "Group", values: dict[str, Any], named: list[dict[str, Any]], request: StopRequest
) -> int:
    from ..report.console import Console
    from ..workflows import comparing
    from ..workflows.cases import cases_of
    from ..workflows.claiming import claiming
    from ..workflows.dataset import subject_of

    if values["as_published"] and values["tune"] is None:
        values["tune"] = comparing.TRIALS_AS_PUBLISHED
    options = comparing.ComparisonOptions.pick(values)
    console = Console(group.is_root, values["quiet"])
    cases, skipped = cases_of(values, named, options.target)
    folder = values["out"] or comparing.usual_folder(cases, group.size, options)
    with (
        claiming(group, lambda: folder, may_be_used=True) as claim,
        comparing.networks_for(group, cases) as networks,
    ):
        subject = subject_of(group, cases[0].settings, networks[cases[0].settings.wiring][0])
        console.describe_data(subject.describe())
        for reason in dict.fromkeys(skipped.values()):
            names = ", ".join(name for name in skipped if skipped[name] == reason)
            console.entry("skipped", f"{names}: {reason.partition('. ')[0]}")
        try:
            study = comparing.Comparison(subject, options, claim, request, console)
            runs = study.carry_out(cases, networks)
        except comparing.Interrupted:
            console.warn(f"interrupted. Finished runs are in {folder}; repeat the command to go on")
            return INTERRUPTED
        console.say(group.on_root(lambda: _report(folder, runs, options.target, values)))
    return 0


def _report(folder: Path, run_folders: list[Path], target: float, values: dict[str, Any]) -> str:
    from ..report import comparison, figures
    from ..report.cost_figure import Look, cost_figure
    from ..report.curves import curves_of
    from ..report.folder import SavedRun

    runs, look = [SavedRun.open(path) for path in run_folders], Look.pick(values)
    rows, stem = comparison.rows_of(runs), folder / "comparison"
    comparison.save_tables(stem, rows, target)
    figures.save(cost_figure(curves_of(runs, look.legend), look), stem, figures.FOR_PAPERS)
    return f"\n{comparison.as_text(rows, target)}\nsaved    {stem}.csv, .tex, .png, .pdf and .svg"


def _with_file(
    path: Path | None, values: dict[str, Any]
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """The options, with the file's under the command line's; and the file's named cases."""
    shared: dict[str, Any] = {}
    cases = []
    if path:
        try:
            content = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path} as TOML: {error}. Correct it.") from None
        tables = content.pop("case", [])
        require(
            isinstance(tables, list) and all(isinstance(table, dict) for table in tables),
            f"in {path}, start each case with [[case]].",
        )
        for table in tables:
            name = {"name": str(table.pop("name"))} if "name" in table else {}
            cases.append(name | _parsed(path, table, method_only=True))
        shared = _parsed(path, content, method_only=False)
    context = click.get_current_context()
    typed = {
        n for n in values if context.get_parameter_source(n) != click.core.ParameterSource.DEFAULT
    }
    values["set"] = shared.pop("set", {}) | values["set"]
    values |= {name: value for name, value in shared.items() if name not in typed}
    for options in (values, *cases):
        if "variance_reduction" in options:
            options["variance_reduction"] = (options["variance_reduction"],)
    return values, cases


def _parsed(path: Path, table: dict[str, Any], method_only: bool) -> dict[str, Any]:
    """A TOML table's values, checked and converted as the flags of the same names would be."""
    context = click.get_current_context()
    options = {option.name: option for option in context.command.params}
    parsed = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        allowed = f"--{name.replace('_', '-')}" in flags.METHOD if method_only else name in options
        require(
            allowed and name not in ("file", "config"),
            f"{path}: {key} is not an option of {'a [[case]]' if method_only else 'compare'}. "
            "See mpiproxskip compare --help.",
        )
        option = options[name]
        if name == "set" and isinstance(value, dict):
            each = {n: v if isinstance(v, list) else [v] for n, v in value.items()}
            value = [f"{n}={one}" for n, several in each.items() for one in several]
        listed = isinstance(value, list)
        require(option.multiple or not listed, f"{path}: {key} takes one value, not a list.")
        words = [str(each) for each in (value if listed else [value])]
        if name == "plugin":  # from where the command runs, or else from beside the file
            words = [w if Path(w).exists() else str(path.parent / w) for w in words]
        parsed[name] = option.process_value(context, words if option.multiple else words[0])
    return parsed
