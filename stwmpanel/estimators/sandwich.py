"""Covariances of estimators whose errors are linear and quadratic in the shocks.

A quadratic form such as ε′Gε pairs the errors of different units. Its variance is therefore not
a sum of squared cluster scores: each pair of clusters adds a term of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.estimators.covariance import Covariance, nested
from stwmpanel.estimators.cumulants import shock_cumulants
from stwmpanel.estimators.decorrelation import Transform, decorrelation
from stwmpanel.estimators.noise import Noise
from stwmpanel.estimators.problem import Point, Problem
from stwmpanel.linalg.moments import signs
from stwmpanel.linalg.traces import Form, Traces
from stwmpanel.progress import track

#: Every column is taken while columns × rows is at most this.
_EXACT_ENTRIES = 5e6
#: Groups × probes for the terms between clusters, whose sum is then known to about 0.5%.
_SAMPLED_GROUPS = 1e5
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Probes:
    """Blocks of vectors of length `size`, each of which will be spread over `rows` rows.

    They are the columns of the identity where those are affordable, and else `wanted` seeded
    random signs. Either way their outer products sum to the identity, at least on average.
    """

    size: int
    rows: int
    wanted: int

    @property
    def exact(self) -> bool:
        return self.size <= self.wanted or self.size * self.rows <= _EXACT_ENTRIES

    def __iter__(self) -> Iterator[Array]:
        width, generator = max(100_000 // self.rows, 4), np.random.default_rng(0)
        count = self.size if self.exact else self.wanted
        for start in track(range(0, count, width), "Standard errors"):
            columns = min(width, count - start)
            if self.exact:
                yield np.eye(self.size, columns, -start)
            else:
                yield signs(generator, self.size, columns) / math.sqrt(count)


@dataclass(frozen=True, eq=False)
class Expansion:
    """Estimates whose errors are `linear`′w + `loadings`·(w′F·w less its mean, for F in `forms`).

    w are the shocks of `noise`, each of variance σ². For p estimates and m forms, `linear` is
    (len(w), p) and `loadings` is (p, m).
    """

    problem: Problem
    point: Point
    noise: Noise
    linear: Array
    forms: Sequence[Form]
    loadings: Array

    @cached_property
    def _shocks(self) -> Array:
        problem, point = self.problem, self.point
        return self.noise.whiten(problem.filter(point.lam, problem.remainder(point)))

    @cached_property
    def sigma2(self) -> float:
        return float(self._shocks @ self._shocks / self.problem.rank)

    def identical(self, traces: Traces, normal: Array, sigma2: float) -> Array:
        """The covariance for shocks of one distribution, whatever its skewness and kurtosis.

        `normal` is the covariance of the forms in standard normal shocks.
        """
        own, effects = shock_cumulants(self.problem, self.point)
        rows, diagonal = len(self.problem.y), traces.diagonal
        skewness = np.repeat([own[0], effects[0]], [rows, self.noise.size - rows])
        between = diagonal[:, rows:] @ diagonal[:, rows:].T
        quadratic = normal + own[1] * (traces.diagonal_cross - between) + effects[1] * between
        mixed = sigma2**1.5 * self.loadings @ (diagonal * skewness) @ self.linear
        result = sigma2 * self.linear.T @ self.linear + mixed + mixed.T
        return np.asarray(result + sigma2**2 * self.loadings @ quadratic @ self.loadings.T)

    @cached_property
    def _root(self) -> Transform:
        return decorrelation(self.problem, self.point.lam, self.point.phi)

    def _to_rows(self, shocks: Array) -> Array:
        """A rotation that folds the random effects into the rows, so that rows can be grouped."""
        return self._root(self.noise.spread(shocks)) if self.problem.random else shocks

    def _from_rows(self, rows: Array) -> Array:
        return self.noise.gather(self._root(rows)) if self.problem.random else rows

    @cached_property
    def _mix(self) -> Array:
        """Orthonormal combinations of the forms, as few as `loadings` needs."""
        rows = self.loadings[self.loadings.any(1)]
        if not len(rows):
            return np.asarray(rows)
        _, sizes, basis = np.linalg.svd(rows / np.abs(rows).max(1)[:, None], full_matrices=False)
        return np.asarray(basis[sizes > 1e-10])

    def _apply(self, rows: Array, symmetric: bool) -> Array:
        """Each combination in `_mix`, or its symmetric part, times the (N, b) `rows`."""
        shocks = self._from_rows(rows)
        result = np.zeros((len(self._mix), *shocks.shape))
        sides = (False, True) if symmetric else (False,)
        for form, weights in zip(self.forms, self._mix.T / len(sides), strict=True):
            for transpose in sides:
                result += weights[:, None, None] * form(shocks, transpose, _TOLERANCE)
        return np.array([self._to_rows(part) for part in result]) if self.problem.random else result

    def _means(self) -> Array:
        """The (N, c) share of each row in the mean of each combination."""
        size = len(self.problem.y)
        parts = (
            np.einsum("cib,ib->ic", self._apply(block, False), block)
            for block in Probes(size, size, 64)
        )
        return np.asarray(self.sigma2 * sum(parts))

    def robust(self, covariance: Covariance) -> Array:
        """The covariance for shocks that are independent only between groups."""
        dummies, resid = self.problem.dummies, self._to_rows(self._shocks)
        scores = self._to_rows(self.linear) * resid[:, None]
        if not np.isfinite(self.loadings).all():
            return np.full((len(self.loadings),) * 2, np.nan)
        if not len(self._mix):
            return covariance.sandwich(scores, dummies)
        lift = self.loadings @ self._mix.T
        if covariance.times is not None:
            # Each pair of errors is credited to its later period, so the kernel sees them all.
            quadratic = self._apply(resid[:, None], False)[..., 0].T * resid[:, None]
            scores = scores + (quadratic - self._means()) @ lift.T
            return covariance.sandwich(scores - scores.mean(0), dummies)
        # Demeaning shrinks each residual, and so a product of two residuals twice.
        shrink = 1 - covariance.costly_effects(dummies) / dummies.size
        own, pairs = _pairs(self._apply, resid / math.sqrt(shrink), covariance)
        if covariance.codes is not None and not nested(covariance.codes, dummies.unit_codes):
            own = own - covariance.sums(self._means())
        sizes = covariance.sums(np.ones((dummies.size, 1)))
        own = own - sizes * own.sum(0) / dummies.size
        sums = covariance.sums(scores) / math.sqrt(shrink) + own @ lift.T
        correction = covariance.correction(dummies, len(lift)) * shrink
        return np.asarray(correction * (sums.T @ sums + lift @ pairs @ lift.T))


def _pairs(
    apply: Callable[[Array, bool], Array], resid: Array, covariance: Covariance
) -> tuple[Array, Array]:
    """Split e′S·e into its terms within each group, and the variance of those between groups.

    With C_gh = e_g′S_gh·e_h, these are the diagonal of C and 2·Σ C_gh² over g ≠ h.
    """
    groups = covariance.count or len(resid)
    probes = Probes(groups, len(resid), max(8, math.ceil(_SAMPLED_GROUPS / groups)))
    own, squares, column = np.zeros((1, 1)), np.zeros((1, 1)), resid[:, None]
    for block in probes:
        images = apply(column * covariance.spread(block), True) * column
        images = np.array([covariance.sums(image) for image in images])
        own = own + np.einsum("cgb,gb->gc", images, block)
        flat = images.reshape(len(images), -1)
        squares = squares + flat @ flat.T
    # The second term makes up for the sampling noise in `own`, wherever that is squared.
    factor = 2 if probes.exact else 2 + 1 / (probes.wanted - 1)
    return own, factor * (squares - own.T @ own)
