"""Pictures of a lasso's path and of its network."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from stwmpanel.arrays import Array
from stwmpanel.errors import require
from stwmpanel.plots.style import GREY, PALETTE, get_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CRITERIA = {"bic": "BIC", "cv": "held-out loss per observation"}
_NAMED = 120


def plot_path(path: pd.DataFrame, criterion: str, ax: Axes | None) -> Axes:
    ax = get_axes(ax)
    # On a grid of three penalties, show the best fit at each penalty on W.
    ranked = path.sort_values(["chosen", criterion], ascending=[False, True])
    best = ranked.drop_duplicates("penalty_W").sort_values("penalty_W")
    chosen = ranked.iloc[0]
    ax.plot(best["penalty_W"], best[criterion], color=PALETTE[0], marker="o", markersize=4)
    label = f"chosen: {chosen['links']:,} links"
    ax.axvline(chosen["penalty_W"], color=PALETTE[1], linestyle="--", label=label)
    ax.set(xscale="log", xlabel="penalty on W", ylabel=_CRITERIA[criterion], title="Lasso path")
    ticker = require("matplotlib.ticker", "plot")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    top, marked = ax.secondary_xaxis("top"), best.iloc[:: -(-len(best) // 10)]
    top.set_xticks(marked["penalty_W"], marked["links"], fontsize=8)
    top.minorticks_off()
    top.set_xlabel("links")
    ax.legend(frameon=False, loc="upper left")
    return ax


def _circle(weights: Array) -> Array:
    """Points on a circle, in an order that keeps linked units close."""
    order = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(weights + weights.T), True)
    angles = 2 * np.pi * np.argsort(order) / len(weights)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _inward(start: Array, end: Array) -> float:
    """A bend away from the circle's rim, which differs for the two directions of a pair."""
    size = 0.25 / max(float(np.linalg.norm(end - start)), 0.15)
    return size if start[0] * end[1] < start[1] * end[0] else -size / 2


def plot_network(W: pd.DataFrame, places: Array | None, ax: Axes | None) -> Axes:
    ax, weights = get_axes(ax, (7.5, 7.5)), W.to_numpy()
    xy = _circle(weights) if places is None else places
    arrow, top = require("matplotlib.patches", "plot").FancyArrowPatch, weights.max() or 1
    for focal, neighbor in zip(*np.nonzero(weights), strict=True):
        share = weights[focal, neighbor] / top
        bend = 0.2 if places is not None else _inward(xy[neighbor], xy[focal])
        shape = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend:f}", "mutation_scale": 9}
        ink = {"color": PALETTE[0], "linewidth": 0.4 + 2.2 * share, "alpha": 0.35 + 0.6 * share}
        ax.add_artist(arrow(xy[neighbor], xy[focal], shrinkA=3, shrinkB=3, **shape, **ink))
    ax.scatter(xy[:, 0], xy[:, 1], s=22, color=GREY, zorder=3)
    for label, point in zip(W.index, xy, strict=True) if len(W) <= _NAMED else ():
        _name(ax, plain(label), point, places is None)
    ax.margins(0.27 if places is None else 0.08)
    ax.set_aspect("equal")
    ax.set_axis_off()
    widest = f"; the widest is {top:.2f}" if weights.any() else ""
    ax.set_title(f"Estimated links, from a neighbour to the unit that it moves{widest}", size=10)
    return ax


def _name(ax: Axes, text: str, point: Array, radial: bool) -> None:
    if not radial:
        ax.annotate(text, tuple(point), xytext=(4, 4), textcoords="offset points", fontsize=8)
        return
    left, angle = point[0] < 0, np.degrees(np.arctan2(point[1], point[0]))
    turn = {"rotation": angle + 180 * left, "rotation_mode": "anchor"}
    x, y = 1.04 * point
    ax.text(x, y, text, fontsize=8, ha="right" if left else "left", va="center", **turn)
