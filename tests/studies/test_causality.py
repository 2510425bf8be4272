import contextlib
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.tsa.stattools import grangercausalitytests

import stwmpanel as stp
from tests.designs import dataset, munnell

X, Y = (pd.Series(row, range(1980, 2000)) for row in np.random.default_rng(0).normal(size=(2, 20)))


def assert_as_statsmodels(table, cause, effect):
    with contextlib.redirect_stdout(io.StringIO()):
        peer = grangercausalitytests(np.column_stack([effect, cause]), len(table))
    expected = [tests["ssr_ftest"] for tests, _ in peer.values()]
    np.testing.assert_allclose(table[["statistic", "pvalue", "df_denom", "df"]], expected, 1e-6)


@settings(max_examples=15)
@given(st.integers(1, 4), st.integers(0, 30), st.integers(0, 99))
def test_it_equals_statsmodels_down_to_the_shortest_series(lags, spare, seed):
    x, y = np.random.default_rng(seed).normal(size=(2, 3 * lags + 2 + spare)).cumsum(1)
    assert_as_statsmodels(stp.granger(pd.Series(x), pd.Series(y), lags), x, y)


def test_series_are_aligned_by_period_whatever_their_units():
    cause = (1e-9 * X).sample(frac=1, random_state=0).rename("I")
    table = stp.granger(cause, Y.mask(Y.index < 1984)[::-1] + 1e4)
    assert_as_statsmodels(table, X.loc[1984:], Y.loc[1984:])
    assert table["nobs"].tolist() == [15, 14, 13]
    assert table.loc[1, "null"] == "I does not help to forecast effect"


def test_ordered_categories_and_dates():
    names = list("tsrqponmlkjihgfedcba")
    dates = pd.date_range("2000-01-01", periods=20, freq="MS")
    for index in (pd.CategoricalIndex(names, names, ordered=True), dates):
        assert_as_statsmodels(stp.granger(X.set_axis(index), Y.set_axis(index)), X, Y)


def test_moran_and_a_rolling_rho():
    data, W = dataset("munnell")
    moran = stp.autocorrelation(data, "np.log(gsp)", W, unit="state", time="year")["moran"]
    rho = stp.rolling(munnell("sar", effects="unit").fit(), 8).params["rho"]
    assert_as_statsmodels(stp.granger(moran, rho, 2), moran.loc[1977:], rho)


@pytest.mark.parametrize(
    ("cause", "lags", "message"),
    [
        (X[:10], 3, "too short: they share 10 periods.*at least 11. Use max_lag=2"),
        (X[:4], 1, "too short.*Use a longer series"),
        (X, 0, "max_lag must be"),
        (X.to_numpy(), 1, "must be a Series"),
        (X.to_frame(), 1, "must be a Series"),
        (X.reset_index(drop=True), 1, "no period in common"),
        (pd.concat([X, X]), 1, "repeats the periods"),
        (X.drop(1990), 1, "unevenly spaced after 1989"),
        (X[::2], 1, "effect has periods that cause lacks: 1981"),
        (X.mask(X.index == 1990), 1, "cause is missing or infinite in 1990"),
        (0 * X + 0.1, 1, "constant"),
        (Y, 1, "follows exactly"),
        (Y.shift(-1), 1, "follows exactly"),
        (X.map(lambda value: "high"), 1, "number"),
    ],
)
def test_refusals(cause, lags, message):
    with pytest.raises(stp.StwmError, match=message):
        stp.granger(cause, Y, lags)
