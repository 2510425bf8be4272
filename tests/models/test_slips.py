"""Ordinary slips in a call, which must be named and never give another number in silence."""

import numpy as np
import pandas as pd
import pytest

import stwmpanel as stp
from tests.designs import dataset

DATA, W = dataset("munnell")
FORMULA = "np.log(gsp) ~ np.log(emp)"
PANEL = {"unit": "state", "time": "year"}


def fit(data=DATA, W=W, formula=FORMULA, **options):
    return stp.sar(formula, data, W, **PANEL | options).fit()


@pytest.mark.parametrize("prefix", ["", "R"])
def test_unlabelled_weights_on_numbers_sorted_as_text(prefix):
    codes = {state: f"{prefix}{i}" for i, state in enumerate(W.ids, 1)}
    data = DATA.assign(state=DATA["state"].map(codes)).sort_values(["state", "year"])
    with pytest.warns(stp.StwmWarning, match=f"sorted as text: '{prefix}1', '{prefix}10'"):
        res = fit(data, W.to_dense())
    assert "sorted as text" in " ".join(res.summary().notes)


def test_unmatched_units_name_the_likely_slip():
    with pytest.raises(stp.StwmError, match="name their column with unit="):
        stp.sar(FORMULA, DATA, W)
    with pytest.raises(stp.StwmError, match="pass unit='state', time='year'"):
        fit(unit="year", time="state")
    with pytest.raises(stp.StwmError, match="build it with ids="):
        fit(W=pd.DataFrame(W.to_dense()))


def test_a_stata_number_with_one_value_label(tmp_path):
    data = DATA.assign(u=DATA["unemp"].round().astype("int32"))
    data.loc[3, "u"] = -9
    data.to_stata(tmp_path / "panel.dta", value_labels={"u": {-9: "missing"}})
    with pytest.raises(stp.StwmError, match="not plain numbers: 'missing'"):
        fit(pd.read_stata(tmp_path / "panel.dta"), formula=FORMULA + " + u")


def test_a_file_says_that_it_forgets_the_scaling(tmp_path):
    spectral, path = W.standardize("spectral"), tmp_path / "w.csv"
    with pytest.warns(stp.StwmWarning, match="standardize=None"):
        spectral.to_file(path)
    np.testing.assert_allclose(fit(W=path, standardize=None).params, fit(W=spectral).params)


@pytest.mark.parametrize("start", [0, 1])
def test_ids_label_an_export_that_only_counts_its_rows(tmp_path, start):
    numbers = range(start, start + W.n)
    columns = [f"V{i}" for i in numbers] if start else numbers
    pd.DataFrame(W.to_dense(), numbers, columns).to_csv(tmp_path / "w.csv")
    assert stp.read_weights(tmp_path / "w.csv", ids=W.ids).to_frame().equals(W.to_frame())


def test_years_select_all_their_quarters():
    quarters = pd.period_range("2000Q1", periods=17, freq="Q")[DATA["year"] - 1970]
    res = fit(DATA.assign(year=quarters))
    early = stp.by_period(res, [("2000", "2001")])["2000", "2001"]
    np.testing.assert_allclose(early.params, fit(DATA[DATA["year"] < 1978]).params)
    with pytest.raises(stp.StwmError, match="covers 4 periods"):
        res.shock_response("np.log(emp)", "Ohio", "2001")


def test_static_is_a_name_for_no_time_weights():
    assert fit(time_weights="static").params.equals(fit().params)


def test_monte_carlo_takes_lam_as_simulate_does():
    res = stp.sem(FORMULA, DATA, W, **PANEL).fit()
    first, second = (stp.monte_carlo(res, 3, {name: 0.2}, seed=0) for name in ("lam", "lambda"))
    assert first.estimates.equals(second.estimates)
