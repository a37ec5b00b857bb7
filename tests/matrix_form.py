"""The methods as matrix recursions in one process. Nothing here uses the package."""

from itertools import repeat

import numpy as np


def neighbours(topology, n):
    name, _, shape = topology.partition(":")
    pairs = [(i, j) for i in range(n) for j in range(n)]
    if name in ("grid", "torus"):
        rows = max(r for r in range(1, n + 1) if n % r == 0 and r * r <= n)
        rows, columns = map(int, shape.split("x")) if shape else (rows, n // rows)

        def apart(a, b, size):
            return min(abs(a - b), size - abs(a - b)) if name == "torus" else abs(a - b)

        def linked(i, j):
            return (
                apart(i // columns, j // columns, rows) + apart(i % columns, j % columns, columns)
                == 1
            )
    else:
        linked = {
            "ring": lambda i, j: (i - j) % n == 1,
            "star": lambda i, j: i == 0,
            "exponential": lambda i, j: ((i - j) % n).bit_count() == 1,
            "complete": lambda i, j: True,
            "allreduce": lambda i, j: True,
        }[name]
    return [
        [j for a, j in pairs if a == i != j and (linked(i, j) or linked(j, i))] for i in range(n)
    ]


def mixing(adjacent):
    W = np.zeros((len(adjacent), len(adjacent)))
    for i, own in enumerate(adjacent):
        for j in own:
            W[i, j] = 1 / (1 + max(len(own), len(adjacent[j])))
    return W + np.diag(1 - W.sum(axis=1))


def node_gradient(A, y, x, weight, loss="logistic", l2=0.0, nonconvex=0.0, intercept=True):
    if intercept:
        A = np.column_stack([A, np.ones(len(A))])
    x = x.reshape(-1, A.shape[1])
    scores = A @ x.T
    if loss == "squared":
        slopes = scores - y[:, None]
    elif len(x) == 1:
        slopes = 0.5 + 0.5 * np.tanh(scores / 2) - y[:, None]
    else:
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        slopes = odds / odds.sum(axis=1, keepdims=True) - np.eye(len(x))[y.astype(int)]
    penalty = l2 * x + nonconvex * 2 * x / (1 + x**2) ** 2
    if intercept:
        penalty[:, -1] = 0
    return (weight * slopes.T @ A + penalty).ravel()


def iterate(algorithm, W, gradients, X, alpha, coins, p, chi=1.0, prox=lambda X: X, up=1.0):
    """``coins[t]`` says whether step t ends in a round. Returns the last iterates.

    ``W`` may be a list with one for each round, in which a link is ``up`` with that chance.
    """
    identity, K = np.eye(len(X)), round(1 / p)
    matrices = iter(W) if isinstance(W, list) else repeat(W)
    Y, origin = np.zeros_like(X), X
    if algorithm in ("local-gt", "periodical-gt"):
        Y = G = gradients(X)
    for coin in coins:
        W = M = next(matrices) if coin else identity
        if algorithm in ("proxskip", "led"):
            Z = X - alpha * gradients(X) - Y
            X = Z - (identity - M) @ Z / (2 * chi)
            Y = Y + up * (p if algorithm == "proxskip" else 1 / K) * (Z - X)
            X = prox(X)
        elif algorithm == "local-dsgd":
            X = M @ (X - alpha * gradients(X))
        elif algorithm == "k-gt":
            X = X - alpha * (gradients(X) + Y)
            if coin:
                U = (origin - X) / (K * alpha)
                Y = Y + W @ U - U
                X = origin = W @ X
        else:
            X = M @ (X - alpha * Y)
            new = gradients(X)
            Y = M @ (Y + new - G) if algorithm == "local-gt" else M @ Y + new - G
            G = new
    return X


def chebyshev(W, T):
    """Scaman et al.'s polynomial G of I − W, from its eigenvalues; with their ratio χ."""
    values, vectors = np.linalg.eigh(np.eye(len(W)) - W)
    least, most = values[1], values[-1]
    polynomial = np.polynomial.Chebyshev.basis(T)
    if most - least < 1e-12:
        return (np.eye(len(W)) - W) / most, 1.0
    shaped = 1 - polynomial((most + least - 2 * values) / (most - least)) / polynomial(
        (most + least) / (most - least)
    )
    return vectors * shaped @ vectors.T, most / least


def rival(algorithm, W, gradients, X, alpha, steps, prox=lambda X: X):
    """DGD, PG-EXTRA and NIDS, as their papers write them."""
    identity = np.eye(len(X))
    lazy, before, G_before = (identity + W) / 2, X, gradients(X)
    Z = (identity if algorithm == "nids" else W) @ X - alpha * G_before
    for _ in range(steps - 1):
        X = prox(Z)
        G = gradients(X)
        if algorithm == "dgd":
            Z = W @ X - alpha * G
        elif algorithm == "extra":
            Z = Z + W @ X - lazy @ before - alpha * (G - G_before)
        else:
            Z = Z - X + lazy @ (2 * X - before - alpha * (G - G_before))
        before, G_before = X, G
    return prox(Z)


def choco(W, gradients, X, alpha, steps, gamma, compress):
    public = np.zeros_like(X)
    for _ in range(steps):
        X = X - alpha * gradients(X)
        public = public + np.array([compress(row) for row in X - public])
        X = X + gamma * (W @ public - public)
    return X


def opapc(W, gradients, X, L, mu, steps):
    chi = chebyshev(W, 1)[1]
    T, c = int(chi**0.5 + 1e-9), (chi**0.5 - 1) / (chi**0.5 + 1)
    tau = min(1, (1 + c**T) / (2 * (L / mu) ** 0.5 * (1 - c**T)))
    eta, G, F, Y = 1 / (4 * tau * L), chebyshev(W, T)[0], X, np.zeros_like(X)
    s = (1 + c ** (2 * T)) / (eta * (1 + c**T) ** 2)
    for _ in range(steps):
        Z = tau * X + (1 - tau) * F
        pull = gradients(Z) - mu * Z
        Y = Y + s * G @ (X - eta * (pull + Y)) / (1 + eta * mu)
        following = (X - eta * (pull + Y)) / (1 + eta * mu)
        X, F = following, Z + 2 * tau * (following - X) / (2 - tau)
    return X, T


def tamuna(gradients, masks, alpha, coins, p, s):
    """``masks[r]`` is round r's q, with a row per node. Returns the server's x̄ and the h."""
    n, size = masks[0].shape
    mean, H, eta = np.zeros(size), np.zeros((n, size)), n * (s - 1) / (s * (n - 1))
    X, masks = np.zeros((n, size)), iter(masks)
    for coin in coins:
        X = X - alpha * (gradients(X) - H)
        if coin:
            q = next(masks)
            mean = (q * X).sum(axis=0) / s
            H = H + p * eta / alpha * q * (mean - X)
            X = np.tile(mean, (n, 1))
    return mean, H


def locodl(own_gradients, shared_gradient, X, alpha, coins, p, omega, compress):
    """Returns X, w, H and v."""
    n, w, H, v = len(X), X[0], np.zeros_like(X), np.zeros_like(X[0])
    theta = 1 / (1 + omega / n)
    k = p * theta / (alpha * (1 + 2 * omega))
    for coin in coins:
        X, w = X - alpha * (own_gradients(X) - H), w - alpha * (shared_gradient(w) - v)
        if coin:
            D = compress(X - w)
            mean = D.sum(axis=0) / (2 * n)
            X, w = (1 - theta) * X + theta * (w + mean), w + theta * mean
            H, v = H + k * (mean - D), v + k * mean
    return X, w, H, v
