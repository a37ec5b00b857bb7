import textwrap
from pathlib import Path
from typing import Any

import click

from ..errors import require
from ..options import check_number
from ..parallel.environment import is_first_task
from . import flags

GIVEN = ("smoothness", "strong_convexity", "heterogeneity", "parameters")


@click.command()
@click.option("-n", "--nodes", type=click.IntRange(1), help="How many. No rank is started.")
@flags.with_flags(flags.only(flags.METHOD, "--topology", "--comm-prob", "--local-steps", "--chi"))
@flags.with_flags(
    flags.only(flags.METHOD, "--noise-variance"), flags.only(flags.ROUTING, "--ranks-per-host")
)
@click.option("--smoothness", type=float, metavar="L", help="Without --data. [1]")
@click.option("--strong-convexity", type=float, metavar="MU", help="Without --data. [0.01]")
@click.option("--heterogeneity", type=float, metavar="VAR", help="Of the first gradients. [1]")
@click.option("--parameters", type=int, metavar="N", help="Of the model, without --data. [100]")
@click.option("--accuracy", type=float, default=1e-6, help="The theorems' epsilon. [1e-6]")
@click.option("--iterations", type=click.IntRange(1), help="The theorems' T. [1000000]")
@click.option("--out", type=flags.FOLDER, help="For plan.json and the picture. [under runs/]")
@flags.with_flags(flags.only(flags.LENGTH, "--seed"), flags.DATA, flags.MODEL, flags.FORMAT)
def plan(nodes: int | None, accuracy: float, out: Path | None, **values: Any) -> None:
    """Show a graph's spectrum, suggested parameters and the paper's bounds. Needs no MPI.

    The problem's constants are measured on --data, or else given.
    """
    if not is_first_task():
        return

    from .. import files
    from ..report import figures
    from ..report.folder import fresh_name
    from ..report.graph_picture import graph_figure
    from ..report.tables import without_nan
    from ..workflows.planning import Constants, make_plan, measure_constants, survey_graph
    from ..workflows.settings import Settings

    check_number("accuracy", accuracy, positive=True, most=0.5)
    require(
        not values["data"] or all(values[name] is None for name in GIVEN),
        "with --data the problem's constants are measured. Give either, not both.",
    )
    settings = Settings.from_options(values)
    layout, graph = survey_graph(settings.wiring, nodes, settings.data.seed)
    constants = (
        measure_constants(settings, layout.nodes) if values["data"] else Constants.pick(values)
    )
    content = make_plan(layout, constants, settings, accuracy)
    out = out or fresh_name("plan", settings.topology)
    figures.save(graph_figure(layout, graph), out / "graph")
    with files.writing(out):
        files.write_json(out / "plan.json", without_nan(content))
    source = (
        f"measured on {values['data']}" if values["data"] else "as given or assumed; see --data"
    )
    click.echo(_as_text(content, source))
    click.echo(f"\nsaved {out}/plan.json, graph.png and graph.pdf")


def _as_text(plan: dict[str, Any], source: str) -> str:
    from ..report.tables import aligned, in_bytes

    network, problem, accuracy = plan["network"], plan["problem"], plan["accuracy"]
    practical, guaranteed = plan["practical"], plan["guaranteed"]
    ratio = practical["step_size"] / guaranteed["step_size"]
    steps = [
        ["step size", *(f"{side['step_size']:.3g}" for side in (practical, guaranteed))],
        ["chi", *(f"{side['chi']:.3g}" for side in (practical, guaranteed))],
        ["p", *[f"{practical['comm_prob']:.3g}"] * 2],
    ]
    why = (
        f"The guaranteed step, p * gap / (320 * chi * L), is {ratio:,.0f} times shorter than 1/L. "
        "Theorem 1 needs that to prove that noise falls as 1/n, for the worst shards and even "
        "without convexity, and its constants are not tight. Lemma 1 covers 1/L on strongly convex "
        "problems, but shows no gain from more nodes. `run` takes 1/L, after a change of variables "
        "that these figures leave out."
    )
    if lemma := practical.get("lemma1"):
        expected = (
            f"Lemma 1 at step 1/L and chi 1: the squared error falls by {accuracy:g} in "
            f"{lemma['iterations']:,} iterations, {lemma['rounds']:,.0f} rounds and "
            f"{in_bytes(lemma['bytes'])} of gossip, down to a noise floor of "
            f"{lemma['noise_floor']:.3g}."
        )
    else:
        expected = (
            "No mu is guaranteed (an intercept is not penalised; see --no-intercept), so Lemma 1 "
            "gives no count, and p is where `run` starts before it meets the curvature."
        )
    bounds = [
        [
            name,
            *(f"{case[key]:.3g}" for key in ("step_size", "bound", "rounds")),
            in_bytes(case["bytes"]),
        ]
        for name, case in guaranteed["cases"].items()
    ]
    orders = [
        [
            method,
            *(f"{o[method]:.3g}" if o[method] else "no result" for o in plan["orders"].values()),
        ]
        for method in plan["orders"]["non-convex"]
    ]
    sections = [
        f"network  {network['topology']}: {network['nodes']:,} nodes, {network['edges']:,} edges, "
        f"spectral gap {network['spectral_gap']:.5g}, smallest eigenvalue "
        f"{network['smallest_eigenvalue']:.4g}\n"
        f"problem  L {problem['smoothness']:.4g}, mu {problem['strong_convexity']:.3g}, noise "
        f"{problem['noise']:.3g}, heterogeneity {problem['heterogeneity']:.3g} ({source})\n"
        f"a round  {plan['bytes_per_round']:,} bytes, for {problem['parameters']:,} parameters"
        + "".join(f"\nhint     {line}" for line in plan["hints"]),
        aligned(["", "practical", "guaranteed"], steps),
        textwrap.fill(why, 96),
        textwrap.fill(expected, 96),
        f"Theorem 1 after {guaranteed['iterations']:,} iterations at Corollary 1's step; "
        f"Corollary 2 for {accuracy:g}:\n"
        + aligned(["case", "step size", "bound", "rounds", "bytes"], bounds),
        "Table II, rounds as orders only (hidden constants set to 1, so not counts):\n"
        + aligned(["method", *plan["orders"]], orders),
    ]
    return "\n\n".join(sections)
