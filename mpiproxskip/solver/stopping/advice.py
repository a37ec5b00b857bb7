"""How long a run may go on, and what to tell the user about its end."""

from collections.abc import Sequence

from ...options import StopOptions
from ...problems.linear import LinearProblem
from ..result import Ending
from ..tuning.base import StepTuner, Tuner

ITERATIONS = 1_000_000
ITERATIONS_WHEN_INEXACT = 50_000  # full gradients that cannot reach the optimum anyway


def drifts(tuner: Tuner) -> bool:
    if not isinstance(tuner, StepTuner):
        return False
    averages_every_step = tuner.gap == 1 and tuner.comm_prob == 1
    return not (tuner.method.exact or averages_every_step or tuner.group.size == 1)


def iteration_limit(stop: StopOptions, tuner: Tuner) -> int:
    if stop.iterations is not None:
        return int(stop.iterations)
    inexact = drifts(tuner) or tuner.options.noise_variance
    return ITERATIONS_WHEN_INEXACT if inexact and not tuner.options.batch_size else ITERATIONS


def explain(ending: Ending, tuner: Tuner, tol: float, shortfall: str, got_worse: bool) -> str:
    status, cause = ending
    if status == "converged":
        return "; ".join(filter(None, [f"converged to a tolerance of {tol:g}", cause]))
    if status == "interrupted":
        return "interrupted"
    if status == "diverged":
        return f"the run diverged. {_steadier(tuner)}"
    if not tol:
        return "ran all iterations"
    if status == "stalled":
        cause = cause or f"the run makes no progress, and {shortfall}. {_easier(tuner)}"
        return f"--tol {tol:g} cannot be reached: {cause}"
    return f"--tol {tol:g} was not reached: {shortfall}. {_further(tuner, got_worse)}"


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
    if problem.options.inference:
        return f"rounding hides the optimum along {listed(columns)}, as if collinear. Use --drop."
    fix = "Leave one out with --drop, or replace it by its difference from the others; or raise"
    return (
        f"rounding hides the optimum along {listed(columns)}, which floating point cannot "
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


def _steadier(tuner: Tuner) -> str:
    options = tuner.options
    if options.algorithm == "lbfgs":
        return "Raise --l2, or rescale the data."
    coarse = ", or give --compress more bits" if options.compress.startswith("quantize") else ""
    if options.step_size is None or not isinstance(tuner, StepTuner):
        return f"Shorten the steps with --step-scale {options.step_scale / 4:g}{coarse}."
    if tuner.oversteps:
        return f"Lower --step-size to {tuner.safe_step:.3g} or less, or leave it out{coarse}."
    return f"Lower --step-size from {tuner.rates.step_size:g}{coarse}."


def _easier(tuner: Tuner) -> str:
    options = tuner.options
    chosen = options.probability or options.compress != "none" or options.step_scale != 1
    if chosen or options.precondition != "auto" or not options.accelerated:
        return "Leave the method's options to their defaults, or raise --l2."
    other = "" if options.algorithm == "lbfgs" else ", or try --algorithm lbfgs"
    return f"Raise --l2, which makes the problem easier, or add --standardize{other}."


def _further(tuner: Tuner, got_worse: bool) -> str:
    options = tuner.options
    if options.noise_variance:
        return "Added noise never averages out fully: raise --tol or --iterations."
    if options.noisy:
        return "Mini-batch noise fades only slowly: add --variance-reduction, or raise --tol."
    if got_worse and options.step_size is not None:
        return f"The objective rose. {_steadier(tuner)}"
    if drifts(tuner):
        return f"{options.algorithm} drifts when shards differ: use --algorithm proxskip."
    if options.step_size is not None or options.precondition == "none":
        return "Raise --iterations, or leave the step size and the preconditioning to the defaults."
    return "Raise --iterations, or --l2, which makes the problem easier."
