"""G and G² summed by period and by unit, without either matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stwmpanel.arrays import Array
from stwmpanel.linalg.dummies import Dummies
from stwmpanel.linalg.probing import EXACT_UNITS, Probes, unit_probes
from stwmpanel.linalg.space import SpaceMatrix
from stwmpanel.progress import track

if TYPE_CHECKING:
    from stwmpanel.linalg.operator import Operator

_BLOCK_ENTRIES = 2_000_000


@dataclass(frozen=True)
class Breakdown:
    """For G and G², along the first axis.

    `own[t, s]` sums the entries that link a unit in period s to itself in period t, and
    `total[t, s]` all entries of that block. `diagonal[i]` sums the diagonal over unit i's rows.
    """

    own: Array
    total: Array
    diagonal: Array


def space_probes(space: SpaceMatrix) -> list[Probes]:
    """The probes of W, in groups of a size that is easy on memory."""
    probes = space.remember("probes", lambda: unit_probes(space.sparse))
    return probes.blocks(max(4, _BLOCK_ENTRIES // space.n))


def by_solves(operator: Operator, rho: float, rows: Dummies) -> Breakdown:
    """For any A: send each period's probes through it."""
    units = rows.only(unit=True)
    probes = unit_probes(sparse.csr_array(units.units.T @ operator.lag_dummies(units)))
    own, total = np.zeros((2, 2, rows.T, rows.T))
    diagonal = np.zeros((2, rows.n))
    blocks = probes.blocks(max(4, _BLOCK_ENTRIES // rows.size))
    for s in track(range(rows.T), "Effects"):
        now = rows.time_codes == s
        ones = now.astype(float)
        for power in range(2):
            ones = operator.spill(rho, ones)
            total[power, :, s] = np.bincount(rows.time_codes, ones)
        for block in blocks:
            image = block.columns()[rows.unit_codes] * now[:, None]
            for power in range(2):
                image = operator.spill(rho, image, tol=1e-13 if probes.exact else 1e-7)
                entries = block.read(image, rows.unit_codes)
                own[power, :, s] += np.bincount(rows.time_codes, entries)
                diagonal[power, rows.unit_codes[now]] += entries[now]
    return Breakdown(own, total, diagonal)


def by_series(time: Array, space: SpaceMatrix, rho: float) -> Breakdown:
    """For M ⊗ W and |ρ| below its reach: G = Σ ρᵏ⁻¹·Mᵏ ⊗ Wᵏ."""
    reach, size = space.reach, abs(rho) / space.reach
    count = 2 + (math.ceil(math.log(1e-14 * (1 - size)) / math.log(size)) if size else 0)
    orders = np.arange(count)
    scaled = (rho / reach) ** orders
    weights = np.array([scaled / reach, np.append(0, (orders[1:] * scaled[:-1])) / reach**2])
    matrix, power, ones = space.matrix * reach, np.eye(len(time)), np.ones(space.n)
    cycles, sums, traces = np.zeros((3, count))
    for k in range(count):
        power, ones = power @ time, matrix @ ones
        cycles[k], sums[k] = power.trace(), ones.sum()
    diagonal, blocks = np.zeros((2, space.n)), space_probes(space)
    # Probes that share columns are not exact anyway, so their series can stop sooner.
    terms = count if space.n <= EXACT_UNITS else min(count, 2 + count // 2)
    for block in track(blocks, "Effects"):
        image = block.columns()
        for k in range(terms):
            image = matrix @ image
            entries = block.read(image)
            traces[k] += entries.sum()
            diagonal += np.outer(weights[:, k] * cycles[k], entries)
    own, total = np.zeros((2, 2, *time.shape))
    power = np.eye(len(time))
    for k in range(count):
        power = power @ time
        term = weights[:, k, None, None] * power
        own += traces[k] * term
        total += sums[k] * term
    return Breakdown(own, total, diagonal)
