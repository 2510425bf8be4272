"""From a list of links to a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stwmpanel.arrays import Array
from stwmpanel.errors import StwmError, few, warn
from stwmpanel.panel.frames import as_frame
from stwmpanel.panel.labels import loose_key, match_labels, sort_labels
from stwmpanel.weights.matrices import Labelled, as_floats, as_ids


def edge_matrix(frame: Any, focal: str, neighbor: str, weight: str | None, ids: Any) -> Labelled:
    """The matrix with an entry for each row of `frame`."""
    frame = as_frame(frame)
    sources, targets = _column(frame, focal, "focal"), _column(frame, neighbor, "neighbor")
    if weight is not None:
        values = as_floats(_column(frame, weight, "weight"), f"The weights in {weight!r}")
    else:
        values = np.ones(len(frame))
        if "weight" in frame.columns and (frame["weight"] != 1).any():
            warn(
                "Every link gets weight 1, although the frame has a column 'weight'. "
                'Pass weight="weight" to use it, or drop the column.'
            )
    (rows, named), (columns, reached) = pd.factorize(sources), pd.factorize(targets)
    if (blank := (rows < 0) | (columns < 0)).any():
        raise StwmError(
            f"The links in rows {few(frame.index[blank])} have a missing end. Drop those rows, and "
            "list units without neighbours in ids=."
        )
    named, reached = pd.Index(named.tolist()), pd.Index(reached.tolist())
    labels = as_ids(ids) if ids is not None else _all_ids(named, reached)
    if labels.empty:
        raise StwmError("The list of links is empty. Give at least one link.")
    rows = match_labels(named, labels, wanted_name="the links", available_name="ids")[rows]
    columns = match_labels(reached, labels, wanted_name="the links", available_name="ids")[columns]
    keep = _first_listed(rows, columns, labels, weighted=weight is not None)
    shape = (len(labels),) * 2
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape), labels


def _column(frame: pd.DataFrame, name: str, argument: str) -> pd.Series:
    if name in frame.columns:
        return frame[name]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name))
    raise StwmError(
        f"The links have no column {name!r}. Set {argument}= to one of {few(frame.columns, 10)}."
    )


def _all_ids(named: pd.Index, reached: pd.Index) -> pd.Index:
    """Every unit at either end of a link. One spelled another way as a neighbour is not new."""
    others = reached[~reached.isin(named)]
    if len(others):
        unmatched = {loose_key(label) for label in named[~named.isin(reached)]}
        others = others[[loose_key(label) not in unmatched for label in others]]
    return pd.Index(sort_labels(named.append(others) if len(others) else named))


def _first_listed(rows: Array, columns: Array, ids: pd.Index, weighted: bool) -> Array:
    repeated = pd.Index(rows.astype(np.int64) * len(ids) + columns).duplicated()
    if repeated.any():
        pairs = few(list(zip(ids[rows[repeated]], ids[columns[repeated]], strict=True)))
        if weighted:
            raise StwmError(
                f"There are duplicate links: {pairs}. Keep one row for each, or add their weights."
            )
        warn(f"There are duplicate links: {pairs}. Each counts once.")
    return ~repeated
