"""The sampler for normal errors, which sees the data only through `Surface`.

β and the effects are integrated out. What is left, (s, t, log σ), is proposed independently from a
grid and accepted by Metropolis–Hastings, so the grid decides the efficiency but not the
distribution. β then comes from its normal conditional.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.estimators.bayes.grid import Box, fit_grid, metropolis
from stwmpanel.estimators.bayes.priors import Priors
from stwmpanel.estimators.bayes.surface import Support, Surface, variance_ratio
from stwmpanel.estimators.likelihood import Likelihood
from stwmpanel.linalg.curves import at

#: Beyond this t, the unit effects would be more than 10⁶ times the size of the errors.
_LARGEST_SPREAD = 18.0
_BATCH_ENTRIES = 2**18


@dataclass(frozen=True)
class Draws:
    """Arrays whose first axes are (chain, draw). What a model lacks is None."""

    beta: Array
    sigma: Array
    spatial: Array | None = None
    phi: Array | None = None
    nu: Array | None = None
    effects: Array | None = None
    mean_effects: Array | None = None
    settled: bool = True


def back_substitute(upper: Array, right: Array) -> Array:
    """Solve triangular systems (…, k, k) for vectors (…, k)."""
    result = np.zeros(np.broadcast_shapes(upper.shape[:-1], right.shape))
    for i in reversed(range(right.shape[-1])):
        known = np.einsum("...j,...j->...", upper[..., i, i + 1 :], result[..., i + 1 :])
        result[..., i] = (right[..., i] - known) / upper[..., i, i]
    return result


class Regression:
    """The regression that is left at each of some values of s and t.

    With R the factor of Z, the data say that Rβ − `fitted` is N(0, σ²I). In the directions
    `_axes` of that vector, the prior says that `_gains` times it is N(`_gaps`, 1).
    """

    def __init__(
        self, likelihood: Likelihood, surface: Surface, rows: Array, points: dict[str, Array]
    ) -> None:
        problem, k = likelihood.problem, likelihood.problem.k
        factor, constant = surface(points)
        target = factor[:, :, -1]
        if problem.lag:
            target = target - points["s"][:, None] * factor[:, :, -2]
        self._root, self._fitted, self._df = factor[:, :k, :k], target[:, :k], likelihood.size - k
        self._squares = (target[:, k:] ** 2).sum(1)
        self._constant = constant - np.log(np.abs(np.einsum("aii->ai", self._root))).sum(1)
        if "t" in points:
            self._constant = self._constant - points["t"]
        self._informed = bool(len(rows))
        if self._informed:
            # P·R⁻¹: reversing both axes of R′ makes it upper triangular again.
            flipped = self._root.swapaxes(1, 2)[:, None, ::-1, ::-1]
            pulled = back_substitute(flipped, rows[:, :k][:, ::-1])[..., ::-1]
            left, self._gains, self._axes = _decompose(pulled)
            gaps = rows[:, k] - np.einsum("...ij,...j->...i", pulled, self._fitted)
            self._gaps = np.einsum("...ij,...i->...j", left, gaps)

    def log_density(self, log_sigma: Array) -> Array:
        """Of (s, t, log σ), but for the prior of σ. `log_sigma` has a row a point, or one row."""
        variance = np.exp(2 * log_sigma)
        total = self._constant[:, None] - self._df * log_sigma
        total = total - self._squares[:, None] / (2 * variance)
        for j in range(self._gains.shape[1] if self._informed else 0):
            spread = 1 + variance * self._gains[:, j, None] ** 2
            total -= (np.log(spread) + self._gaps[:, j, None] ** 2 / spread) / 2
        return np.asarray(total)

    def beta(self, sigma: Array, shocks: Array) -> Array:
        """A draw for each point, from standard normal `shocks` (points, k)."""
        if self._informed:
            gains = sigma[:, None] * self._gains
            along = np.einsum("...ij,...j->...i", self._axes, shocks)
            moved = gains * self._gaps / (1 + gains**2) + along / np.sqrt(1 + gains**2)
            shocks = shocks + np.einsum("...ij,...i->...j", self._axes, moved - along)
        return back_substitute(self._root, self._fitted + sigma[:, None] * shocks)


def _decompose(matrices: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition of each matrix."""
    if matrices.shape[1] > 1:
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        return left, values, right
    length = np.linalg.norm(matrices, axis=2, keepdims=True)
    return np.ones_like(length), length[:, 0], matrices / np.where(length > 0, length, 1)


class NormalSampler:
    """Finds where the posterior lies when it is made, and then draws at will."""

    def __init__(self, likelihood: Likelihood, priors: Priors, support: Support) -> None:
        self._likelihood, self._priors, self._support = likelihood, priors, support
        self._problem = likelihood.problem
        self._rows = priors.rows(self._problem)
        self._grid = fit_grid(self._on_grid, self._first_box(), self._clip)

    def _clip(self, box: Box) -> Box:
        box = dict(box)
        if "s" in box:
            box["s"] = self._support.clip(box["s"])
        if "t" in box:
            box["t"] = max(box["t"][0], 0.0), min(box["t"][1], _LARGEST_SPREAD)
        return box

    def _first_box(self) -> Box:
        """A generous neighbourhood of the highest peak of the likelihood."""
        likelihood, problem, operator = self._likelihood, self._problem, self._problem.operator
        peak, centre, reach = likelihood.maximize(self._support.bounds).point, {}, {}
        if problem.lag or problem.error:
            s = peak.rho + peak.lam
            centre["s"] = float(np.clip(s, *self._support.limits(s)))
            bend = abs(at(likelihood.lag_curve, centre["s"] / 2)[2])
            reach["s"] = 6 / math.sqrt(bend + operator.reach**-2)
            if self._priors.informed.any() and operator.is_small and not problem.filters_dummies:
                reach["s"] = math.inf  # a prior at odds with the data can move s anywhere
        if problem.random:
            n, T = problem.dummies.n, problem.dummies.T
            centre["t"] = math.log1p(T * peak.phi) / 2
            reach["t"] = 5 * math.sqrt(T / (T - 1) / n)
        box = self._clip({name: (x - reach[name], x + reach[name]) for name, x in centre.items()})
        self._surface = Surface(likelihood, self._support, box)
        # Such a prior can also give σ a second peak, so its whole range is scanned.
        step = 1 / math.sqrt(likelihood.size)
        scan = math.log(peak.sigma2) / 2 + np.arange(-25, 25, min(step, 0.1))
        regression = self._regression({name: np.array([x]) for name, x in centre.items()})
        values = regression.log_density(scan[None])[0] + self._priors.log_scale(scan)
        kept = scan[values > values.max() - 50]
        return box | {"log_sigma": (kept[0] - 3 * step, kept[-1] + 3 * step)}

    def _regression(self, points: dict[str, Array]) -> Regression:
        return Regression(self._likelihood, self._surface, self._rows, points)

    def _batches(self, points: dict[str, Array], count: int) -> Iterator[tuple[slice, Regression]]:
        size = max(_BATCH_ENTRIES // len(self._problem.triangle) ** 2, 256)
        for start in range(0, count, size):
            part = slice(start, start + size)
            yield part, self._regression({name: values[part] for name, values in points.items()})

    def _on_grid(self, box: Box, axes: dict[str, Array]) -> Array:
        *outer, _ = box
        if not self._surface.covers(box):
            spans = {name: box[name] for name in outer}
            self._surface = Surface(self._likelihood, self._support, spans)
        mesh = np.meshgrid(*(axes[name] for name in outer), indexing="ij")
        points = {name: values.ravel() for name, values in zip(outer, mesh, strict=True)}
        log_sigma = axes["log_sigma"]
        batches = self._batches(points, len(log_sigma) ** len(outer))
        values = np.vstack([regression.log_density(log_sigma[None]) for _, regression in batches])
        return (values + self._priors.log_scale(log_sigma)).reshape([len(log_sigma)] * len(box))

    def sample(self, rng: np.random.Generator, chains: int, tune: int, draws: int) -> Draws:
        """Run the chains, and drop the first `tune` steps of each."""
        problem, count = self._problem, chains * (tune + draws)
        points, proposed = self._grid.propose(rng, count)
        log_sigma = points["log_sigma"]
        weights, sigma = self._priors.log_scale(log_sigma) - proposed, np.exp(log_sigma)
        beta = rng.standard_normal((count, problem.k))
        for part, regression in self._batches(points, count):
            weights[part] += regression.log_density(log_sigma[part, None])[:, 0]
            beta[part] = regression.beta(sigma[part], beta[part])
        held = metropolis(rng, weights.reshape(chains, -1))[:, tune:]
        return Draws(
            beta[held],
            sigma[held],
            points["s"][held] if "s" in points else None,
            variance_ratio(problem, points["t"][held]) if problem.random else None,
            settled=self._grid.settled,
        )
