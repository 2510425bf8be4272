"""The penalised optimum at fixed penalties, by proximal gradient steps of spectral length."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.estimators.lasso_problem import Problem

#: Σ_j w_ij + Σ_p φ_ip may reach this, which keeps the process stable and I − W invertible.
LIMIT = 1 - 1e-6
MAX_STEPS = 20_000
#: A step must improve on the worst of this many earlier values, not on the last.
_MEMORY = 20


@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients, the penalised objective of a period, and whether the solver came to rest."""

    x: Array
    value: float
    converged: bool


def project(rows: Array, scales: Array) -> Array:
    """The nearest rows with entries ≥ 0 and a sum ≤ `LIMIT`, in the norm Σ v²/scales."""
    nearest = np.maximum(rows, 0.0)
    over = nearest.sum(1) > LIMIT
    if over.any():
        values, scales = nearest[over], scales[over]
        # The answer is max(v − τ·scale, 0). Each pass raises τ and drops the entries below it.
        active = values > 0
        while True:
            tau = ((values * active).sum(1) - LIMIT) / (scales * active).sum(1)
            shrunk = values - tau[:, None] * scales
            if not (active & (shrunk < 0)).any():
                break
            active &= shrunk > 0
        shrunk *= active
        # A long step leaves rounding error in the sum.
        nearest[over] = shrunk * (LIMIT / shrunk.sum(1, keepdims=True))
    return nearest


def minimise(
    problem: Problem, penalty: Array, allowed: Array, start: Array, tolerance: float
) -> Solution:
    """Minimise minus the log-likelihood plus Σ penalty·|x| over the `allowed` coefficients.

    Each coefficient's step is scaled by its regressor's size, and the common length comes from
    the last two gradients (Barzilai and Borwein). At rest, no regressor's correlation with the
    residual is further than about `tolerance` from its optimal value.
    """
    n, split, sizes = problem.n, problem.bounded, problem.sizes
    scales, roots, cost = allowed / sizes, np.sqrt(sizes), penalty / problem.m
    row_scales = scales[:split].reshape(n, -1)

    def advance(x: Array, gradient: Array, length: float) -> Array:
        moved, shrink = x - length * scales * gradient, length * scales * cost
        rows = project((moved[:split] - shrink[:split]).reshape(n, -1), row_scales)
        beta = np.sign(moved[split:]) * np.maximum(np.abs(moved[split:]) - shrink[split:], 0.0)
        return np.concatenate([rows.ravel(), beta + 0.0])

    x = start * allowed
    value, gradient, sigma2 = problem.evaluate(x)
    recent, length = deque([value + cost @ np.abs(x)], _MEMORY), sigma2
    for _ in range(MAX_STEPS):
        # σ² is a difference of large terms when the fit is close.
        ceiling = max(recent) + 1e-14 * (problem.total / sigma2 + abs(value))
        for _ in range(60):
            new = advance(x, gradient, length)
            step = (new - x) * roots
            value, new_gradient, sigma2 = problem.evaluate(new)
            value += cost @ np.abs(new)
            if value <= ceiling - 1e-4 * (step @ step) / length:
                break
            length /= 4
        else:
            return Solution(x, recent[-1], False)
        if np.abs(step).max() * math.sqrt(sigma2) <= tolerance * min(length, sigma2):
            return Solution(new, value, True)
        change = (new_gradient - gradient) * (step != 0) / roots
        length = min(_spectral_length(step, change, length), 1e6 * sigma2)
        x, gradient = new, new_gradient
        recent.append(value)
    return Solution(x, value, False)


def _spectral_length(step: Array, change: Array, last: float) -> float:
    curvature = float(step @ change)
    if curvature <= 0:
        return 4 * last
    long, short = float(step @ step) / curvature, curvature / float(change @ change)
    return short if short < 0.5 * long else long
