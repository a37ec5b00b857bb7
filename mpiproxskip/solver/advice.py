"""How long a run may go on, and what to tell the user about its end."""

from ..options import StopOptions
from .result import Status
from .tuning import Tuner

ITERATIONS = 1_000_000
ITERATIONS_WHEN_INEXACT = 50_000  # full gradients that cannot reach the optimum anyway


def _drifts(tuner: Tuner) -> bool:
    averages_every_step = tuner.layout.spectrum.gap == 1 and tuner.rates.comm_prob == 1
    return not (tuner.method.exact or averages_every_step or tuner.group.size == 1)


def iteration_limit(stop: StopOptions, tuner: Tuner) -> int:
    if stop.iterations is not None:
        return int(stop.iterations)
    inexact = _drifts(tuner) or tuner.options.noise_variance
    return ITERATIONS_WHEN_INEXACT if inexact and not tuner.options.batch_size else ITERATIONS


def explain(status: Status, tuner: Tuner, tol: float, shortfall: str, got_worse: bool) -> str:
    if status == "converged":
        return f"converged to a tolerance of {tol:g}"
    if status == "interrupted":
        return "interrupted"
    if status == "diverged":
        return f"the run diverged. {_steadier(tuner)}"
    if not tol:
        return "ran all iterations"
    return f"--tol {tol:g} was not reached: {shortfall}. {_further(tuner, got_worse)}"


def _steadier(tuner: Tuner) -> str:
    options = tuner.options
    coarse = ", or give --compress more bits" if options.compress.startswith("quantize") else ""
    if options.step_size is None:
        return f"Shorten the steps with --step-scale {options.step_scale / 4:g}{coarse}."
    if tuner.oversteps:
        return f"Lower --step-size to {tuner.safe_step:.3g} or less, or leave it out{coarse}."
    return f"Lower --step-size from {tuner.rates.step_size:g}{coarse}."


def _further(tuner: Tuner, got_worse: bool) -> str:
    options = tuner.options
    if options.noise_variance:
        return "Added noise never averages out fully: raise --tol or --iterations."
    if options.noisy:
        return "Mini-batch noise fades only slowly: add --variance-reduction, or raise --tol."
    if got_worse and options.step_size is not None:
        return f"The objective rose. {_steadier(tuner)}"
    if _drifts(tuner):
        return f"{options.algorithm} drifts when shards differ: use --algorithm proxskip."
    if options.step_size is not None or options.precondition == "none":
        return "Raise --iterations, or leave the step size and the preconditioning to the defaults."
    return "Raise --iterations, or --l2, which makes the problem easier."
