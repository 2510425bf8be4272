"""Reading period labels as points on a line of time."""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from stwmpanel.arrays import Array

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_PER_YEAR = {"q": 4, "季度": 4, "季": 4, "m": 12, "月": 12, "h": 2, "s": 2}
_GAP = r"[\s\-_/.:,]*"
_YEAR_PARTS = [
    re.compile(rf"(?:fy)?(?P<year>\d{{4}}){_GAP}(?P<kind>[qmhsw])(?P<part>\d\d?)"),
    re.compile(rf"(?P<kind>[qmhsw])(?P<part>\d\d?){_GAP}(?:fy)?(?P<year>\d{{4}})"),
    re.compile(rf"(?P<part>\d)(?P<kind>[qh]){_GAP}(?P<year>\d{{4}})"),
    re.compile(r"(?P<year>\d{4})年第?(?P<part>\d\d?)(?P<kind>月|季度|季)份?"),
    re.compile(r"(?P<part>\d)(?P<kind>q)[\s\-/']*(?P<year>\d\d)"),
    re.compile(r"(?P<kind>q)(?P<part>\d)[\s\-/']+(?P<year>\d\d)"),
    re.compile(r"(?P<year>\d\d)[\s\-/]*(?P<kind>q)(?P<part>\d)"),
]
_CHINESE_QUARTERS = str.maketrans("一二三四", "1234")
_BARE_QUARTER = re.compile(r"\(?(1[89]\d\d|2[01]\d\d)[\s\-_/.:,]*([1-4])\)?")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[t ]\d\d:\d\d.*")
_CLOCK = re.compile(r" \d\d?:\d\d(:\d\d)?( [ap]m)?$")
_NUMBER = re.compile(r"[+-]?\d{1,18}(\.\d*)?")
#: The orders in which a date's fields may be written, by the number of fields.
_LAYOUTS = {2: ("ym", "my"), 3: ("ymd", "dmy", "mdy")}


def readings(labels: pd.Index) -> list[Array]:
    """Every sensible position in time of the labels: none, one, or several if ambiguous."""
    if isinstance(labels, pd.PeriodIndex):
        return [labels.asi8]
    if isinstance(labels, pd.IntervalIndex):
        return readings(labels.left)
    if isinstance(labels, pd.DatetimeIndex):
        return [_date_positions(labels)]
    if isinstance(labels, pd.TimedeltaIndex):
        return [labels.total_seconds().to_numpy()]
    if labels.dtype.kind in "iufb":
        texts = [str(label).removesuffix(".0") for label in labels.tolist()]
        return _bare_quarters(texts) or _number_readings(labels.to_numpy())
    if all(isinstance(label, dt.date) for label in labels):
        return [_date_positions(pd.to_datetime(list(labels), utc=True))]
    if all(isinstance(label, Decimal) for label in labels):
        return [labels.to_numpy(dtype=float)]
    texts = [unicodedata.normalize("NFKC", str(label)).strip().casefold() for label in labels]
    readers: Sequence[Callable[[list[str]], list[Array]]] = (
        _bare_quarters, _numbers, _year_parts, _timestamps, _year_spans, _dates, _counters,
    )  # fmt: skip
    return next((found for read in readers if (found := read(texts))), [])


def _date_positions(dates: pd.DatetimeIndex) -> Array:
    """Months if the dates step by calendar months, otherwise days."""
    clock = dates.tz_localize(None)
    # A change to summer time leaves whole days even on the clock, and hours even in UTC.
    line = clock if len(set(clock.time)) == 1 else dates
    days = np.asarray((line - line.min()) / pd.Timedelta(days=1))
    months = np.asarray(clock.year * 12 + clock.month)
    day_steps, month_steps = np.diff(np.sort(days)), np.diff(np.sort(months))
    monthly = (month_steps > 0).all() and (abs(day_steps - 30.44 * month_steps) < 6).all()
    return months if monthly and len(set(day_steps)) > 1 else days


def _number_positions(values: Array) -> Array:
    """The numbers themselves, unless they all spell dates as 202001 or 20200131 do."""
    if values.dtype.kind == "b":
        return values.astype(int)
    for width, layout in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if ((values > 1800 * width) & (values < 2200 * width)).all() and (values % 1 == 0).all():
            texts = values.astype(np.int64).astype(str)
            dates = pd.to_datetime(texts, format=layout, errors="coerce")
            if not dates.hasnans:
                return _date_positions(dates)
    return values.astype(float if values.dtype.kind == "f" else np.int64)


def _number_readings(values: Array) -> list[Array]:
    """Two readings if the numbers could be years that pass 2000, as 98, 99, 0, 1 do."""
    positions = _number_positions(values)
    if len(values) < 3 or values.min() < 0 or values.max() > 99 or (values % 1).any():
        return [positions]
    rising = np.sort(positions)
    steps = np.diff(rising)
    joined = 100 + rising[0] - rising[-1] <= np.sort(steps)[-2] and steps.max() >= 20
    if not joined or steps.max() == np.sort(steps)[-2]:
        return [positions]
    return [positions, positions + 100 * (positions <= rising[steps.argmax()])]


def _bare_quarters(texts: list[str]) -> list[Array]:
    """2001:4, 2001.4 or 20014, where several years run from 1 to 4 and no further."""
    matches = [match for text in texts if (match := _BARE_QUARTER.fullmatch(text))]
    years, parts = (np.array([int(match[i]) for match in matches]) for i in (1, 2))
    if len(matches) < len(texts) or len(set(years)) < 2 or len(set(parts)) < 4:
        return []
    return [4 * years + parts]


def _numbers(texts: list[str]) -> list[Array]:
    if not all(_NUMBER.fullmatch(text) for text in texts):
        return []
    values = np.array([float(text) if "." in text else int(text) for text in texts])
    # "2001.10" and "10.2001" are October, not decimals.
    months = _dates(texts) if any(re.search(r"\.(1[0-2]|\d{4})$", text) for text in texts) else []
    return months or _number_readings(values)


def _year_parts(texts: list[str]) -> list[Array]:
    """Quarters, months, halves and weeks of a year: 2001Q3, 2001m10, Q3 2001, 2001年3月."""
    texts = [text.translate(_CHINESE_QUARTERS) if "季" in text else text for text in texts]
    found = [next(filter(None, (p.fullmatch(t) for p in _YEAR_PARTS)), None) for t in texts]
    matches = [match for match in found if match]
    if len(matches) < len(texts) or len({match["kind"] for match in matches}) > 1:
        return []
    year = np.array([_full_year(match["year"]) for match in matches])
    part = np.array([int(match["part"]) for match in matches])
    if matches[0]["kind"] == "w":
        if part.max() > 53 or year.min() < 1:
            return []
        if part.max() < 53 and part.min() > 0:
            return [year * 52 + part]
        first = np.array([dt.date.fromisocalendar(y, 1, 1).toordinal() // 7 for y in year])
        return [first + part]
    per_year = _PER_YEAR[matches[0]["kind"]]
    return [year * per_year + part] if part.min() >= 1 and part.max() <= per_year else []


def _full_year(text: str) -> int:
    return int(text) + (0 if len(text) == 4 else 1900 if int(text) > 50 else 2000)


def _timestamps(texts: list[str]) -> list[Array]:
    if not all(_ISO_TIME.fullmatch(text) for text in texts):
        return []
    upper = [text.upper() for text in texts]
    dates = pd.to_datetime(upper, format="ISO8601", errors="coerce", utc=True)
    return [] if dates.hasnans else [_date_positions(dates)]


def _year_spans(texts: list[str]) -> list[Array]:
    """Financial and school years: 1999-00, 2000/01."""
    matches = [m for text in texts if (m := re.fullmatch(r"\D*(\d{4})[-/–](\d\d)", text))]
    if len(matches) < len(texts) or any((int(m[1]) + 1) % 100 != int(m[2]) for m in matches):
        return []
    return [np.array([int(match[1]) for match in matches])]


def _dates(texts: list[str]) -> list[Array]:
    """One reading for each order of year, month and day that makes every label a date."""
    clocks = {match[0] if (match := _CLOCK.search(text)) else "" for text in texts}
    if len(clocks) == 1:
        texts = [_CLOCK.sub("", text) for text in texts]
    fields = [
        re.findall(r"\d+|[^\W\d_年月日]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
        for text in texts
    ]
    if len({len(parts) for parts in fields}) > 1:
        return []
    layouts = _LAYOUTS.get(len(fields[0]), ())
    if len(fields[0]) == 2 and not all(part.isdecimal() for part in fields[0]):
        layouts += ("md", "dm")  # "Jan 20" may be a day or a year
    found = []
    for layout in layouts:
        try:
            dates = [_date(dict(zip(layout, parts, strict=True))) for parts in fields]
        except (ValueError, OverflowError):
            continue
        found.append(_date_positions(pd.DatetimeIndex(np.array(dates, dtype="datetime64[s]"))))
    if len(texts) > 3 and not all(part.isdecimal() for part in fields[0]):
        # "Jun-19" to "Oct-20" are evenly spaced as months, and scattered as days.
        even = [reading for reading in found if len(set(np.diff(np.sort(reading)))) == 1]
        return even or found
    return found


def _date(fields: dict[str, str]) -> dt.date:
    year, month = fields.get("y", "2000"), fields["m"]
    short_year = len(year) == 2 and (len(fields) == 3 or not month.isdecimal())
    if len(year) != 4 and not short_year:
        raise ValueError(year)
    named = [i for i, name in enumerate(_MONTHS, 1) if len(month) > 2 and name.startswith(month)]
    return dt.date(_full_year(year), named[0] if named else int(month), int(fields.get("d", 1)))


def _counters(texts: list[str]) -> list[Array]:
    """The same words around numbers that rise together: t2, wave 10, 2010年, 2000-2004."""
    if len({re.sub(r"\d{1,18}", "0", text) for text in texts}) > 1:
        return []
    digits = np.array([re.findall(r"\d{1,18}", text) for text in texts], dtype=str)
    found = []
    for column in digits.T:
        values = np.array([int(text) for text in column])
        if len(set(values)) > 1:
            found.append(values)
            if all(len(text) == 2 for text in column) and np.diff(np.sort(values)).max() > 50:
                found.append((values + 50) % 100)  # FY99 may come before FY00
    if found and re.fullmatch(r"t ?- ?\d+", texts[0]):
        found.append(-found[0])  # a hyphen, or a minus sign
    return found if all(len(set(values)) == len(texts) for values in found) else []


def sides(when: object, labels: pd.Index) -> Array | None:
    """−1, 0 or 1 for each date or Period before, in or after a stretch such as "2001Q3".

    None if `labels` are of another kind, or `when` is no certain stretch of time.
    """
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    text = str(when).strip()
    # A label's own name comes first: a financial year's quarters are not the calendar's.
    if (own := np.asarray(labels.astype(str) == text.upper())).any():
        return np.asarray(1 * (labels > labels[own][0]) - 1 * (labels < labels[own][0]))
    if isinstance(when, dt.datetime) and when.tzinfo and getattr(labels, "tz", None):
        return np.asarray(1 * (labels > when) - 1 * (labels < when))
    # A date that starts with its day or month in figures could be read either way.
    if not re.match(r"\d{4}|.*[^\W\d].*\d{4}", text):
        return None
    try:
        span = when if isinstance(when, pd.Period) else pd.Period(text)
        first, last = span.start_time, span.end_time
    except (ValueError, OverflowError):
        return None
    if isinstance(labels, pd.PeriodIndex):
        starts, ends = labels.start_time, labels.end_time
    else:
        starts = ends = labels.tz_localize(None)
    return np.asarray(1 * (starts > last) - 1 * (ends < first))
