"""Average direct, indirect and total effects, and when they exist."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array
from stwmpanel.estimators import dynamic
from stwmpanel.estimators.effects import (
    KINDS,
    Coefficients,
    Multipliers,
    average_multipliers,
    effect_errors,
    effect_values,
)
from stwmpanel.progress import showing
from stwmpanel.results.base import critical_value, two_sided
from stwmpanel.results.prediction import Prediction

COLUMNS = ("estimate", "std_err", "z", "pvalue", "ci_lower", "ci_upper")


def effects_index(
    variables: Sequence[str], kinds: Sequence[str] = KINDS, middle: pd.Index | None = None
) -> pd.MultiIndex:
    """(variable, effect), with `middle` between them, coded so that `.loc` is quick and quiet."""
    levels: list[Any] = [variables, kinds] if middle is None else [variables, middle, kinds]
    names = ["variable", "effect"] if middle is None else ["variable", middle.name, "effect"]
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=names, verify_integrity=False)


def inference_frame(
    values: Array, errors: Array, index: pd.Index, alpha: float, df: float | None
) -> pd.DataFrame:
    """The standard columns. An effect that is zero by construction has no z or p-value."""
    values, errors = values.ravel(), errors.ravel()
    half = critical_value(alpha, df) * errors
    z = values / np.where(errors > 0, errors, np.nan)
    table = np.column_stack([values, errors, z, two_sided(z, df), values - half, values + half])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


class Effects(Prediction):
    """What a change in a regressor does to y."""

    @property
    def spectral_radius(self) -> float:
        """The largest root of a dynamic model, which is stable if this is below 1."""
        if not self._setup.spec.dynamic:
            raise self._lacks("spectral_radius", "dynamic=...")
        return self._root(self._params)

    def _root(self, params: Array) -> float:
        problem = self._setup.problem
        tau, eta = self._setup.spec.dynamics.values(params[: problem.k])
        return dynamic.largest_root(dynamic.space_of(problem), tau, eta, params[problem.k])

    def _coefficients(self, params: Array, run: str | None) -> Coefficients:
        """Each variable's coefficients for one parameter vector, or for rows of draws."""
        setup = self._setup
        short = setup.coefficients(params)
        if run != "long":
            return short
        selector = setup.spec.dynamics.selector(setup.problem.k, params.shape[-1])
        return dynamic.long_run(short, params, selector)

    def _obstacle(self, run: str | None) -> str | None:
        """Why the effects do not exist, if they do not."""
        if not self._invertible:
            return (
                f"rho = {self._estimate.rho:.6g} is at or beyond its bound, where the spatial "
                "multiplier does not exist, so the effects are NaN."
            )
        if run == "long" and self.spectral_radius >= 1:
            return (
                f"The process is not stable (largest root {self.spectral_radius:.4f}), so it has "
                'no long run and those effects are NaN. Use run="short" or by="horizon".'
            )
        if run == "long" and not self._has_long_run(self._params):
            return (
                "(rho + eta)/(1 - tau) lies outside the range of rho for these weights, so the "
                'long-run effects are NaN. The process is stable: add up those of by="horizon".'
            )
        return None

    def _has_long_run(self, params: Array) -> bool:
        """A stable process can leave the range of ρ only if W has no negative eigenvalue."""
        rho = float(self._coefficients(params, "long").rho)
        return self._root(params) < 1 and self._setup.problem.operator.admits(rho)

    def _multipliers(self, coefficients: Coefficients, run: str | None) -> Multipliers:
        rho = coefficients.rho * (np.nan if self._obstacle(run) else 1)
        operator, lag = self._setup.problem.operator, self._setup.spec.lag
        with showing(self._progress):
            return average_multipliers(operator, rho if lag else None, self._logdet)

    def _average_effects(self, run: str | None = None) -> tuple[Array, Array]:
        """Estimates and standard errors, each (variables, 3), with no labels and no warning."""
        coefficients = self._coefficients(self._params, run)
        multipliers = self._multipliers(coefficients, run)
        errors = effect_errors(coefficients, multipliers, self._estimate.cov)
        return effect_values(coefficients, multipliers), errors

    def _effects_frame(self, run: str | None, alpha: float) -> pd.DataFrame:
        index = effects_index(self._setup.variables)
        return inference_frame(
            *self._average_effects(run), index, alpha, self._estimate.df_inference
        )
