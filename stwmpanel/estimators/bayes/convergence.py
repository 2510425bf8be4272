"""Rank-normalised split R-hat and effective sample sizes.

These are the measures of Vehtari, Gelman, Simpson, Carpenter and Bürkner. They are computed here
because every fit reports them, and ArviZ is optional.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from stwmpanel.arrays import Array

MEASURES = ("r_hat", "ess_bulk", "ess_tail")


def convergence(draws: Array) -> Array:
    """A row of `MEASURES` for each parameter of `draws` (chains, draws, parameters)."""
    half = draws.shape[1] // 2
    size = 2 * half * len(draws)
    # The normal score of every rank, and of the half ranks that ties share.
    scores = special.ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    rows = []
    for values in np.moveaxis(draws, 2, 0):
        split = np.vstack([values[:, :half], values[:, -half:]])
        low, high = np.quantile(values, [0.05, 0.95])
        bulk, folded = (_normalised(x, scores) for x in (split, np.abs(split - np.median(split))))
        with np.errstate(divide="ignore", invalid="ignore"):  # a stuck chain has no variance
            sizes = _effective_sizes(np.array([bulk, split <= low, split <= high]))
            rows.append([np.maximum(_r_hat(bulk), _r_hat(folded)), sizes[0], sizes[1:].min()])
    return np.array(rows)


def _normalised(values: Array, scores: Array) -> Array:
    _, place, counts = np.unique(values.ravel(), return_inverse=True, return_counts=True)
    return np.asarray(scores[2 * np.cumsum(counts) - counts - 1][place].reshape(values.shape))


def _r_hat(chains: Array) -> float:
    between, within = chains.mean(1).var(ddof=1), chains.var(1, ddof=1).mean()
    return float(np.sqrt(between / within + 1 - 1 / chains.shape[1]))


def _effective_sizes(series: Array) -> Array:
    """For (series, chains, draws), by Geyer's initial monotone sequence."""
    _, chains, length = series.shape
    means, padded = series.mean(2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(series - means, padded)
    power = (spectra.real**2 + spectra.imag**2).mean(1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[:, :1] + means.var(1, ddof=1))
    correlations[:, 0] = 1
    times = []
    for row in correlations:
        pairs = row[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(1)
        stop = int(np.argmax(np.append(pairs[:-1] <= 0, True)))
        last = row[2 * stop] if pairs[stop] >= 0 else np.maximum(row[2 * stop], 0)
        times.append(2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last)
    return np.asarray(chains * length / np.maximum(times, 1 / np.log10(chains * length)))
