"""Hausman's comparison of a consistent fit with an efficient one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array
from stwmpanel.diagnostics.outcomes import as_frame, chi_squared
from stwmpanel.diagnostics.panel import contrast, with_few_units
from stwmpanel.errors import StwmError, few, warn
from stwmpanel.estimators.decorrelation import decorrelation
from stwmpanel.estimators.equation import Equation, Instruments
from stwmpanel.estimators.information import Information
from stwmpanel.estimators.noise import Noise
from stwmpanel.estimators.problem import Point
from stwmpanel.estimators.screening import dependencies
from stwmpanel.linalg.qr import triangle
from stwmpanel.results.diagnostics import Diagnostics
from stwmpanel.results.hypotheses import same_weights

#: Covariances from different estimators carry noise. An eigenvalue of their difference that is
#: smaller than this share of the greatest cannot be told from zero.
_NOISE = 0.03


def hausman(fixed: Diagnostics, random: Diagnostics) -> pd.DataFrame:
    """Test whether an efficient fit agrees with one that is consistent more widely.

    The statistic is d′(V₁ − V₂)⁺d, with d the difference in the parameters that both fits have,
    and `df` is the rank of V₁ − V₂. For two likelihood fits both covariances are taken at the
    efficient estimates; otherwise they are brought to the same σ². If the difference is still
    indefinite, `null` says so and only its positive directions count. Other pairs that are both
    linear in y, such as two by instruments or OLS and SEM, use the variance of d itself.

    Parameters
    ----------
    fixed : results
        The fit that is consistent either way: fixed effects, say, or instrumental variables.
    random : results
        The fit that is efficient under the null: random effects, say, or the likelihood.
        The two may be given in the other order where fixed effects or instruments tell them apart.

    Returns
    -------
    DataFrame
        One row. ``attrs["eigenvalues"]`` are those of V₁ − V₂, as shares of V₁.

    Examples
    --------
    >>> import stwmpanel as stp
    >>> data, W = stp.datasets.munnell()
    >>> fixed, random = (
    ...     stp.sar("np.log(gsp) ~ np.log(emp) + unemp", data, W, unit="state", time="year",
    ...             effects=effects).fit()
    ...     for effects in ("unit", "random")
    ... )
    >>> print(stp.hausman(fixed, random).loc["hausman", "df"])
    3.0
    """
    _check_fits(fixed, random)
    if _is_wider(random, fixed) and not _is_wider(fixed, random):
        fixed, random = random, fixed
    linear = _by_weights(fixed, random)
    _check_pair(fixed, random, linear)
    first, second = fixed._setup.param_names, random._setup.param_names
    skipped = ["Intercept", *["lambda"] * linear]
    shared = [name for name in first if name in second and name not in skipped]
    if not shared:
        raise StwmError("The fits share no parameter but the intercept. Add a regressor.")
    one, two = ([names.index(name) for name in shared] for names in (first, second))
    if linear:
        wide, narrow = _weights(fixed)[:, one], _weights(random)[:, two]
        larger = _variance(random, wide)
        smaller = larger - _variance(random, wide - narrow)
    else:
        larger, smaller = _covariances(fixed, random)
        larger, smaller = larger[np.ix_(one, one)], smaller[np.ix_(two, two)]
    if not (np.isfinite(larger).all() and np.isfinite(smaller).all()):
        raise StwmError("One of the fits has no standard errors. See its summary.")
    gap = fixed._params[one] - random._params[two]
    found = contrast(gap, larger, smaller, _NOISE * (fixed.method == "iv" and not linear))
    if not found.rank:
        raise StwmError(
            "The variance difference is not positive in any direction: the second fit is no more "
            "precise than the first. Pass the consistent fit first and the efficient one second."
        )
    fixed._warn_if_unsettled()
    random._warn_if_unsettled()
    null = "both fits are consistent" + "; indefinite variance" * bool(found.negative)
    if found.ratios[0] < -_NOISE * found.ratios[-1]:
        warn(
            f"The variance difference is indefinite, with {found.negative} of {len(shared)} "
            "eigenvalues negative, so the second fit is not the more efficient throughout. The "
            "statistic uses the positive directions only, and may mislead."
        )
    outcome = chi_squared(found.statistic, found.rank, null)
    problem = random._setup.problem
    if linear and fixed._setup.problem.dummies.unit and problem.random and problem.error:
        outcome = with_few_units(outcome, problem.dummies.n, problem.k)
    frame = as_frame({"hausman": outcome})
    frame.attrs["eigenvalues"] = found.ratios.tolist()
    return frame


def _check_fits(fixed: Any, random: Any) -> None:
    for fit in (fixed, random):
        if not isinstance(fit, Diagnostics):
            raise StwmError(f"hausman takes two fitted models, not {type(fit).__name__}.")
        if fit._checks.robust or fit.method == "bayes":
            raise StwmError(
                "Hausman's variance needs an efficient fit, which a robust covariance denies and "
                'a posterior does not give. Fit both by "ml", "ols" or "iv", with '
                'cov_type="nonrobust".'
            )
        if fit._checks.biased or fit._setup.has_lagged_response:
            raise StwmError(
                "Hausman's test needs consistent estimates and their usual variance. Fit both "
                "without bias_correction=False and without dynamic= or other lags of the response."
            )


def _is_wider(fit: Diagnostics, other: Diagnostics) -> bool:
    """Whether `fit` has fixed effects or instruments that `other` lacks."""
    own, others = fit._setup.problem.dummies, other._setup.problem.dummies
    instrumented = fit.method == "iv" and other._checks.at_maximum
    return own.unit > others.unit or own.time > others.time or instrumented


def _check_pair(fixed: Diagnostics, random: Diagnostics, linear: bool) -> None:
    wide, narrow = fixed._setup.problem, random._setup.problem
    if wide.y.shape != narrow.y.shape or not np.array_equal(wide.y, narrow.y):
        raise StwmError("The fits have different rows or responses. Fit both to the same data.")
    if random._setup.spec.name != "ols" and not same_weights(wide, narrow):
        raise StwmError(
            "The fits have different weights. Give both the same W, time_weights and standardize."
        )
    if not (linear or _subtractable(fixed, random)):
        raise StwmError(
            "Hausman's test misses its size for this pair of estimators. Compare two fits by "
            'likelihood or least squares, two by method="iv" without instruments of your own, or '
            'method="iv" with a likelihood or least-squares fit that has the same effects.'
        )
    _check_nesting(fixed, random, linear)


def _check_nesting(fixed: Diagnostics, random: Diagnostics, linear: bool) -> None:
    wide, narrow = fixed._setup.problem, random._setup.problem
    has = {*fixed._setup.all_names, *fixed._setup.param_names, "Intercept", *["lambda"] * linear}
    if narrow.k:
        factor = triangle(wide.dummies.demean(narrow.Z))
        spanned = dependencies(factor, np.linalg.norm(narrow.Z, axis=0))
        has |= {random._setup.names[j] for j, needed in spanned.items() if not needed}
    lacks = [name for name in random._setup.param_names if name not in has]
    kinds = {
        "unit effects": (narrow.dummies.unit and not wide.dummies.unit)
        or (narrow.random and not (wide.random or wide.dummies.unit)),
        "time effects": narrow.dummies.time and not wide.dummies.time,
    }
    if lacks := lacks + [kind for kind, absent in kinds.items() if absent]:
        raise StwmError(
            f"The first fit lacks the second's {few(lacks)}, so it is not the one that is valid "
            "more widely. Pass the consistent fit (fixed effects) first, then the efficient one."
        )


def _subtractable(fixed: Diagnostics, random: Diagnostics) -> bool:
    """Other pairs are so close in variance that its noise spoils the test's size."""
    first, second = (fit._checks.at_maximum or fit.method == "ols" for fit in (fixed, random))
    same_effects = fixed._setup.spec.effects == random._setup.spec.effects
    return second and (first or (fixed.method == "iv" and same_effects))


def _by_weights(fixed: Diagnostics, random: Diagnostics) -> bool:
    """Whether both estimates are weighted sums of y, and their covariances cannot be subtracted."""
    for fit in (fixed, random):
        own = any(fit._options.get(name) is not None for name in ("endogenous", "instruments"))
        if own or (fit._setup.spec.lag and fit.method not in ("iv", "gmm")):
            return False
    return random._setup.spec.error > fixed._setup.spec.error or not _subtractable(fixed, random)


def _weights(fit: Diagnostics) -> Array:
    """The (N, p) matrix whose transpose takes the disturbances to the errors of β and ρ."""
    problem, lam, phi = fit._setup.problem, fit._estimate.lam, fit._estimate.phi
    order = fit._options.get("w_lags") or 2 * problem.lag
    instruments = Instruments(tuple(fit._setup.param_names), problem.Z[:, :0], order=order)
    stage = Equation(problem, instruments).fit(lam, phi)
    weights = decorrelation(problem, lam, phi)(stage.influence)
    return np.asarray(weights - lam * problem.operator.lag(weights, True))


def _variance(fit: Diagnostics, weights: Array) -> Array:
    """The covariance of weights′u, for disturbances u as `fit` has them."""
    problem, estimate = fit._setup.problem, fit._estimate
    if estimate.lam:
        weights = problem.operator.solve(estimate.lam, weights, transpose=True)
    loadings = Noise(problem, estimate).gather(weights)
    return np.asarray(estimate.sigma2 * loadings.T @ loadings)


def _covariances(fixed: Diagnostics, random: Diagnostics) -> tuple[Array, Array]:
    """Both under the null, so that they differ by what the estimators do and not by noise."""
    estimate = random._estimate
    if not all(fit._checks.at_maximum for fit in (fixed, random)):
        return fixed._estimate.cov * (random.sigma2 / fixed.sigma2), estimate.cov
    values = dict(zip(random._setup.names, estimate.beta, strict=True))
    covariances = []
    for fit in (fixed, random):
        setup = fit._setup
        beta = np.array([values.get(name, 0.0) for name in setup.names])
        phi = estimate.phi * setup.problem.random
        point = Point(
            beta=beta, sigma2=estimate.sigma2, rho=estimate.rho, lam=estimate.lam, phi=phi
        )
        information = Information(setup.problem, point, setup.problem.dummies, fit._logdet)
        covariances.append(information.covariance())
    return covariances[0], covariances[1]
