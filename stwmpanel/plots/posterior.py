"""Traces and densities of posterior draws."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array
from stwmpanel.plots.style import GREY, PALETTE, get_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 400


def plot_trace(draws: pd.Series, r_hat: float, size: float, ax: Axes | None) -> Axes:
    """A line for each chain of `draws`, which are indexed by chain and draw."""
    ax, chains = get_axes(ax), draws.unstack("chain")
    for i, (chain, values) in enumerate(chains.items()):
        colour = PALETTE[i % len(PALETTE)]
        ax.plot(values.to_numpy(), color=colour, linewidth=0.5, alpha=0.6, label=f"chain {chain}")
    ax.margins(x=0, y=0.12)
    ax.set(xlabel="draw", ylabel=plain(draws.name))
    ax.set_title(f"Trace of {plain(draws.name)} (R-hat {r_hat:.3f}, ESS {size:,.0f})")
    if chains.shape[1] <= len(PALETTE):
        legend = ax.legend(ncols=4, loc="upper center", frameon=False, fontsize="small")
        for line in legend.get_lines():
            line.set(linewidth=2, alpha=1)
    return ax


def _density(values: Array, edges: Array, width: float) -> Array:
    """A Gaussian kernel estimate, reflected at the ends so that a bound stays sharp."""
    from scipy import ndimage

    step = edges[1] - edges[0]
    heights = np.histogram(values, edges)[0] / (len(values) * step)
    return np.asarray(ndimage.gaussian_filter1d(heights, width / step, mode="reflect"))


def plot_density(draws: pd.Series, interval: Array, alpha: float, ax: Axes | None) -> Axes:
    """The density of all draws and of each chain, with the mean and the credible `interval`."""
    ax, values = get_axes(ax), draws.to_numpy()
    first, third = np.quantile(values, [0.25, 0.75])
    spread = third - first or 1e-6 * (abs(first) or 1)
    # A long tail would squeeze the bulk into a spike.
    low = min(max(values.min(), first - 8 * spread), interval[0])
    high = max(min(values.max(), third + 8 * spread), interval[1], low + spread)
    edges, width = np.linspace(low, high, _POINTS + 1), 0.8 * spread * len(values) ** -0.2
    x, chains = (edges[1:] + edges[:-1]) / 2, draws.unstack("chain").to_numpy().T
    for i, chain in enumerate(chains if len(chains) > 1 else []):
        label = None if i else "each chain"
        ax.plot(x, _density(chain, edges, 1.3 * width), color=GREY, linewidth=0.6, label=label)
    heights, inside = _density(values, edges, width), (interval[0] <= x) & (x <= interval[1])
    ax.plot(x, heights, color=PALETTE[0], linewidth=2, label="all draws")
    label = f"{100 * (1 - alpha):g}% interval"
    ax.fill_between(x, heights, where=inside, color=PALETTE[0], alpha=0.2, linewidth=0, label=label)
    ax.axvline(values.mean(), color=PALETTE[1], linestyle="--", label=f"mean {values.mean():.4g}")
    ax.set(xlabel=plain(draws.name), ylabel="density", ylim=(0, None))
    ax.set_title(f"Posterior of {plain(draws.name)}")
    ax.legend(frameon=False, fontsize="small")
    return ax
