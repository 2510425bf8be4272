"""Spatial panel econometrics with space-time weights."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stwmpanel import datasets
    from stwmpanel.errors import StwmError, StwmWarning
    from stwmpanel.models.lasso import SpatialLasso, spatial_lasso
    from stwmpanel.models.loading import load
    from stwmpanel.models.named import (
        OLS,
        SAC,
        SAR,
        SDEM,
        SDM,
        SEM,
        SLX,
        ols,
        sac,
        sar,
        sdem,
        sdm,
        sem,
        slx,
    )
    from stwmpanel.plots.weights import plot_autocorrelation
    from stwmpanel.results.bayes import BayesResults
    from stwmpanel.results.comparison import SummaryTable, summary_table
    from stwmpanel.results.fit import SpatialResults
    from stwmpanel.results.hausman import hausman
    from stwmpanel.results.lasso import LassoResults
    from stwmpanel.studies.causality import granger
    from stwmpanel.studies.collection import FitCollection
    from stwmpanel.studies.montecarlo import MonteCarloResults, monte_carlo
    from stwmpanel.studies.robustness import compare_weights, sensitivity
    from stwmpanel.studies.simulation import simulate
    from stwmpanel.studies.subsets import by_group, by_period, rolling
    from stwmpanel.weights.autocorrelation import (
        autocorrelation,
        gearys_c,
        getis_ord_g,
        morans_i,
        plot_moran,
        spatial_gini,
    )
    from stwmpanel.weights.files.read import read_weights
    from stwmpanel.weights.rules import Decay, Ratio
    from stwmpanel.weights.spacetime import SpaceTimeWeights
    from stwmpanel.weights.spatial import SpatialWeights
    from stwmpanel.weights.time import TimeWeights

__version__ = "0.1.0"

__all__ = [
    "OLS",
    "SAC",
    "SAR",
    "SDEM",
    "SDM",
    "SEM",
    "SLX",
    "BayesResults",
    "Decay",
    "FitCollection",
    "LassoResults",
    "MonteCarloResults",
    "Ratio",
    "SpaceTimeWeights",
    "SpatialLasso",
    "SpatialResults",
    "SpatialWeights",
    "StwmError",
    "StwmWarning",
    "SummaryTable",
    "TimeWeights",
    "autocorrelation",
    "by_group",
    "by_period",
    "compare_weights",
    "datasets",
    "gearys_c",
    "getis_ord_g",
    "granger",
    "hausman",
    "load",
    "monte_carlo",
    "morans_i",
    "ols",
    "plot_autocorrelation",
    "plot_moran",
    "read_weights",
    "rolling",
    "sac",
    "sar",
    "sdem",
    "sdm",
    "sem",
    "sensitivity",
    "simulate",
    "slx",
    "spatial_gini",
    "spatial_lasso",
    "summary_table",
]

# A name's module loads on first use, so that work with weights alone, and a worker process that
# needs only an estimator, do not wait for statsmodels.
_HOMES = {
    "errors": "StwmError StwmWarning",
    "models.lasso": "SpatialLasso spatial_lasso",
    "models.loading": "load",
    "models.named": "OLS SAC SAR SDEM SDM SEM SLX ols sac sar sdem sdm sem slx",
    "plots.weights": "plot_autocorrelation",
    "results.bayes": "BayesResults",
    "results.comparison": "SummaryTable summary_table",
    "results.fit": "SpatialResults",
    "results.hausman": "hausman",
    "results.lasso": "LassoResults",
    "studies.causality": "granger",
    "studies.collection": "FitCollection",
    "studies.montecarlo": "MonteCarloResults monte_carlo",
    "studies.robustness": "compare_weights sensitivity",
    "studies.simulation": "simulate",
    "studies.subsets": "by_group by_period rolling",
    "weights.autocorrelation": (
        "autocorrelation gearys_c getis_ord_g morans_i plot_moran spatial_gini"
    ),
    "weights.files.read": "read_weights",
    "weights.rules": "Decay Ratio",
    "weights.spacetime": "SpaceTimeWeights",
    "weights.spatial": "SpatialWeights",
    "weights.time": "TimeWeights",
}


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return importlib.import_module("stwmpanel.datasets")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = value = getattr(importlib.import_module(f"stwmpanel.{home}"), name)
            return value
    raise AttributeError(f"module 'stwmpanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
