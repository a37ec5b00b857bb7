"""The paper's bounds and parameter rules, as pure functions.

Guo, Alghunaim, Yuan, Condat and Cao, "Achieving Linear Speedup with ProxSkip in Distributed
Stochastic Optimization". The constants are those of its appendix.
"""

import math
from dataclasses import dataclass
from typing import Literal

Case = Literal["non-convex", "convex", "strongly convex"]
CASES: tuple[Case, ...] = ("non-convex", "convex", "strongly convex")
THEOREM_CHI = 4.0  # Theorem 1 needs at least this


@dataclass(frozen=True, kw_only=True)
class Setting:
    nodes: int  # n
    gap: float  # ρ = 1 − λ₂
    comm_prob: float  # p
    smoothness: float  # L
    chi: float = THEOREM_CHI  # χ
    strong_convexity: float = 0.0  # μ
    noise: float = 0.0  # σ², over all coordinates
    heterogeneity: float = 0.0  # ς₀²: the variance of the nodes' gradients at the start
    initial_gap: float = 1.0  # F₀ = f(x⁰) − f*
    initial_distance: float = 1.0  # R₀² = ‖x⁰ − x*‖²


def best_comm_prob(gap: float, condition: float) -> float:
    """p = min(1, 1/√(ρκ)), which needs the fewest rounds without noise."""
    return min(1.0, 1 / math.sqrt(gap * condition))


def lemma1_rate(s: Setting, step_size: float) -> float:
    """ζ, by which the mean-square error shrinks in a step."""
    if not (s.strong_convexity > 0 and s.chi >= 1 and 0 < step_size * s.smoothness <= 1 + 1e-12):
        raise ValueError("Lemma 1 needs μ > 0, χ ≥ 1 and 0 < α ≤ 1/L")
    return max(1 - step_size * s.strong_convexity, 1 - s.gap * s.comm_prob**2 / (2 * s.chi))


def lemma1_bound(s: Setting, step_size: float, iterations: int, initial: float) -> float:
    """On E‖x̄ − x*‖²; ``initial`` is the constant a₀, which the lemma leaves open."""
    rate = lemma1_rate(s, step_size)
    return rate**iterations * initial + step_size**2 * s.noise / (1 - rate)


def step_limit(s: Setting) -> float:
    """The largest α that Theorem 1 covers."""
    if s.chi < THEOREM_CHI:
        raise ValueError("Theorem 1 needs χ ≥ 4")
    return s.comm_prob * s.gap / (320 * s.chi * s.smoothness)


@dataclass(frozen=True)
class _Terms:
    """Theorem 1's bounds are a transient in ``start`` and ``spread``, plus c₁α + c₂α²."""

    start: float
    spread: float
    c1: float
    c2: float


def _terms(s: Setting, case: Case) -> _Terms:
    smooth, mu = s.smoothness, s.strong_convexity
    spread = s.chi**2 * smooth * s.heterogeneity / (s.comm_prob**3 * s.gap**2)
    averaged, local = s.noise / s.nodes, s.chi * smooth * s.noise / (s.comm_prob * s.gap)
    if case == "non-convex":
        return _Terms(
            2 * s.initial_gap, 200 * smooth * spread, smooth * averaged, 160 * smooth * local
        )
    if case == "convex":
        return _Terms(s.initial_distance / 2, 100 * spread, averaged / 2, 80 * local)
    if mu <= 0:
        raise ValueError("the strongly convex case needs μ > 0")
    return _Terms(s.initial_distance, 200 * spread, 2 * averaged / mu, 320 * local / mu)


def theorem1_bound(s: Setting, case: Case, step_size: float, iterations: int) -> float:
    """On the mean over t < T of E‖∇f(x̄)‖², the mean of E f(x̄) − f*, or E‖x̄ − x*‖² at T."""
    if not 0 < step_size <= step_limit(s) * (1 + 1e-12):
        raise ValueError(f"Theorem 1 needs 0 < α ≤ {step_limit(s):.3g}")
    terms = _terms(s, case)
    floor = terms.c1 * step_size + terms.c2 * step_size**2
    if case == "strongly convex":
        decay = math.exp(iterations * math.log1p(-step_size * s.strong_convexity / 2))
        return decay * (terms.start + terms.spread * step_size**3) + floor
    return (terms.start / step_size + terms.spread * step_size**2) / iterations + floor


def _strong_start(s: Setting) -> float:
    return s.initial_distance + s.heterogeneity / s.smoothness**2


def corollary1_step(s: Setting, case: Case, iterations: int) -> float:
    """The step size that balances Theorem 1's terms over T iterations."""
    terms, limit = _terms(s, case), step_limit(s)
    if s.noise == 0:
        return limit
    if case == "strongly convex":
        horizon = s.strong_convexity * iterations
        logarithm = max(1, math.log1p(horizon * _strong_start(s) / (2 * terms.c1)))
        return min(limit, 2 * logarithm / horizon)
    budget = (1 + terms.start) / iterations
    return min(limit, (budget / terms.c1) ** (1 / 2), (budget / terms.c2) ** (1 / 3))


def corollary2_iterations(s: Setting, case: Case, accuracy: float) -> int:
    """Iterations that bring Theorem 1's bound down to ε; a fraction p of them are rounds."""
    terms, limit = _terms(s, case), step_limit(s)
    if case == "strongly convex":
        if s.noise:
            limit = min(limit, accuracy / (4 * terms.c1), math.sqrt(accuracy / (4 * terms.c2)))
        logarithm = max(1, math.log1p(2 * _strong_start(s) / accuracy))
        return math.ceil(2 * logarithm / (s.strong_convexity * limit))
    # Each of the three terms of Corollary 1 may take a third of ε.
    c0, third = 1 + terms.start, accuracy / 3
    return math.ceil(
        max(
            c0 * terms.c1 * (2 / third) ** 2,
            c0 * math.sqrt(terms.c2) * (2 / third) ** 1.5,
            (c0 / limit + terms.spread * limit**2) / third,
        )
    )


def table2_orders(s: Setting, case: Case, accuracy: float) -> dict[str, float | None]:
    """Table II's rounds at K = 1/p, or None where it has no result.

    These are orders, with every hidden constant set to 1: they show trends and predict no count.
    """
    rho, k, sigma, strong = s.gap, 1 / s.comm_prob, math.sqrt(s.noise), case == "strongly convex"
    first = s.noise / (s.nodes * k * accuracy ** (1 if strong else 2))
    second = accuracy ** (-0.5 if strong else -1.5)
    third = math.log(1 / accuracy) if strong else 1 / accuracy

    def order(middle: float, last: float, known: bool = True) -> float | None:
        return first + middle * second + last * third if known else None

    diffusion = sigma / math.sqrt(rho * k)
    tracking = sigma / (rho ** (1 if strong else 2) * math.sqrt(k))
    return {
        "proxskip": order(diffusion * math.sqrt(s.chi), s.chi / rho),
        "local-dsgd": order(diffusion + math.sqrt(s.heterogeneity) / rho, 1 / rho),
        "local-gt": order(tracking, rho**-2, case != "convex"),
        "k-gt": order(tracking, rho**-2, case == "non-convex"),
        "periodical-gt": order(sigma / rho**2, rho**-2, case == "non-convex"),
        "led": order(diffusion, 1 / rho),
    }
