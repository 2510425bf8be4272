"""The posterior of the response to a shock, without an array of draws by rows."""

from __future__ import annotations

import math

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.estimators.bayes.interpolation import Polynomial
from stwmpanel.estimators.bayes.surface import Stretch, Support, span_of
from stwmpanel.linalg.operator import Operator
from stwmpanel.linalg.qr import triangle


def response_moments(
    operator: Operator, shock: Array, beta: Array, theta: Array, rho: Array
) -> tuple[Array, Array]:
    """The mean and standard deviation of β·shock + (βρ + θ)·G(ρ)·shock, over draws of the three.

    Once G(ρ)·shock is a polynomial, the response is linear in a few functions of the draws.
    """
    if np.ptp(rho):
        stretch = Stretch(Support(operator), span_of(rho))
        tolerance = 1e-7 * operator.lag(shock).max() + 1e-300
        polynomial = Polynomial(
            lambda z: operator.spill(stretch.undo(z), shock), [stretch.span], tolerance
        )
        basis, shapes = polynomial.basis(0, stretch(rho)), polynomial.coefficients
    else:
        basis, shapes = np.ones((len(rho), 1)), operator.spill(float(rho[0]), shock)[None]
    features = np.column_stack([beta, (beta * rho + theta)[:, None] * basis])
    mean, shapes = features.mean(0), np.vstack([shock, shapes])
    spread = np.linalg.norm(triangle(features - mean) @ shapes, axis=0)
    return mean @ shapes, spread / math.sqrt(len(rho) - 1)
