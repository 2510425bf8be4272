"""Spatial panel econometrics with space-time weights."""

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
