"""Links as a file lists them, each with its line, and the matrix that they make."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stwmpanel.arrays import Array
from stwmpanel.errors import StwmError, few, warn
from stwmpanel.weights.edges import distinct_units, find_units
from stwmpanel.weights.files.cells import as_labels, fail
from stwmpanel.weights.geometry import inverse
from stwmpanel.weights.matrices import Labelled, as_ids


@dataclass(frozen=True)
class Options:
    """The caller's word on what a file leaves open."""

    ids: Any
    values: str | None
    decimal: str | None


def find(texts: list[str], ids: pd.Index) -> Array:
    """The position in `ids` of each label as a file spells it, or −1."""
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    return np.asarray(find_units(as_labels(distinct), ids)[codes])


def unique_labels(texts: list[str], lines: list[int]) -> pd.Index:
    """The labels of the units that a file lists one by one."""
    labels = as_labels(texts)
    if "" in texts:
        raise fail(lines[texts.index("")], "a label is empty. Give each unit one.")
    if not labels.is_unique:
        at = int(labels.duplicated().argmax())
        raise fail(lines[at], f"{texts[at]!r} is listed a second time. Keep one entry for it.")
    return labels


@dataclass(frozen=True)
class Links:
    """A link from a unit to itself, of value zero, only says that the unit exists."""

    focal: list[str]
    neighbor: list[str]
    lines: list[int]
    values: Array | None = None
    weighted: bool = False

    def mentioned(self) -> pd.Index:
        """The units in order of first mention."""
        return as_labels(distinct_units(self.focal, self.neighbor)).unique()

    def matrix(self, ids: Any, values: str | None) -> Labelled:
        """The weights among `ids`, with the values read as `values` says."""
        ids = as_ids(ids)
        rows, columns = find(self.focal, ids), find(self.neighbor, ids)
        if (unknown := (rows < 0) | (columns < 0)).any():
            at = int(unknown.argmax())
            label = self.focal[at] if rows[at] < 0 else self.neighbor[at]
            raise fail(
                self.lines[at],
                f"the id {label!r} is unknown: it is not among the units ({few(ids, 3)}). Add that "
                "unit, or remove the link.",
            )
        data = np.ones(len(rows)) if self.values is None else self.values
        if (own := (rows == columns) & (data != 0)).any():
            at = int(own.argmax())
            raise fail(self.lines[at], f"{self.focal[at]!r} links to itself. Remove that link.")
        keep = (rows != columns) & self._first_listed(rows * len(ids) + columns)
        pairs = rows[keep], columns[keep]
        weights = as_weights(data[keep], values, pairs, ids)
        return sparse.csr_array((weights, pairs), shape=(len(ids),) * 2), ids

    def _first_listed(self, keys: Array) -> Array:
        again = pd.Index(keys).duplicated()
        if again.any():
            at = int(again.argmax())
            fault = f"the link from {self.focal[at]!r} to {self.neighbor[at]!r} is a duplicate."
            if self.weighted:
                raise fail(self.lines[at], f"{fault} Keep one, or add their weights.")
            warn(f"On line {self.lines[at]:,}, {fault} Each link counts once.")
        return np.asarray(~again)


def as_weights(data: Array, values: str | None, pairs: tuple[Array, Array], ids: pd.Index) -> Array:
    """The weights of links, from the numbers that a file gives them."""
    if values == "distances":
        return inverse(data, 1.0, pairs, ids)
    return np.ones(len(data)) if values == "ignore" else data


def ask_values(what: str) -> StwmError:
    return StwmError(
        f'{what} Say what they are with values="weights", values="distances" (for inverse-distance '
        'weights) or values="ignore" (for binary ones).'
    )
