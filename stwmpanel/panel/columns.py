"""Columns of any dtype as plain numbers or categories."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from stwmpanel.errors import StwmError, few

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_MARKERS = {"", "na", "n/a", "n.a.", "nan", "null", "none", "missing", "#n/a", "#div/0!", "#value!"}
_WRITTEN_NUMBER = re.compile(r"[(<>]?[-+−]?[$€£¥]?\s?[.,]?\d[\d,.'’\s]*(e[-+]?\d+)?\s?[%$€)*]?")
#: A number beside a currency, a unit or a flag: "usd 4.7", "4.7万", "4.7 p".
_WITH_UNIT = re.compile(
    rf"((usd|eur|gbp|cny|rmb)\s?)?{_WRITTEN_NUMBER.pattern}\(?([^\W\d_]{{1,8}}[.²/]?){{0,2}}\)?"
)
#: What tells an amount from a code such as "4G" or "12区": a fraction, or a word of size or money.
_AMOUNT = re.compile(r"\d[.,]\d|\d\s?([万萬亿億千元]|([kmp]|[bm]n|km|kg|[bm]illion)$)|^[a-z]{3}")
#: This many different numbers make a column numeric, however often a remark fills the rest.
_FEW = 10
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


def plain_column(column: pd.Series) -> pd.Series:
    """Numbers as float64, int64 or bool, and text as objects, with NaN for what is missing."""
    dtype = column.dtype
    if dtype == np.float64 or isinstance(dtype, pd.CategoricalDtype) or dtype.kind in "Mmc":
        return column
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return plain_column(column.astype(object))
    kind = dtype.kind
    if pd.api.types.is_object_dtype(dtype) or "decimal" in str(dtype):
        inferred = pd.api.types.infer_dtype(column.astype(object), skipna=True)
        kind = {"integer": "i", "boolean": "b"}.get(inferred, "f") if inferred in _NUMERIC else kind
    if kind in "iub" and not column.hasnans and (kind == "b" or column.max() < 2**63):
        return column.astype(bool if kind == "b" else np.int64)
    if kind in "iubf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    elif pd.api.types.is_string_dtype(dtype) and dtype != "str":
        values = column.to_numpy(dtype=object, na_value=np.nan)
    else:
        return column
    return pd.Series(values, index=column.index, name=column.name, dtype=values.dtype)


def is_text(column: Any) -> bool:
    """Whether a plain column holds text, other objects or categories."""
    return bool(column.dtype.kind in "OUS")


def refuse_numbers_as_text(column: pd.Series, name: str) -> None:
    """Refuse a text column that is mostly numbers, which would otherwise become dummies."""
    if not is_text(column):
        return
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    try:
        counts = column.value_counts(sort=False)
    except TypeError:
        return
    if declared and not any(isinstance(x, str) and not x.isdigit() for x in counts.index):
        return
    texts = [str(value).strip().casefold() for value in counts.index]
    amounts = sum(bool(_WITH_UNIT.fullmatch(text) and _AMOUNT.search(text)) for text in texts)
    pattern = _WITH_UNIT if 2 * amounts > len(texts) and not declared else _WRITTEN_NUMBER
    numeric = np.array([bool(pattern.fullmatch(text)) for text in texts], dtype=bool)
    marker = np.array([text.strip(".-–—…:*? ") in _MARKERS for text in texts], dtype=bool)
    rows, words = counts.to_numpy(), ~numeric & ~marker
    few_numbers = rows[numeric].sum() < rows[words].sum() and numeric.sum() < max(words.sum(), _FEW)
    if few_numbers or not numeric.any():
        return
    # Stata's value labels give ordered categories that mix real numbers with a few words.
    if declared and column.dtype.ordered and all(isinstance(x, str) for x in counts.index):
        return
    faulty = [x for x, t in zip(counts.index, texts, strict=True) if not _PLAIN_NUMBER.fullmatch(t)]
    # One of each kind first: a thousand separators would hide the one marker.
    faulty.sort(key=lambda x: bool(_WRITTEN_NUMBER.fullmatch(str(x).strip())))
    detail = (
        f"these values are not plain numbers: {few(faulty)}"
        if faulty
        else f"for example {few(counts.index[:3])}"
    )
    spelt = name if name.isidentifier() else f"`{name}`"
    raise StwmError(
        f"The column {name!r} holds numbers stored as text; {detail}. Convert it with "
        "pd.to_numeric, or read the file with thousands=, decimal= and na_values=. If the values "
        f"are categories, write C({spelt})."
    )


def as_categories(values: Any, whole: bool = False) -> pd.Categorical:
    """`values` as categories. With `whole`, levels such as 1971.0 are named as integers."""
    series = plain_column(pd.Series(values))
    try:
        found = pd.Categorical(series)
    except TypeError as error:
        raise StwmError(f"The values cannot serve as categories: {error}.") from error
    levels = found.categories
    if whole and levels.dtype.kind == "f" and (levels.to_numpy() % 1 == 0).all():
        return found.rename_categories(levels.astype(np.int64))
    if levels.dtype.kind == "O":
        # An empty cell of a spreadsheet is a missing value, not a group.
        return found.remove_categories([x for x in levels if isinstance(x, str) and not x.strip()])
    return found
