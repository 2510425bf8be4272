"""What all plots share: axes, colours that are safe for colour-blind readers, legible ticks."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array
from stwmpanel.errors import StwmError, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, the darkest first. Pair them with `MARKERS`, so that print works too.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
GREY = "#888888"
#: Colour maps for sizes, and for values on either side of zero.
SEQUENTIAL, DIVERGING = "viridis_r", "RdBu_r"

_SMALLEST_FONT, _LARGEST_FONT = 6.0, 10.0
_LONGEST = 28


def get_axes(ax: Axes | None, size: tuple[float, float] = (7.0, 4.2)) -> Axes:
    """`ax`, or new axes in a figure of `size` inches. Global settings are left alone."""
    if ax is None:
        ax = require("matplotlib.pyplot", "plot").subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, require("matplotlib.axes", "plot").Axes):
        raise StwmError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def plain(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        label = label.date()
    return str(label).replace("$", r"\$")


def _short(label: Any) -> str:
    text = plain(label)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 7]}…{text[-6:]}"


def label_ticks(ax: Axes, axis: str, labels: Iterable[Any]) -> None:
    """Put `labels` at 0, 1, 2… on the ``"x"`` or ``"y"`` axis so that they do not overlap.

    They are turned and shrunk as needed, and thinned only when even that is not enough.
    """
    labels = list(labels)
    points = 72 * (ax.bbox.width if axis == "x" else ax.bbox.height) / ax.figure.dpi
    room = 0.85 * points / max(len(labels), 1)
    step = math.ceil(_SMALLEST_FONT * 1.05 / room)
    texts = [_short(label) for label in labels[::step]]
    size = min(_LARGEST_FONT, room * step / 1.05)
    turned = axis == "x" and 0.7 * size * max(map(len, texts), default=0) > room * step
    target = ax.xaxis if axis == "x" else ax.yaxis
    target.set_ticks(range(0, len(labels), step), texts, fontsize=size, rotation=90 * turned)


def period_axis(ax: Axes, periods: pd.Index) -> Array:
    """Label the x axis with `periods`, and return where each one lies."""
    ax.set_xlabel(plain(periods.name or "period"))
    if periods.dtype.kind in "iu":
        ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))
        ax.ticklabel_format(axis="x", useOffset=False, style="plain")
    if periods.dtype.kind in "iuf":
        return np.asarray(periods)
    label_ticks(ax, "x", periods)
    return np.arange(len(periods))


def heat_map(ax: Axes, values: Array, rows: Any, columns: Any, legend: str, **options: Any) -> None:
    """Draw a labelled table of `values` with a colour bar. Masked cells stay blank."""
    options = {"cmap": SEQUENTIAL, "aspect": "auto", "interpolation": "nearest", **options}
    image = ax.imshow(values, **options)
    ax.figure.colorbar(image, ax=ax, label=legend, fraction=0.04, pad=0.02, shrink=0.8)
    ax.spines[:].set_visible(True)
    label_ticks(ax, "x", columns)
    label_ticks(ax, "y", rows)
