"""Whatever table the caller has, as a pandas DataFrame, and its columns by name."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from stwmpanel.errors import StwmError, few


def as_frame(data: Any) -> pd.DataFrame:
    """Return `data` as a plain DataFrame. It may share memory with `data`: only read it."""
    if type(data) is pd.DataFrame:
        return data
    if isinstance(data, pd.DataFrame):
        return pd.DataFrame(data)
    if isinstance(data, pd.Series):
        return pd.DataFrame(data.to_frame())
    library = type(data).__module__.partition(".")[0]
    if library == "polars":
        return _from_polars(data.collect() if hasattr(data, "collect") else data)
    if library == "pyarrow" and hasattr(data, "column_names"):
        return data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(data)
        except (TypeError, ValueError) as error:
            raise StwmError(f"The data do not form a table: {error}.") from error
    raise StwmError(
        f"The data must be a pandas or polars DataFrame with a row for each unit and period, not "
        f"{type(data).__name__}. Read a file first, for example with pandas.read_csv."
    )


def _from_polars(data: Any) -> pd.DataFrame:
    # Column by column through NumPy, because polars' own to_pandas needs pyarrow.
    columns = {}
    for series in data.get_columns() if hasattr(data, "get_columns") else [data]:
        if type(series.dtype).__name__ == "Enum":
            levels = series.dtype.categories.to_list()
            columns[series.name] = pd.Categorical(series.to_list(), levels, ordered=True)
        else:
            values = series.to_numpy()
            columns[series.name] = values if values.ndim == 1 else list(values)
    return pd.DataFrame(columns)


def suggest(name: Any, names: Iterable[Any]) -> str:
    """A sentence that offers the closest of `names`, or else lists them."""
    known = [other for other in names if other is not None]
    folded = {str(other).strip().casefold(): other for other in known}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f"Did you mean {folded[close[0]]!r}?" if close else f"The data have {few(known, 12)}."


def get_column(frame: pd.DataFrame, name: Any, role: str = "column") -> pd.Series:
    """The column or index level called `name`. `role` says in an error what it was for."""
    if not isinstance(name, Hashable):
        raise StwmError(
            f"{role} must be the name of a column or index level, not {type(name).__name__}."
        )
    if name in frame.columns:
        column = frame[name]
        if isinstance(column, pd.DataFrame):
            raise StwmError(f"The data have {column.shape[1]} columns named {name!r}. Keep one.")
        return column
    if name is not None and name in frame.index.names:
        if list(frame.index.names).count(name) > 1:
            raise StwmError(f"The data have several index levels named {name!r}. Rename them.")
        return pd.Series(frame.index.get_level_values(name), index=frame.index, name=name)
    raise StwmError(
        f"{role}={name!r} is neither a column nor an index level of the data. "
        + suggest(name, [*frame.columns, *frame.index.names])
    )
