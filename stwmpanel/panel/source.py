"""The data that a formula is evaluated on: every row, in the caller's order."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array
from stwmpanel.errors import StwmError, few
from stwmpanel.panel.frames import get_column
from stwmpanel.panel.index import PanelIndex
from stwmpanel.panel.scope import Scope

#: From pandas 3, a shallow copy is safe from later changes to the original.
_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def snapshot(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy that the caller's later changes do not reach."""
    kept = frame.copy(deep=not _COPY_ON_WRITE)
    kept.attrs = {}
    return kept


@dataclass(frozen=True, eq=False)
class Source:
    """A snapshot of the caller's frame, the index of all its rows, and the caller's names."""

    frame: pd.DataFrame
    grid: PanelIndex
    scope: Scope

    @cached_property
    def labels(self) -> dict[str, Any]:
        """The label of the column or index level behind each name that a formula may use."""
        names = [
            name for name in (*self.frame.index.names, *self.frame.columns) if name is not None
        ]
        # Python reads the identifier µ as μ, so a column must answer to its normal form too.
        normal = {unicodedata.normalize("NFKC", str(name)): name for name in names}
        return normal | {str(name): name for name in names}

    def free_columns(self) -> Iterator[Any]:
        """What "." stands for: the columns other than the unit, the time and any geometry."""
        keys = (self.grid.unit_name, self.grid.time_name)
        for name, dtype in self.frame.dtypes.items():
            if name not in keys and dtype.name != "geometry":
                yield name

    def column(self, name: str) -> pd.Series:
        """The column or index level called `name`."""
        return get_column(self.frame, self.labels[name])

    @cached_property
    def period_of_row(self) -> Array:
        """Each row's position among the periods."""
        codes = np.empty(self.grid.nobs, dtype=np.intp)
        codes[self.grid.rows] = self.grid.time_codes
        return codes

    @property
    def _elapsed(self) -> Array:
        if self.grid.T < 2:
            raise StwmError(
                "Lags in time need several periods, and the data have one. Name the period with "
                "time=, or add earlier periods."
            )
        # Kept by hand: under cached_property the warning would point at functools, not the user.
        if "elapsed" not in vars(self):
            vars(self)["elapsed"] = self.grid.periods.elapsed("lags in time")
        return np.asarray(vars(self)["elapsed"])

    def earlier(self, k: int) -> tuple[Array, Array]:
        """The period k steps before each period, and the row k steps before each row, or −1."""
        grid, elapsed = self.grid, self._elapsed
        nearest = np.searchsorted(elapsed, elapsed - k - 1e-6).clip(max=grid.T - 1)
        periods = np.where(abs(elapsed[nearest] - elapsed + k) < 1e-6, nearest, -1)
        cells, wanted = grid.cells, periods[grid.time_codes] * grid.n + grid.unit_codes
        found = np.searchsorted(cells, wanted).clip(max=grid.nobs - 1)
        rows = np.empty(grid.nobs, dtype=np.intp)
        rows[grid.rows] = np.where(cells[found] == wanted, grid.rows[found], -1)
        return periods, rows

    def reordered(self, value: Any) -> Any:
        """A pandas object on the data's labels, in the data's order. Anything else as it is."""
        index = self.frame.index
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != len(index):
            return value
        if value.index.equals(index) or not (index.is_unique and self._covers(value.index)):
            return value
        return value.reindex(index)

    def _covers(self, labels: pd.Index) -> bool:
        index = self.frame.index
        alike = labels.is_unique and labels.nlevels == index.nlevels
        return bool(alike and (labels.get_indexer(index) >= 0).all())

    def aligned(self, value: Any, name: str, by_label: bool = True) -> Any:
        """`value` with one entry for each row, in the data's order.

        Without `by_label`, an index 0, 1, 2, ... may be a fresh one that means nothing.
        """
        index = self.frame.index
        if isinstance(value, pd.Series | pd.DataFrame) and not value.index.equals(index):
            fresh = value.index.equals(pd.RangeIndex(len(index)))
            covers = self._covers(value.index)
            if covers and (by_label or not fresh):
                return value.reindex(index)
            if covers or not fresh:
                raise StwmError(
                    f"{name} is labelled {few(value.index, 3)}, but the data's rows are labelled "
                    f"{few(index, 3)}. Give it the data's index, or make it a column of the data."
                )
        if np.ndim(value) not in (1, 2) or len(value) != len(index):
            raise StwmError(
                f"{name} must have a value for each of the {len(index):,} rows of the data, but "
                f"it is a {type(value).__name__} of shape {np.shape(value)}."
            )
        return value
