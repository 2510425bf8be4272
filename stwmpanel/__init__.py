"""Spatial panel econometrics with space-time weights."""

from stwmpanel.errors import StwmError, StwmWarning

__version__ = "0.1.0"

__all__ = [
    "StwmError",
    "StwmWarning",
]
