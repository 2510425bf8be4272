import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stwmpanel import StwmError, StwmWarning
from stwmpanel.panel.periods import find_period, find_span, order_periods

EVEN = [
    [9, 10, 11],
    [1990, 1995, 2000],
    [2001.083, 2001.167, 2001.25],
    [200111, 200112, 200201],
    [20200131, 20200229, 20200331],
    list(pd.date_range("2020-01-31", periods=14, freq="ME")),
    list(pd.date_range("2020-01-01", periods=14, freq="BME")),
    list(pd.date_range("2019-01-01", periods=4, freq="YS")),
    list(pd.date_range("2020-01-01", periods=15, freq="28D")),
    list(pd.date_range("2020-03-27", periods=4, freq="D", tz="Europe/Berlin")),
    list(pd.date_range("2020-03-29", periods=5, freq="h", tz="Europe/Berlin")),
    list(pd.period_range("2001Q3", periods=4, freq="Q")),
    list(pd.to_timedelta([1, 2, 3], unit="D")),
    [dt.date(2020, month, 15) for month in (1, 2, 3)],
    ["9", "10", "11"],
    ["-1", "0", "1"],
    ["t2", "t6", "t10"],
    ["Wave 9", "wave 10", "Wave 11"],
    ["2001Q3", "2001Q4", "2002Q1"],
    ["Q3 2001", "Q4 2001", "Q1 2002"],
    ["3Q99", "4Q99", "1Q00"],
    ["Q4-99", "Q1-00", "Q2-00"],
    ["99q4", "00q1", "00q2"],
    ["2001年三季度", "2001年第四季度", "2002年一季度"],
    ["2001:2", "2001:3", "2001:4", "2002:1"],
    [20012, 20013, 20014, 20021],
    [2001.2, 2001.3, 2001.4, 2002.1],
    [(2001, 2), (2001, 3), (2001, 4), (2002, 1)],
    ["2001:3", "2001:4", "2001:5", "2001:6"],
    list(range(100)),
    ["2001m9", "2001m10", "2001m11", "2001m12", "2002m1"],
    ["2001.9", "2001.10", "2001.11", "2001.12", "2002.1"],
    ["2001-11", "2001-12", "2002-01"],
    ["11/2001", "12/2001", "01/2002"],
    ["2020-W52", "2020-W53", "2021-W01"],
    ["2019w51", "2019w52", "2020w1"],
    ["Dec 2019", "Jan 2020", "February 2020"],
    ["Nov-99", "Dec-99", "Jan-00"],
    ["Nov-19", "Dec-19", "Jan-20", "Feb-20"],
    ["01-Nov-19", "01-Dec-19", "01-Jan-20", "01-Feb-20"],
    ["2019/12/01 00:00", "2020/01/01 00:00", "2020/02/01 00:00"],
    ["31/12/2019", "31/01/2020", "29/02/2020"],
    ["12/31/2019", "1/31/2020", "2/29/2020"],
    ["01/01/2019", "01/01/2020", "01/01/2021"],
    ["01dec2019", "01jan2020", "01feb2020"],
    ["2020-01-30", "2020-01-31", "2020-02-01"],
    ["2020-01-01 00:00:00", "2020-02-01 00:00:00", "2020-03-01 00:00:00"],
    ["2009年", "2010年", "2011年"],
    ["2009年12月", "2010年1月", "2010年2月"],
    ["2009年12月31日", "2010年1月1日", "2010年1月2日"],
    ["1999-00", "2000-01", "2001-02"],
    ["1995-1999", "2000-2004", "2005-2009"],
]


@pytest.mark.parametrize("labels", EVEN, ids=lambda labels: str(labels[0]))
def test_even_periods(labels):
    periods = order_periods(labels[::-1] + labels)
    assert periods.labels.tolist() == labels
    assert periods.elapsed("a test").tolist() == list(range(len(labels)))


@pytest.mark.parametrize(
    "labels",
    [
        ["before", "after"],
        ["01/02/2020", "02/01/2020", "03/01/2020"],
        ["t-2", "t-1"],
        ["FY99", "FY00", "FY01"],
        ["98", "99", "00", "01"],
        [90, 95, 0, 5],
        ["Nov", "Dec", "Jan"],
        ["Jan 2020", "January 2020"],
        [2001, "2001", 2002],
        ["2001Q4", "2002m1"],
    ],
)
def test_unknown_order_is_refused_only_when_needed(labels):
    periods = order_periods(labels)
    assert len(periods.labels) == len(labels)
    for use in (periods.require_order, periods.elapsed):
        with pytest.raises(StwmError, match="matters for time weights.*ordered=True"):
            use("time weights")


def test_ordered_categories_are_believed():
    values = pd.Categorical(["after", "before"], ["before", "after", "later"], ordered=True)
    assert order_periods(values).labels.tolist() == ["before", "after"]
    backwards = pd.Categorical([1, 2, 3], [3, 2, 1], ordered=True)
    assert order_periods(backwards).labels.tolist() == [3, 2, 1]
    unordered = pd.Categorical(["t10", "t9"])
    assert order_periods(unordered).labels.tolist() == ["t9", "t10"]


@pytest.mark.parametrize(
    "labels",
    [
        [2000, 2002, 2004, 2010],
        ["2001Q3", "2001Q4", "2002Q1", "2002Q4"],
        pd.to_datetime(["2020-01-31", "2020-02-29", "2020-03-31", "2020-06-30"]),
        pd.Categorical([2000, 2001, 2002, 2005], ordered=True),
    ],
)
def test_gaps_are_counted_and_named(labels):
    with pytest.warns(StwmWarning, match=f"{labels[2]} to {labels[3]} is 3 steps"):
        assert order_periods(labels).elapsed("decay").tolist() == [0, 1, 2, 5]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_missing_period(bad):
    with pytest.raises(StwmError, match="missing or infinite"):
        order_periods([1.0, bad])


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(
        st.dates(dt.date(1960, 1, 1), dt.date(2040, 1, 1)), min_size=2, max_size=5, unique=True
    ),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d", "%d %b %Y", "%d.%m.%y", "%y/%m/%d"]),
)
def test_written_dates_are_in_order_or_refused(dates, layout):
    periods = order_periods([date.strftime(layout) for date in dates])
    if periods.ordered:
        assert periods.labels.tolist() == [date.strftime(layout) for date in sorted(dates)]
    else:
        assert layout not in ("%Y-%m-%d", "%d %b %Y")


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(st.text("0129qmw-/. 年jan²", max_size=10), min_size=1, max_size=4, unique=True))
def test_any_text_keeps_its_labels(labels):
    assert sorted(order_periods(labels).labels) == sorted(labels)


def test_a_hole_in_a_long_count_is_not_a_new_century():
    assert order_periods([t for t in range(100) if t != 50]).ordered
    assert order_periods([1, 2, 3, 70]).ordered


def test_categories_that_are_only_sorted_as_text_warn():
    periods = order_periods(pd.Categorical(["t1", "t2", "t10"], ordered=True))
    assert periods.labels.tolist() == ["t1", "t10", "t2"]
    with pytest.warns(StwmWarning, match="only sorts them as text"):
        periods.require_order("time weights")


QUARTERS = pd.period_range("2000Q1", periods=12, freq="Q")
DATED = [QUARTERS, QUARTERS.start_time, QUARTERS.end_time.normalize().tz_localize("Asia/Tokyo")]


@pytest.mark.parametrize("labels", DATED)
def test_dates_are_found_by_the_stretch_that_holds_them(labels):
    for ends in [("2000", "2001"), (1990, 2001), ("2000-01-01", "2001-12-31"), labels[[0, 7]]]:
        assert find_span(*ends, labels).equals(labels[:8])
    assert find_span("2000Q2", QUARTERS[2], labels).equals(labels[1:3])
    assert find_period("2001q3", labels, "period=") == find_period(labels[6], labels, "") == 6
    with pytest.raises(StwmError, match="covers 4 periods"):
        find_period("2001", labels, "period=")
    for when in ("01/04/2001", "2010Q1", "soon", None):
        with pytest.raises(StwmError, match="cannot be found.*year first"):
            find_period(when, labels, "period=")
    for ends in [("2002", "2001"), ("1980", "1990")]:
        with pytest.raises(StwmError, match="backwards or holds no period"):
            find_span(*ends, labels)


def test_financial_quarters_answer_to_their_own_names():
    labels = pd.period_range("2000Q1", periods=8, freq="Q-MAR")
    assert find_period("2000Q4", labels, "period=") == 3
    assert find_span("2000Q2", "2001Q1", labels).equals(labels[1:5])
