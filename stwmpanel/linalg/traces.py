"""Traces of matrices that are known only by what they do to vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stwmpanel.arrays import Array
from stwmpanel.linalg.moments import signs
from stwmpanel.linalg.solve import EXACT
from stwmpanel.progress import track

#: Up to this size every column is taken, and the traces are exact.
EXACT_SIZE = 2200
#: The standard error at which sampling stops, as a share of the variance that is being found.
RELATIVE_ERROR = 0.002
_MOST_ENTRIES = 1e8

#: ``form(values, transpose, tol)`` is F·values or F′·values, for (size, m) values and solves
#: with a relative error of `tol`.
Form = Callable[[Array, bool, float], Array]


@dataclass(frozen=True)
class Traces:
    """For matrices F_a: tr(F_a′F_b) and tr(F_aF_b)."""

    cross: Array
    square: Array

    @property
    def covariance(self) -> Array:
        """The covariance of the quadratic forms w′F_a·w in standard normal w."""
        return self.cross + self.square


def form_traces(
    forms: Sequence[Form],
    size: int,
    floor: Array | None = None,
    squares: Array | None = None,
) -> Traces:
    """Find the `Traces` of `forms`: exactly when they are small, else from seeded probes.

    Sampling stops once each variance, with its `floor` of further variance from elsewhere added,
    is known to `RELATIVE_ERROR`. Where tr(F_aF_b) is known, pass it as `squares`: only the
    asymmetry of the F is then left to sample, which needs far fewer probes.
    """
    count, exact = len(forms), size <= EXACT_SIZE
    cross, square = np.zeros((2, count, count))
    samples, used = [], 0
    tol = EXACT if exact else 1e-4
    for probes in track(_probes(size, exact), "Standard errors"):
        forward = np.array([form(probes, False, tol) for form in forms])
        backward = np.array([form(probes, True, tol) for form in forms])
        cross += (gram(forward, forward) + gram(backward, backward)) / 2
        square += gram(forward, backward)
        used += probes.shape[1]
        if exact:
            continue
        part = forward + backward if squares is None else forward - backward
        samples.append(np.einsum("aij,aij->aj", part, part) / 2)
        pooled = np.hstack(samples)
        total = pooled.mean(1) + (0 if squares is None else 2 * squares.diagonal())
        error = pooled.std(1, ddof=1) / np.sqrt(used)
        enough = error <= RELATIVE_ERROR * (total + (0 if floor is None else floor))
        if enough.all() and used * size >= 2e5:
            break
    square = (square + square.T) / 2
    if exact:
        return Traces(cross, square)
    cross, square = cross / used, square / used
    if squares is not None:
        cross, square = cross + squares - square, squares
    return Traces(cross, square)


def gram(first: Array, second: Array) -> Array:
    """tr(first_a′·second_b), for two stacks of matrices."""
    return np.asarray(first.reshape(len(first), -1) @ second.reshape(len(second), -1).T)


def _probes(size: int, exact: bool) -> Iterator[Array]:
    if exact:
        for start in range(0, size, 128):
            yield np.eye(size, min(128, size - start), -start)
        return
    generator = np.random.default_rng(0)
    width = int(np.clip(400_000 // size, 4, 64))
    for _ in range(max(2, int(min(_MOST_ENTRIES / size, 4096) / width))):
        yield signs(generator, size, width)
