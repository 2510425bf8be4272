"""Spatial panel econometrics with space-time weights."""

from stwmpanel import datasets
from stwmpanel.errors import StwmError, StwmWarning
from stwmpanel.weights.rules import Decay, Ratio
from stwmpanel.weights.spacetime import SpaceTimeWeights
from stwmpanel.weights.spatial import SpatialWeights
from stwmpanel.weights.time import TimeWeights

__version__ = "0.1.0"

__all__ = [
    "Decay",
    "Ratio",
    "SpaceTimeWeights",
    "SpatialWeights",
    "StwmError",
    "StwmWarning",
    "TimeWeights",
    "datasets",
]
