"""Spatial panel econometrics with space-time weights."""

from stwmpanel import datasets
from stwmpanel.errors import StwmError, StwmWarning
from stwmpanel.models.loading import load
from stwmpanel.models.named import OLS, SAC, SAR, SDEM, SDM, SEM, SLX, ols, sac, sar, sdem, sdm, sem, slx
from stwmpanel.results.fit import SpatialResults
from stwmpanel.weights.rules import Decay, Ratio
from stwmpanel.weights.spacetime import SpaceTimeWeights
from stwmpanel.weights.spatial import SpatialWeights
from stwmpanel.weights.time import TimeWeights

__version__ = "0.1.0"

__all__ = [
    "load",
    "OLS",
    "SAC",
    "SAR",
    "SDEM",
    "SDM",
    "SEM",
    "SLX",
    "ols",
    "sac",
    "sar",
    "sdem",
    "sdm",
    "sem",
    "slx",
    "SpatialResults",

    "Decay",
    "Ratio",
    "SpaceTimeWeights",
    "SpatialWeights",
    "StwmError",
    "StwmWarning",
    "TimeWeights",
    "datasets",
]
