"""Metropolis–Hastings in up to three variables, with proposals from a grid that fits itself."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from stwmpanel.arrays import Array
from stwmpanel.estimators.bayes.surface import Span

#: Cells on each axis, by the number of axes.
_CELLS = {1: 512, 2: 128, 3: 48}
#: A side moves out while the log density on it is within `_OPEN` of the peak, and moves in as far
#: as `_NEGLIGIBLE`. The gap between the two stops it from going to and fro.
_OPEN, _NEGLIGIBLE = 14.0, 18.0
_MOST_ROUNDS = 100

Box = dict[str, Span]


@dataclass(frozen=True)
class Grid:
    """The log density at the centres of equal cells. `settled` if they hold all its mass."""

    box: Box
    values: Array
    settled: bool = True

    @property
    def log_mass(self) -> float:
        """The log of the density's integral."""
        sides = [(high - low) / len(self.values) for low, high in self.box.values()]
        return float(special.logsumexp(self.values) + np.log(sides).sum())

    @property
    def peak(self) -> dict[str, float]:
        """The centre of the highest cell."""
        places = np.unravel_index(self.values.argmax(), self.values.shape)
        return {
            name: low + (high - low) * (int(place) + 0.5) / len(self.values)
            for (name, (low, high)), place in zip(self.box.items(), places, strict=True)
        }

    def holds(self, point: dict[str, float]) -> bool:
        """Whether `point`, which may leave out some axes, is within the box."""
        return all(self.box[name][0] <= x <= self.box[name][1] for name, x in point.items())

    def propose(self, rng: np.random.Generator, count: int) -> tuple[dict[str, Array], Array]:
        """Independent points, uniform within their cells, and the log density of each."""
        flat = self.values.ravel()
        mass = np.cumsum(np.exp(flat - flat.max()))
        cells = np.searchsorted(mass, rng.random(count) * mass[-1], side="right")
        places = np.unravel_index(cells, self.values.shape)
        points = {
            name: low + (high - low) * (place + rng.random(count)) / len(self.values)
            for (name, (low, high)), place in zip(self.box.items(), places, strict=True)
        }
        return points, flat[cells]


def fit_grid(
    density: Callable[[Box, dict[str, Array]], Array], box: Box, clip: Callable[[Box], Box]
) -> Grid:
    """Move and shrink `box` until it just holds the density, however narrow that is.

    `density` gives its log on the product of the axes, and `clip` cuts a box to its support.
    """
    cells = _CELLS[len(box)]
    shares, strides = (np.arange(cells) + 0.5) / cells, dict.fromkeys(box, 0.5)
    for _ in range(_MOST_ROUNDS):
        axes = {name: low + (high - low) * shares for name, (low, high) in box.items()}
        grid, wanted = Grid(box, density(box, axes)), {}
        for i, name in enumerate(box):
            profile = np.moveaxis(grid.values, i, 0).reshape(cells, -1).max(1)
            wanted[name] = _refit(box[name], profile.max() - profile, strides[name])
        box = clip(wanted)
        if all(_close(box[name], grid.box[name]) for name in box):
            return grid
        for name, (low, high) in grid.box.items():
            moved = box[name][0] < low or high < box[name][1]
            strides[name] = min(2 * strides[name], 4.0) if moved else 0.5
    return Grid(grid.box, grid.values, settled=False)


def _refit(span: Span, depth: Array, stride: float) -> Span:
    """Cut off the cells that lie deep below the peak, and add `stride` widths to an open side."""
    (low, high), cells = span, len(depth)
    first, last = np.flatnonzero(depth < _NEGLIGIBLE)[[0, -1]].tolist()
    before = -stride if depth[0] < _OPEN else max(first - 1, 0) / cells
    after = -stride if depth[-1] < _OPEN else max(cells - last - 2, 0) / cells
    return low + before * (high - low), high - after * (high - low)


def _close(new: Span, old: Span) -> bool:
    return old[0] <= new[0] and new[1] <= old[1] and new[1] - new[0] > 0.6 * (old[1] - old[0])


def metropolis(rng: np.random.Generator, log_weights: Array) -> Array:
    """The proposal that each chain holds after each step, as a position in the flattened array.

    `log_weights` (chains, steps) is the log of the target over the proposal density.
    """
    barriers = log_weights + rng.standard_exponential(log_weights.shape)
    held: list[int] = []
    for weights, limits in zip(log_weights.tolist(), barriers.tolist(), strict=True):
        current, place = -np.inf, len(held)
        for step, (weight, limit) in enumerate(zip(weights, limits, strict=True), place):
            if limit > current:
                current, place = weight, step
            held.append(place)
    return np.reshape(held, log_weights.shape)
