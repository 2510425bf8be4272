"""A few columns that read the diagonal of a matrix whose entries fade with distance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stwmpanel.arrays import Array
from stwmpanel.linalg.moments import signs

#: Up to this many units each has a column to itself, and the diagonal is exact.
EXACT_UNITS = 1500
_NEARBY = 300
_MOST_PAIRS = 2e7


@dataclass(frozen=True)
class Probes:
    """Unit i has the entry `signs[i]` in column `colours[i]`, and no other.

    Units that share a column are far apart and have random signs, so what they add to each
    other's diagonal entry is small and has mean zero.
    """

    colours: Array
    signs: Array

    @property
    def exact(self) -> bool:
        return bool(self.colours.max() + 1 == len(self.colours))

    def blocks(self, width: int) -> list[Probes]:
        """The columns in groups of `width`. The units of other groups have the sign 0."""
        groups, colours = np.divmod(self.colours, width)
        return [
            Probes(colours * (groups == group), self.signs * (groups == group))
            for group in range(groups.max() + 1)
        ]

    def columns(self) -> Array:
        result = np.zeros((len(self.colours), self.colours.max() + 1))
        result[np.arange(len(result)), self.colours] = self.signs
        return result

    def read(self, image: Array, units: Array | slice = slice(None)) -> Array:
        """The diagonal of F from F·`columns`, whose rows belong to `units`."""
        return np.asarray(image[np.arange(len(image)), self.colours[units]] * self.signs[units])


def unit_probes(links: sparse.csr_array) -> Probes:
    """Colour the units so that none shares a column with a near neighbour."""
    n = links.shape[0]
    if n <= EXACT_UNITS or links.nnz > 0.08 * n**2:
        return Probes(np.arange(n), np.ones(n))
    step = sparse.csr_array((links + links.T + sparse.identity(n)).astype(bool))
    near, degree = step, np.diff(step.indptr)
    for _ in range(30):
        if near.nnz > min(_NEARBY * n, _MOST_PAIRS) / 1.5 or degree[near.indices].sum() > 2e8:
            break
        near = near @ step
    most = int(np.diff(near.indptr).max())
    colours = np.full(n, most)
    for i in range(n):
        taken = np.zeros(most + 1, dtype=bool)
        taken[colours[near.indices[near.indptr[i] : near.indptr[i + 1]]]] = True
        colours[i] = taken.argmin()
    return Probes(colours, signs(np.random.default_rng(0), n, 1)[:, 0])
