"""Features that are each right alone, used together."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stwmpanel as stp
from stwmpanel.errors import collecting
from tests.designs import KEYS, by_row, dataset, nearest

DATA, W = dataset("munnell")
FORMULA = "np.log(gsp) ~ np.log(emp)"
PANEL = {"unit": "state", "time": "year"}


@pytest.mark.parametrize("gaps", [[1978], [1971, 1981], []])
@pytest.mark.parametrize("term", ["lag(unemp)", "lag(unemp, 2)", "diff(lag(unemp))"])
def test_parts_of_a_fit_with_lags_gaps_and_an_outside_vector(term, gaps):
    data = DATA[~DATA["year"].isin(gaps)]
    outside = np.log(data["emp"])
    formula = f"np.log(gsp) ~ outside + {term}"
    with collecting():
        res = stp.sar(formula, data, W, effects="unit", **PANEL).fit()
        part = stp.by_period(res, [(1976, 1986)])[1976, 1986]
        everyone = stp.by_group(res, {"all": W.ids})["all"]
        late = data.assign(outside=outside).query("year >= 1976")
        direct = stp.sar(formula, late, W, effects="unit", **PANEL).fit()
    assert (part.nobs, everyone.nobs) == (direct.nobs, res.nobs)
    assert_allclose(part.params, direct.params)


@pytest.mark.parametrize(
    ("term", "durbin"),
    [("C(kind)", "kind"), ("lag(unemp)", "lag(unemp, 1)"), ("center(unemp)", "unemp")],
)
def test_a_regressor_spelt_otherwise_in_durbin(term, durbin):
    data = DATA.assign(kind=np.where(DATA["region"] % 2, "a", "b"))
    with pytest.warns(stp.StwmWarning, match="one variable in two ways"):
        stp.sdm(f"{FORMULA} + {term}", data, W, durbin=[durbin], **PANEL)


def test_hausman_needs_weights_on_one_scale():
    fixed = stp.sar(FORMULA, DATA, W, effects="unit", standardize="spectral", **PANEL).fit()
    random = stp.sar(FORMULA, DATA, W, effects="random", standardize=None, **PANEL).fit()
    with pytest.raises(stp.StwmError, match="different weights.*standardize"):
        stp.hausman(fixed, random)


def test_a_stable_long_run_outside_the_range_of_rho_is_explained():
    n, rng, frames = 40, np.random.default_rng(0), []
    tree = np.zeros((n, n))
    tree[np.arange(1, n), np.arange(n - 1) // 3] = 1
    y = np.zeros(n)
    for t in range(40):
        x = rng.normal(size=n)
        y = np.linalg.solve(np.eye(n) - tree / 2, 0.8 * y + 0.2 * tree @ y + x + rng.normal(size=n))
        frames.append(pd.DataFrame({"unit": range(n), "time": t, "x": x, "y": y}))
    with collecting():
        res = stp.sar("y ~ x", pd.concat(frames), tree, dynamic="both", **KEYS).fit()
    assert res.spectral_radius < 1
    with pytest.warns(stp.StwmWarning, match='process is stable: add up those of by="horizon"'):
        assert res.spatial_effects(run="long")["estimate"].isna().all()
    p = res.params
    steady = np.linalg.inv((1 - p["tau"]) * np.eye(n) - (p["rho"] + p["eta"]) * tree) * p["x"]
    added = res.spatial_effects(by="horizon", max_horizon=500)["estimate"].groupby("effect").sum()
    assert added["total"] == pytest.approx(steady.sum() / n)


def test_moments_for_lambda_warn_of_dummies_in_the_formula():
    model = stp.sem(FORMULA + " + C(year)", DATA, W, effects="unit", **PANEL)
    with pytest.warns(stp.StwmWarning, match='effects="twoways" in their place'):
        model.fit("gmm")


def test_the_uncorrected_likelihood_ratio_warns():
    large, small = (
        model(FORMULA, DATA, W, effects="twoways", **PANEL).fit(bias_correction=False)
        for model in (stp.sem, stp.ols)
    )
    with pytest.warns(stp.StwmWarning, match="rejects too often"):
        large.compare_lr_test(small)


def test_prediction_with_random_effects_in_a_changing_filter():
    n, T = 30, 4
    spaces = {t: by_row(nearest(n, 2 + t)) for t in range(T)}
    data = stp.simulate("sem", spaces[0], T, [1.0], lam=0.5, effects="random", seed=0)
    spaces = dict(zip(data["time"].unique(), spaces.values(), strict=True))
    res = stp.sem("y ~ x1", data, spaces, effects="random", kkp=True, **KEYS).fit()
    model, D = res.model, np.tile(np.eye(n), (T, 1))
    spread = np.linalg.inv(np.eye(n * T) - res.params["lambda"] * model.weights.to_dense())
    shared = res.variance_ratio * spread @ D @ D.T @ spread.T
    mean = model.exog @ res.params[:2]
    best = mean + shared @ np.linalg.solve(shared + spread @ spread.T, model.endog - mean)
    order = data.sort_values(["time", "unit"]).index
    assert_allclose(res.predict().loc[order], best, atol=1e-10)
    assert_allclose(res.predict(data.iloc[::-2]), res.predict().iloc[::-2])


def test_prediction_on_the_fitted_data_leaves_out_dropped_units():
    data = DATA.assign(gsp=DATA["gsp"].mask(DATA.index == 5))
    with collecting():
        res = stp.sem(FORMULA, data, W, effects="unit", missing="drop_units", **PANEL).fit()
    assert_allclose(res.predict(data), res.predict())


def test_numpy_is_no_variable_that_terms_share():
    options = {"endogenous": ["np.log(pc)"], "instruments": ["np.log(hwy)"]}
    added = stp.sar(FORMULA, DATA, W, **PANEL).fit("iv", **options)
    written = stp.sar(FORMULA + " + np.log(pc)", DATA, W, **PANEL)
    assert_allclose(added.params, written.fit("iv", **options).params)
    squared = stp.sar(FORMULA + " + np.log(pc) + I(pc**2)", DATA, W, **PANEL)
    with collecting() as told:
        squared.fit("iv", **options)
    assert any("Treated as exogenous" in text for text in told)


def test_a_whole_matrix_keeps_its_own_time_weights_in_a_comparison():
    timed = stp.sar(FORMULA, DATA, W, time_weights="exponential", **PANEL).fit()
    res = stp.sar(FORMULA, DATA, W, time_weights="power", **PANEL).fit()
    fits = stp.compare_weights(res, W={"whole": timed.model.weights.to_frame(), "plain": W})
    assert_allclose(fits.params, [timed.params, res.params], rtol=1e-7)
