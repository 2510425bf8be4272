"""Simulated panels for the lasso, and its objective written directly for a general optimiser."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize

FORMULA = "y ~ x1 + x2 + x3"


def lattice(side, kind="rook"):
    rows, columns = np.divmod(np.arange(side * side), side)
    down, across = abs(rows[:, None] - rows), abs(columns[:, None] - columns)
    links = (down + across if kind == "rook" else np.maximum(down, across)) == 1
    return links / links.sum(1, keepdims=True)


def simulate(W, T, seed, phi=None, beta=(3, 0, 2), shock=0.0):
    """A time-major frame. By default φ is 0.3 for every other unit, and σ = 1."""
    n, rng, burn = len(W), np.random.default_rng(seed), 50
    phi = np.where(np.arange(n) % 2, 0, 0.3)[:, None] if phi is None else np.asarray(phi)
    X = rng.normal(size=(T + burn, n, len(beta)))
    drive = rng.normal(size=n) + X @ beta + rng.normal(size=(T + burn, n))
    drive += shock * rng.normal(size=(T + burn, 1))
    y, multiplier = np.zeros((T + burn, n)), np.linalg.inv(np.eye(n) - W)
    for t in range(phi.shape[1], T + burn):
        past = sum(phi[:, p] * y[t - 1 - p] for p in range(phi.shape[1]))
        y[t] = multiplier @ (drive[t] + past)
    columns = {f"x{k + 1}": X[burn:, :, k].ravel() for k in range(len(beta))}
    keys = {"unit": np.tile(np.arange(n), T), "time": np.repeat(np.arange(T), n)}
    return pd.DataFrame({**keys, "y": y[burn:].ravel(), **columns})


def recovery(estimate, truth):
    """The share of true links found, the share of absent ones invented, and the mean error."""
    absent = (truth == 0) & ~np.eye(len(truth), dtype=bool)
    found = (estimate[truth > 0] > 0).mean() if truth.any() else np.nan
    return found, (estimate[absent] > 0).mean(), abs(estimate - truth).mean()


def slsqp(data, lags, penalties, jac="3-point", ftol=1e-15):
    """W, φ, β and the penalised log-likelihood at its maximum, from the raw data."""
    n, names = data["unit"].nunique(), [name for name in data if name.startswith("x")]
    y, X = data["y"].to_numpy().reshape(-1, n), data[names].to_numpy().reshape(-1, n, len(names))
    off, T, k = ~np.eye(n, dtype=bool), len(y), len(names)
    sizes, N = [n * (n - 1), n * lags, 2 * k], n * (T - lags)

    def unpack(v):
        w, phi, beta = np.split(v, np.cumsum(sizes)[:2])
        W = np.zeros((n, n))
        W[off] = w
        return W, phi.reshape(n, lags), beta[:k] - beta[k:]

    def loss(v):
        W, phi, beta = unpack(v)
        e = y[lags:] - y[lags:] @ W.T - X[lags:] @ beta
        for p in range(1, lags + 1):
            e = e - phi[:, p - 1] * y[lags - p : T - p]
        llf = -N / 2 * (np.log(2 * np.pi * e.var(0).mean()) + 1)
        llf += (T - lags) * np.linalg.slogdet(np.eye(n) - W)[1]
        return (np.repeat(penalties, sizes) @ v - llf) / N

    rows = np.hstack([np.kron(np.eye(n), np.ones(width)) for width in (n - 1, lags)])
    rows = np.hstack([rows, np.zeros((n, 2 * k))])
    stable = {"type": "ineq", "fun": lambda v: 1 - 1e-6 - rows @ v, "jac": lambda v: -rows}
    found = minimize(
        loss,
        np.zeros(sum(sizes)),
        method="SLSQP",
        jac=jac,
        bounds=[(0, None)] * sum(sizes),
        constraints=stable,
        options={"maxiter": 2000, "ftol": ftol},
    )
    return (*unpack(found.x), -N * found.fun)
