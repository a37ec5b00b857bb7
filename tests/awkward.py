"""Seeded awkward problems and their optima in extended precision, without the package."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

LONG = np.longdouble


class Draw(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    cuts: list
    options: dict  # of tests.problems.solve
    traits: list
    weights: np.ndarray | None = None
    exposure: np.ndarray | None = None

    @property
    def shards(self):
        arrays = [a for a in (self.A, self.y, self.weights, self.exposure) if a is not None]
        return list(zip(*(np.split(array, self.cuts) for array in arrays), strict=True))


def draw(seed, nodes):
    random, traits = np.random.default_rng([seed, 1]), []

    def has(trait, chance):
        traits.extend([trait] * (found := random.random() < chance))
        return found

    classes = int(random.choice([0, 2, 2, 3]))
    rows, features = int(random.integers(60, 400)), int(random.integers(2, 10))
    if has("more features than rows", 0.15):
        rows = int(random.integers(15, 40))
        wide = classes < 3 and has("over 1,000 features", 0.15)
        features = int(random.integers(1000, 1200) if wide else random.integers(41, 70))
    heavy = has("heavy tails", 0.2)
    A = random.standard_t(1.5, (rows, features)) if heavy else random.normal(size=(rows, features))
    scores = A @ random.normal(size=(features, max(classes, 1))) * random.choice([0.3, 1, 3])
    scores /= features**0.5
    noisy = scores + random.gumbel(size=scores.shape)
    y = noisy.argmax(axis=1).astype(float) if classes else noisy[:, 0] * 10 ** random.uniform(-2, 3)
    if classes and has("rare class", 0.2):
        y[np.flatnonzero(y == classes - 1)[3:]] = 0
    if classes:
        y[random.choice(rows, classes, replace=False)] = range(classes)
    elif has("offset targets", 0.2):
        y += 10 ** random.uniform(2, 9)
    if has("near twins", 0.2):
        A = np.column_stack([A, A[:, 0] + 10 ** random.uniform(-6, -2) * random.normal(size=rows)])
    if has("outliers", 0.3):
        for _ in range(random.integers(1, 4)):
            A[random.integers(rows), random.integers(features)] = 10.0 ** random.integers(3, 9) - 1
    if has("offsets", 0.3):
        A += 10 ** random.uniform(0, 7, A.shape[1]) * (random.random(A.shape[1]) < 0.5)
    if has("scales", 0.5):
        A *= 10 ** random.uniform(-3, 4, A.shape[1])
    if has("twins", 0.2):
        A = np.column_stack([A, A[:, 1]])
    if has("constant", 0.2):
        A = np.column_stack([A, np.full(rows, random.choice([0, 1, 20240131]))])
    if has("categories", 0.2):
        A = np.column_stack([A, np.eye(3)[random.choice(3, rows, p=[0.6, 0.35, 0.05])]])
    order = np.argsort(y, kind="stable") if has("sorted", 0.3) else np.arange(rows)
    cuts = np.arange(1, nodes) * rows // nodes
    if has("unequal shards", 0.5):
        cuts = np.sort(random.choice(np.arange(1, rows), nodes - 1, replace=False))
    weak, l1 = 10 ** random.uniform(-6, -1), 10 ** random.uniform(-3, -1)
    penalties = [{"l2": 1 / rows}] * 3 + [{"l2": weak}, {"l2": 0}, {"l2": 0, "l1": l1}]
    penalties += [{"l2": 1 / rows, "l1": l1}, {"l2": weak, "nonconvex": weak}]
    options = {"classes": classes, "as_sparse": has("sparse", 0.2)}
    options |= penalties[random.integers(2 if features > 999 else 0, 4 if features > 999 else 8)]
    options["no_intercept"] = has("no intercept", 0.1)
    return Draw(A[order], y[order], cuts.tolist(), options, traits)


def draw_weighted(seed, nodes):
    """The same with uneven weights. Every other one has counts and an exposure instead."""
    problem, random = draw(seed, nodes), np.random.default_rng([seed, 2])
    A, rows = problem.A, len(problem.y)
    weights = random.lognormal(0, random.choice([0.1, 1, 2]), rows) * 10 ** random.uniform(-3, 3)
    if seed % 2:
        return problem._replace(weights=weights)
    low, middle, high = np.quantile(A, [0.05, 0.5, 0.95], axis=0)
    tame = np.clip((A - middle) / np.where(high > low, high - low, 1), -1, 1)
    scores = tame @ random.normal(size=A.shape[1]) * random.choice([1, 3, 6]) / A.shape[1] ** 0.5
    exposure = random.lognormal(0, random.choice([0.1, 1.5]), rows)
    means = exposure * np.exp(scores) * 10 ** random.uniform(-1.3, 4)
    y = random.poisson(means * random.gamma(2, 0.5, rows) ** random.integers(2)).astype(float)
    y[0] += not y.any()
    exposure *= 10 ** random.uniform(-4, 8) if not problem.options["no_intercept"] else 1
    options = problem.options | {"classes": 0, "loss": "poisson"}
    order = np.argsort(y, kind="stable") if "sorted" in problem.traits else np.arange(rows)
    return Draw(A[order], y[order], problem.cuts, options, problem.traits, weights, exposure[order])


class Model:
    """The pooled objective, with x as (outputs, width) about the columns' medians."""

    def __init__(self, problem):
        A, y, options = problem.A, problem.y, problem.options
        self.classes, self.rows, self.features = options["classes"], *A.shape
        self.counts, self.exposure = options.get("loss") == "poisson", problem.exposure
        weights = np.ones(len(y)) if problem.weights is None else problem.weights
        self.weights = (weights / weights.mean())[:, None]
        self.intercept = not options["no_intercept"]
        self.origin = np.median(A, axis=0).astype(LONG) * self.intercept
        self.A = np.column_stack([A - self.origin, *[np.ones(len(A))] * self.intercept])
        self.outputs = self.classes if self.classes > 2 else 1
        self.y = np.eye(self.classes)[y.astype(int)] if self.classes > 2 else y[:, None]
        penalised = np.arange(self.A.shape[1]) < self.features
        self.l2, self.l1, self.bumpy = (
            np.tile(options.get(name, 0) * penalised, (self.outputs, 1))
            for name in ("l2", "l1", "nonconvex")
        )

    def moved(self, x, sign):
        x = np.array(x, LONG).reshape(self.outputs, -1)
        if self.intercept:
            x[:, -1] += sign * x[:, :-1] @ self.origin
            x[:, -1] -= x[:, -1].mean() * (self.outputs > 1)
        return x

    def evaluate(self, x):
        """The objective, the smooth gradient, and each row's root of its Hessian in the scores."""
        scores = self.A @ x.T
        if self.counts:
            logs = np.minimum(scores + np.log(self.exposure[:, None]), 600)
            slopes, roots = np.exp(logs) - self.y, np.exp(logs / 2)[:, :, None]
            losses = slopes - self.y * (logs - np.log(np.maximum(self.y, 1)))
        elif not self.classes:
            slopes, roots = scores - self.y, np.ones((self.rows, 1, 1))
            losses = slopes**2 / 2
        elif self.classes == 2:
            margins = (2 * self.y - 1) * scores
            losses = np.logaddexp(0, -margins)
            wrong = np.exp(-np.logaddexp(0, margins))
            slopes = (1 - 2 * self.y) * wrong
            roots = np.sqrt(wrong * np.exp(-losses))[:, :, None]
        else:
            logs = scores - scores.max(axis=1, keepdims=True)
            logs -= np.log(np.exp(logs).sum(axis=1, keepdims=True))
            p, losses = np.exp(logs), -logs * self.y
            slopes = p * (1 - self.y) - self.y * (p * (1 - self.y)).sum(axis=1, keepdims=True)
            roots = np.sqrt(p)[:, :, None] * (np.eye(self.classes) - p[:, None, :])
        loss, slopes = (self.weights * losses).sum(), self.weights * slopes
        roots = np.sqrt(self.weights)[:, :, None] * roots
        penalty = self.l2 / 2 * x**2 + self.l1 * abs(x) + self.bumpy * x**2 / (1 + x**2)
        gradient = slopes.T @ self.A / self.rows + (self.l2 + 2 * self.bumpy / (1 + x**2) ** 2) * x
        return loss / self.rows + penalty.sum(), gradient, roots

    def newton_step(self, x, residual, roots, free):
        """From an SVD in float64. Its errors only slow the iteration, which the gradient steers."""
        rows = (roots[:, :, :, None] * self.A[:, None, None, :]).reshape(
            -1, x.size
        ) / self.rows**0.5
        penalty = self.l2 + self.bumpy * (2 - 6 * x**2) / (1 + x**2) ** 3
        root = np.vstack([rows, np.diag(np.sqrt(penalty.ravel()))])[:, free.ravel()].astype(float)
        lengths = np.linalg.norm(root, axis=0)
        lengths[lengths < 1e-100] = 1
        _, values, vectors = np.linalg.svd(root / lengths, full_matrices=False)
        values[values < 1e-14] = 1e-5 if self.l1.any() else np.inf
        step = np.zeros_like(x)
        step[free] = (vectors @ (residual[free] / lengths) / values**2) @ vectors / lengths
        return step

    def optimum(self, start):
        """Damped Newton from a nearby point, letting one coefficient enter or leave at a time."""
        x, calm = self.moved(start, 1), 0
        for _ in range(300):
            value, gradient, roots = self.evaluate(x)
            free, signs = (x != 0) | (self.l1 == 0), np.sign(x)
            pulls = np.where(free, 0, abs(gradient) - self.l1 * (1 + 1e-12))
            if calm >= 3 and pulls.max() <= 0:
                break
            if calm >= 3:
                entering = np.unravel_index(pulls.argmax(), x.shape)
                free[entering], signs[entering], calm = True, -np.sign(gradient[entering]), 0
            if not free.any():
                calm = 3
                continue
            step = self.newton_step(x, gradient + self.l1 * signs, roots, free)
            crossing = (self.l1 > 0) & (step * x > 0)
            limits = np.where(crossing, x / np.where(crossing, step, 1), np.inf)
            share = min(1, limits.min())
            while self.evaluate(x - share * step)[0] > value * (1 + 1e-14) and share > 1e-30:
                share /= 2
            # A far row's curvature can hold Newton's steps back for dozens of iterations.
            moves = np.abs(self.A @ step.T).max() * share * bool(self.classes or self.counts) > 0.5
            small = np.linalg.norm(share * step) <= 1e-8 * np.linalg.norm(x[:, : self.features])
            calm = calm + 1 if small or not (moves or self.l2.any()) else 0
            x = np.where(limits <= share, 0, x - share * step)
        return x

    def is_separable(self):
        """Whether some direction raises a margin and lowers none, by a linear program."""
        A = self.A.astype(float)
        typical = np.median(abs(A), axis=0)
        A /= np.where(typical > 0, typical, np.maximum(abs(A).max(axis=0), 1e-300))
        A /= np.linalg.norm(A, axis=1, keepdims=True)
        if self.counts:  # the scores of the other rows must stay as they are
            some = self.y[:, 0] > 0
            margins = np.vstack([-A[~some], A[some], -A[some]])
        elif self.classes == 2:
            margins = (2 * self.y - 1) * A
        else:
            leads = self.y[:, None, :] - np.eye(self.classes)
            margins = (leads[:, :, :, None] * A[:, None, None, :]).reshape(
                -1, A.shape[1] * self.classes
            )
        found = linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
        return found.success and -found.fun > 1e-6


def judge(problem, result):
    """'right', 'separable', 'unconverged' or 'false', and the error of a converged result."""
    model = Model(problem)
    unpenalised = not (model.l2.any() or model.l1.any())
    if (model.classes or model.counts) and unpenalised and model.is_separable():
        named = "separable" in result.message
        return (
            "false" if result.status == "converged" else "separable" if named else "unconverged",
            0,
        )
    if result.status != "converged":
        return "unconverged", 0
    best = model.optimum(result.x)
    wanted, found = model.moved(best, -1), result.x.reshape(best.shape)
    if np.abs(wanted).max() < 10 * np.finfo(LONG).eps:  # our own rounding of an optimum at zero
        wanted = 0 * wanted
    errors = [
        float(np.linalg.norm((found - wanted)[:, :n]) / (np.linalg.norm(wanted[:, :n]) or 1))
        for n in (model.features, None)
    ]
    if max(errors) > 1e-5 and not model.l2.any() and is_ambiguous(problem):
        # Other coefficients fit as well, so only the objective can be compared.
        first, least = model.evaluate(0 * best)[0], model.evaluate(best)[0]
        if model.intercept and not model.classes:
            first = problem.y.mean() if model.counts else problem.y.var() / 2
        errors = [float((model.evaluate(model.moved(found, 1))[0] - least) / first)]
    return "right" if max(errors) <= 1e-5 else "false", max(errors)


def is_ambiguous(problem):
    collinear = {"twins", "constant", "categories", "more features than rows"}
    return bool(collinear & set(problem.traits))
