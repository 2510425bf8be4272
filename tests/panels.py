"""Small panels of every layout, each with its dense A, for checks against plain algebra."""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import stwmpanel as stp
from tests import dense
from tests.designs import KEYS, by_row, decay, nearest

LAYOUTS = ["static", "exponential", "islands", "changing", "unbalanced"]


@dataclass(frozen=True)
class Panel:
    """Time-major `data`, and the `options` with which `W` stands for the matrix `A`."""

    data: pd.DataFrame
    W: object
    options: dict
    A: np.ndarray

    def model(self, name, formula="y ~ x1 + x2", **options):
        return getattr(stp, name)(formula, self.data, self.W, **KEYS, **self.options, **options)

    def dummies(self, effects):
        return dense.dummies(self.data["unit"].to_numpy(), self.data["time"].to_numpy(), effects)


@functools.cache
def panel(layout, n=30, T=5, seed=0):
    """Data with a lag, spatial errors, skewed shocks, and instruments z1, z2 for x1."""
    rng, options = np.random.default_rng(seed), {}
    W = by_row(nearest(n, 3, seed)).toarray()
    M, keep = np.eye(T), np.ones(n * T, dtype=bool)
    if layout == "islands":
        W[:3], options["standardize"] = 0, None
    if layout in ("exponential", "unbalanced"):
        M, options["time_weights"] = decay(T), "exponential"
    A = np.kron(M, W)
    if layout == "changing":
        W = {t: by_row(nearest(n, 3, seed + t)).toarray() for t in range(T)}
        A = sum(np.kron(np.diag(M[t]), W[t]) for t in range(T))
    if layout == "unbalanced":
        keep, options["missing"] = rng.random(n * T) > 0.1, "drop"
    time, unit = (codes[keep] for codes in np.divmod(np.arange(n * T), n))
    z1, z2, x2, y = rng.normal(size=(4, len(unit)))
    shocks = (rng.exponential(size=len(unit)) - 1) / 2
    columns = {"y": y, "x1": z1 + z2 + shocks, "x2": x2, "z1": z1, "z2": z2, "region": unit // 3}
    data = pd.DataFrame({"unit": unit, "time": time, **columns})
    if layout == "unbalanced":
        A = Panel(data, W, options, A).model("sar")._setup.problem.operator.lag(np.eye(len(y)))
    eye = np.eye(len(y))
    mean = 1 + data["x1"] - x2 + rng.exponential(size=n)[unit] / 2
    y = np.linalg.solve(eye - 0.3 * A, mean + np.linalg.solve(eye - 0.2 * A, shocks))
    return Panel(data.assign(y=y), W, options, A)
