"""The log-likelihood of each draw, shared out among the rows."""

from __future__ import annotations

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.estimators.bayes.augmented import EffectsDesign
from stwmpanel.estimators.bayes.posterior import Posterior
from stwmpanel.estimators.bayes.student import log_student
from stwmpanel.estimators.bayes.surface import Jacobian, Span, Support, Surface
from stwmpanel.estimators.likelihood import Likelihood
from stwmpanel.estimators.noise import Noise
from stwmpanel.estimators.problem import Point, Problem
from stwmpanel.progress import track

_TOLERANCE = 1e-7


def draw_points(problem: Problem, posterior: Posterior) -> list[Point]:
    """Each draw, with the chains end to end."""
    flat = posterior.draws.reshape(-1, len(posterior.columns))
    names = {"rho": "rho"} if problem.lag else {"lam": "lambda"} if problem.error else {}
    names |= {"sigma2": "sigma2"} | ({"phi": "variance_ratio"} if problem.random else {})
    rows = np.column_stack([posterior.column(name) for name in names.values()]).tolist()
    return [
        Point(beta=beta, **dict(zip(names, row, strict=True)))
        for beta, row in zip(flat[:, : problem.k], rows, strict=True)
    ]


def sampled_innovations(problem: Problem, point: Point, effects: Array | None) -> Array:
    """ε, given the effects as the sampler for t errors holds them."""
    rest = problem.filter(point.lam, problem.remainder(point))
    if effects is None:
        return rest
    return np.asarray(rest - EffectsDesign(problem).times(np.array([point.lam]), effects[None])[0])


def _span(values: Array) -> Span:
    return float(values.min()), float(values.max()) + 1e-12


def pointwise(problem: Problem, posterior: Posterior, logdet: str) -> Array:
    """(chains, draws, N), summing over the rows to the log-likelihood with all its constants.

    Each row has its own innovation, and an equal share of the rest. With normal errors the
    effects are integrated out, and with t errors they are given.
    """
    likelihood, size = Likelihood(problem, problem.dummies, logdet), len(problem.y)
    support = Support.of(problem, (-np.inf, np.inf), logdet)
    points, axes = draw_points(problem, posterior), {}
    if problem.lag or problem.error:
        axes["s"] = np.array([point.rho + point.lam for point in points])
    result, variances = np.empty((len(points), size)), posterior.column("sigma2")
    steps = enumerate(track(points, "Log-likelihood"))
    if "nu" in posterior.columns[problem.k :]:
        shared, nu = -size / 2 * np.log(variances), posterior.column("nu")
        if axes:
            shared += Jacobian(likelihood, support, _span(axes["s"]), _TOLERANCE)(axes["s"])
        kept = posterior.effects
        for i, point in steps:
            effects = None if kept is None else kept[divmod(i, kept.shape[1])]
            squares = sampled_innovations(problem, point, effects) ** 2
            result[i] = log_student(squares / point.sigma2, nu[i])
    else:
        if problem.random:
            axes["t"] = np.log1p(problem.dummies.T * posterior.column("variance_ratio")) / 2
        spans = {name: _span(values) for name, values in axes.items()}
        shared = Surface(likelihood, support, spans, _TOLERANCE)(axes)[1]
        shared = shared - likelihood.size / 2 * np.log(2 * np.pi * variances)
        for i, point in steps:
            result[i] = -_squares(problem, point) / (2 * point.sigma2)
    result += shared[:, None] / size
    return result.reshape(*posterior.draws.shape[:2], size)


def _squares(problem: Problem, point: Point) -> Array:
    """Each row's part of the sum of squares. A random effect is split among its unit's rows."""
    size, dummies = len(problem.y), problem.dummies
    squares = Noise(problem, point).whiten(sampled_innovations(problem, point, None)) ** 2
    return (
        squares[:size] + squares[size:][dummies.unit_codes] / dummies.T
        if problem.random
        else squares
    )
