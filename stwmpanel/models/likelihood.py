"""``method="ml"`` and ``method="ols"``."""

from __future__ import annotations

from functools import partial
from typing import Any

from stwmpanel.errors import check_choice
from stwmpanel.estimators.dynamic import fit_dynamic
from stwmpanel.estimators.ml import fit_ml
from stwmpanel.estimators.problem import Estimator
from stwmpanel.models.options import FitOptions, Method
from stwmpanel.results.setup import Setup


def _prepare(setup: Setup, options: FitOptions) -> Estimator:
    check_choice("cov_type", options.cov_type, ["nonrobust"])
    settings: dict[str, Any] = {
        "bias_correction": options.bias_correction,
        "logdet": options.logdet,
        "bounds": options.rho_bounds,
    }
    if setup.spec.dynamic:
        return partial(fit_dynamic, dynamics=setup.spec.dynamics, **settings)
    return partial(fit_ml, **settings)


def _not_least_squares(setup: Setup) -> str | None:
    if setup.spec.lag or setup.spec.error:
        return "least squares cannot estimate rho or lambda"
    return "random effects need their variance estimated" if setup.problem.random else None


ML = Method(_prepare)
OLS = Method(_prepare, _not_least_squares)
