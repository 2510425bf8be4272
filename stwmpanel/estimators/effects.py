"""Effects of the regressors: averages over S = (I − ρA)⁻¹(βI + θA) = βI + (βρ + θ)G."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.linalg.logdet import projected_logdet
from stwmpanel.linalg.operator import Operator

KINDS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class Multipliers:
    """Linear summaries of I, of G and of G² = dG/dρ. The last axis counts the summaries."""

    own: Array
    spill: Array
    slope: Array


@dataclass(frozen=True)
class Coefficients:
    """β and θ for each variable, and ρ: shapes (..., v), (..., v) and (...).

    For a single estimate, `jacobian` (v, 3, p) holds the derivatives of each variable's
    (β, θ, ρ) by the model's p parameters.
    """

    beta: Array
    theta: Array
    rho: Array
    jacobian: Array | None = None


def average_multipliers(operator: Operator, rho: Array | None, logdet: str = "auto") -> Multipliers:
    """The direct, indirect and total summaries at each ρ. None stands for a model without ρ.

    They are NaN where ρ is NaN or not admissible.
    """
    if rho is None:
        direct, total = np.zeros(2), np.array([operator.lag(np.ones(operator.size)).mean(), 0.0])
    else:
        flat = np.ravel(rho)
        good = np.abs(flat) < operator.reach
        if (flat[~good] < 0).any():
            good |= (flat < 0) & (flat > operator.lower())
        direct, total = np.full((2, 2, len(flat)), np.nan)
        if good.any():
            curve, chunks = (
                operator.logdet(logdet),
                np.array_split(flat[good], 1 + good.sum() // 200),
            )
            direct[:, good] = -np.hstack([curve(chunk)[1:] for chunk in chunks]) / operator.size
            total[:, good] = _mean_spill(operator, flat[good])
        direct, total = (part.reshape(2, *np.shape(rho)) for part in (direct, total))
    spill, slope = np.stack([direct, total - direct, total], axis=-1)
    return Multipliers(np.array([1.0, 0.0, 1.0]), spill, slope)


def _mean_spill(operator: Operator, rho: Array) -> Array:
    """Rows 1′G1/N and 1′G²1/N."""
    if operator.row_sum is not None:
        spill = operator.row_sum / (1 - rho * operator.row_sum)
        return np.array([spill, spill**2])
    ones = np.ones(operator.size)
    if len(rho) == 1:
        once = operator.spill(float(rho[0]), ones)
        return np.array([[once.mean()], [operator.spill(float(rho[0]), once).mean()]])
    basis = ones[:, None] / np.sqrt(operator.size)
    curve = projected_logdet(operator.lag, operator.solve, operator.reach, operator.lower, basis)
    return -curve(rho)[1:]


def effect_values(coefficients: Coefficients, multipliers: Multipliers) -> Array:
    """The effects, with shape (..., variables, summaries)."""
    beta, rho = coefficients.beta, np.asarray(coefficients.rho)[..., None]
    through = (beta * rho + coefficients.theta)[..., None] * multipliers.spill[..., None, :]
    return np.asarray(beta[..., None] * multipliers.own + through)


def effect_errors(coefficients: Coefficients, multipliers: Multipliers, cov: Array) -> Array:
    """Delta-method standard errors of `effect_values`, for a single estimate."""
    jacobian, rho = coefficients.jacobian, float(coefficients.rho)
    assert jacobian is not None
    beta, theta = coefficients.beta[:, None], coefficients.theta[:, None]
    gradient = np.empty((len(beta), len(multipliers.spill), 3))
    gradient[..., 0] = multipliers.own + rho * multipliers.spill
    gradient[..., 1] = multipliers.spill
    gradient[..., 2] = beta * multipliers.spill + (beta * rho + theta) * multipliers.slope
    return delta_errors(gradient, jacobian, cov)


def delta_errors(gradient: Array, jacobian: Array, cov: Array) -> Array:
    """Standard errors (v, m) from a `gradient` (v, m, c) and a `jacobian` (v, c, p)."""
    variance = ((gradient @ (jacobian @ cov @ jacobian.transpose(0, 2, 1))) * gradient).sum(-1)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))
