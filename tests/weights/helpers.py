import numpy as np
import pandas as pd

import stwmpanel as stp
from stwmpanel.panel.design import build_design

UNITS = list("abcdef")
YEARS = [2001, 2002, 2003, 2004]


def ring(n=6, seed=None):
    """Links to both sides on a circle, with random weights if there is a seed."""
    matrix = np.roll(np.eye(n), 1, axis=1) + np.roll(np.eye(n), -1, axis=1)
    return matrix if seed is None else matrix * np.random.default_rng(seed).uniform(1, 2, (n, n))


def weights(seed=0):
    return stp.SpatialWeights(ring(seed=seed), UNITS)


def by_row(matrix):
    sums = matrix.sum(1, keepdims=True)
    return matrix / np.where(sums > 0, sums, 1)


def panel(units=UNITS, periods=YEARS):
    """Time-major rows whose y and z are smooth around the ring, so Moran's I is well above 0."""
    frame = pd.MultiIndex.from_product([periods, units], names=["t", "u"]).to_frame(index=False)
    rng = np.random.default_rng(1)
    wave = np.tile(np.sin(2 * np.pi * np.arange(len(units)) / len(units)), len(periods))
    noise = rng.normal(0, 0.15, (3, len(frame)))
    return frame.assign(y=3 + wave + noise[0], z=3 + wave + noise[1], x=noise[2])


def design(frame=None, formula="y ~ x", **options):
    frame = panel() if frame is None else frame
    return build_design(formula, frame, **{"unit": "u", "time": "t", **options})


def dense(bound):
    """A as the operator applies it, checked against the weights that the user sees."""
    matrix = bound.operator.lag(np.eye(bound.operator.size))
    np.testing.assert_allclose(bound.weights.to_dense(), matrix, atol=1e-14)
    return matrix


def naive(statistic, y, w):
    """The four statistics straight from their definitions."""
    n, z, gaps = len(y), y - y.mean(), y[:, None] - y
    if statistic == "moran":
        return n / w.sum() * (z @ w @ z) / (z @ z)
    if statistic == "geary":
        return (n - 1) * (w * gaps**2).sum() / (2 * w.sum() * (z @ z))
    if statistic == "getis_ord":
        return y @ w @ y / (np.outer(y, y).sum() - y @ y)
    return (w * abs(gaps)).sum() / (2 * n**2 * y.mean())
