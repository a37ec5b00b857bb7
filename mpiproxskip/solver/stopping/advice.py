"""What to tell the user about a run's end."""

from collections.abc import Sequence
from typing import NamedTuple

from ...network.topologies import takes_turns
from ...options import MethodOptions
from ...problems.linear import LinearProblem
from ..records import Plan
from ..result import Ending

ROUNDING_HIDES = "rounding hides the optimum"


class Brief(NamedTuple):
    """What was asked of a run."""

    options: MethodOptions
    tol: float
    limit: int  # iterations
    drifts: bool  # it misses the optimum when shards differ
    has_steps: bool = True  # whose size can be chosen
    is_ours: bool = True  # a built-in method on a linear model, so that we know what would help
    has_chi: bool = False
    topology: str = ""


def explain(ending: Ending, brief: Brief, plan: Plan, shortfall: str) -> str:
    (status, cause), tol = ending, brief.tol
    if status == "converged":
        return "; ".join(filter(None, [f"converged to a tolerance of {tol:g}", cause]))
    if status == "interrupted":
        return "interrupted"
    if status == "diverged":
        return f"the run diverged{f': {cause}' * bool(cause)}. {_steadier(brief, plan)}"
    if not tol:
        return "ran all iterations"
    if status == "stalled":
        cause = cause or f"the run makes no progress, and {shortfall}. {_easier(brief)}"
        return f"--tol {tol:g} cannot be reached: {cause}"
    return f"--tol {tol:g} was not reached: {shortfall}. {_further(brief)}"


def separable(columns: Sequence[str], problem: LinearProblem) -> str:
    rows = "zero counts" if problem.options.loss == "poisson" else "classes"
    which = f"some rows' {rows} are separable by {listed(columns)}"
    fix = "Give --l2 a value above 0, or leave it out."
    if problem.options.inference:
        fix = (
            "No standard error exists under such separation: use --drop, or merge rare categories."
        )
    return (
        f"{which if columns else 'the classes are separable'}, so without a penalty the "
        f"coefficients grow for ever. {fix}"
    )


def rounding(columns: Sequence[str], problem: LinearProblem) -> str:
    fix = "Leave one out with --drop, or replace it by its difference from the others; or raise"
    return (
        f"{ROUNDING_HIDES} along {listed(columns)}, which floating point cannot "
        f"resolve. {fix if len(columns) > 1 else 'Raise'} --l2 from {problem.l2:.3g}, or --tol."
    )


def collinear(columns: Sequence[str]) -> str:
    if not columns:
        return ""
    kind = "are collinear or constant" if len(columns) > 1 else "is constant"
    return f"{listed(columns)} {kind}, so other coefficients would fit as well"


def listed(columns: Sequence[str]) -> str:
    names = ", ".join(columns[:8]) + ", ..." * (len(columns) > 8)
    return f"the column{'s' * (len(columns) > 1)} {names}"


def _steadier(brief: Brief, plan: Plan) -> str:
    options = brief.options
    if not brief.has_steps:
        return "Raise --l2, or rescale the data."
    if plan.oversteps and options.step_size:
        return f"Lower --step-size to {plan.safe_step:.3g} or less, or leave it out."
    steps = f"shorten the steps with --step-scale {options.step_scale / 4:g}"
    steps = f"lower --step-size from {plan.rates.step_size:g}" if options.step_size else steps
    changes = [f"--link-loss {options.link_loss:g}"] * bool(options.link_loss)
    changes += [f"--topology {brief.topology}"] * takes_turns(brief.topology)
    is_coarse = options.compress not in ("none", "float32")
    if options.step_scale > 1 or not (is_coarse or changes):
        return f"{steps[0].upper()}{steps[1:]}."
    if not is_coarse:
        return f"The likely cause is {' with '.join(changes)}: {steps}, or keep the links fixed."
    cause = f"--compress {options.compress}" + f" with {' and '.join(changes)}" * bool(changes)
    if not options.compress.startswith("quantize"):
        return f"The likely cause is {cause}: compress less, or {steps}."
    gentler = f", or mix more gently with --chi {4 * plan.rates.chi:.2g}" * brief.has_chi
    return f"The likely cause is {cause}: give it more bits{gentler}."


def _easier(brief: Brief) -> str:
    options = brief.options
    if not brief.is_ours:
        return "Try another --step-scale, or raise --tol. --tol 0 runs all the iterations."
    if options.compress in ("quantize:2", "quantize:3"):
        return f"The likely cause is --compress {options.compress}: give it more bits."
    chosen = options.probability or options.compress != "none" or options.step_scale != 1
    if chosen or options.precondition != "auto" or not options.accelerated:
        return "Leave the method's options to their defaults, or raise --l2."
    other = ", or try --algorithm lbfgs" * brief.has_steps
    return f"Raise --l2, which makes the problem easier, or add --standardize{other}."


def _further(brief: Brief) -> str:
    options = brief.options
    if options.noise_variance:
        return "Added noise never averages out fully: raise --tol or --iterations."
    if options.noisy:
        return "Mini-batch noise fades only slowly: add --variance-reduction, or raise --tol."
    if brief.drifts:
        return (
            f"With a fixed step, {options.name} drifts when shards differ, and stops short of the "
            "optimum: shorten the steps, or use --algorithm proxskip."
        )
    if not brief.is_ours:
        return "Raise --iterations, or try another --step-scale."
    if options.step_size is not None or options.precondition == "none":
        return "Raise --iterations, or leave the step size and the preconditioning to the defaults."
    return "Raise --iterations, or --l2, which makes the problem easier."
