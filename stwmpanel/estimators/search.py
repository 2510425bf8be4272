"""Maximisation in one or two bounded variables, from every peak of a grid."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from stwmpanel.arrays import Array

_MOST_PEAKS = 4
_MOST_STEPS = 100

#: Value, gradient and Hessian at a point.
Expansion = Callable[[Array], tuple[float, Array, Array]]


def grid(low: float, high: float, count: int) -> Array:
    """Points from `low` to `high` that crowd at the ends, where a likelihood bends most."""
    points = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2
    points[-1] = high
    return points


def peaks(values: Array) -> list[tuple[int, ...]]:
    """The highest few entries of a 1-d or 2-d array that no neighbour beats."""
    highest = values
    for _ in range(values.ndim):
        wider = highest.copy()
        np.maximum(wider[1:], highest[:-1], out=wider[1:])
        np.maximum(wider[:-1], highest[1:], out=wider[:-1])
        highest = wider.T
    found = values >= highest
    order = np.argsort(-values[found], kind="stable")[:_MOST_PEAKS]
    return [tuple(place) for place in np.argwhere(found)[order].tolist()]


def climb_line(
    function: Callable[[float], tuple[float, float, float]],
    start: float,
    stride: float,
    low: float,
    high: float,
) -> tuple[float, float, bool]:
    """Newton's method inside a shrinking bracket. Gives the point, its value and success."""
    x, left, right, tol = start, -np.inf, np.inf, 1e-9 * (high - low)
    for _ in range(_MOST_STEPS):
        value, slope, bend = function(x)
        if (x <= low and slope <= 0) or (x >= high and slope >= 0) or right - left <= tol:
            return x, value, True
        left, right = (x, right) if slope > 0 else (left, x)
        step = -slope / bend if bend < 0 else np.copysign(np.inf, slope)
        # Beside a bound a step can be tiny only because the curvature is huge.
        if abs(step) <= tol and abs(step * slope) <= 1e-9:
            return min(max(x + step, low), high), value, True
        if abs(step) > stride:
            step, stride = np.copysign(stride, step), 2 * stride
        x = x + step if left < x + step < right else (left + right) / 2
        if not np.isfinite(x):
            x = left if np.isfinite(left) else right
            return x, value, bool(np.isfinite(slope))
        x = min(max(x, low), high)
    return x, value, False


def differences(
    function: Callable[[Array], float], x: Array, steps: Array, low: Array
) -> tuple[float, Array, Array]:
    """Value, gradient and Hessian by central differences that never go below `low`."""
    centre, moves = np.maximum(x, low + steps), np.diag(steps)
    value = function(centre)
    up = np.array([function(centre + move) for move in moves])
    down = np.array([function(centre - move) for move in moves])
    gradient, hessian = (up - down) / (2 * steps), np.diag((up - 2 * value + down) / steps**2)
    if len(x) == 2:
        corner = function(centre + steps)
        hessian[0, 1] = hessian[1, 0] = (corner - up.sum() + value) / steps.prod()
    if not np.array_equal(centre, x):
        value, gradient = function(x), gradient + hessian @ (x - centre)
    return value, gradient, hessian


def climb_box(
    function: Callable[[Array], float],
    expand: Expansion,
    start: Array,
    strides: Array,
    low: Array,
    high: Array,
) -> tuple[Array, bool]:
    """Projected Newton steps of at most `strides`, halved until they gain."""
    x = start
    for _ in range(_MOST_STEPS):
        value, gradient, hessian = expand(x)
        free = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))
        if not free.any():
            return x, True
        scale = strides[free]
        bends, axes = np.linalg.eigh(hessian[np.ix_(free, free)] * np.outer(scale, scale))
        move = axes @ (axes.T @ (gradient[free] * scale) / np.maximum(np.abs(bends), 1e-9))
        step = np.zeros(len(x))
        step[free] = scale * move / max(1.0, np.abs(move).max())
        gain = gradient @ step
        if gain <= 1e-9:
            return np.clip(x + step, low, high), True
        for _ in range(30):
            trial = np.clip(x + step, low, high)
            if function(trial) > value - (1e-13 * abs(value) if gain < 1e-5 else 0):
                break
            step /= 2
        else:
            return x, bool(gain <= 1e-4)
        if np.abs((trial - x) / strides).max() <= 1e-9:
            return trial, bool(gain <= 1e-4)
        x = trial
    return x, False
