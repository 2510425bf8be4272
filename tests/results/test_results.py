import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.base.model import Results

import stwmpanel as stp
from tests.designs import EFFECTS, MUNNELL, dataset, munnell

DUMMIES = {"none": "", "unit": "+C(state)", "time": "+C(year)", "twoways": "+C(state)+C(year)"}


@pytest.fixture(scope="module")
def shuffled():
    data = dataset("munnell")[0].sample(frac=1, random_state=0)
    return data.set_axis([f"row {i}" for i in data.index])


@pytest.mark.parametrize("effects", DUMMIES)
def test_least_squares_equals_statsmodels_with_dummies(effects, shuffled):
    res = munnell("ols", data=shuffled, effects=effects).fit(bias_correction=False)
    peer, names = smf.ols(MUNNELL + DUMMIES[effects], shuffled).fit(), res.params.index
    assert isinstance(res, Results)
    for name in ("params", "bse", "tvalues", "pvalues"):
        pd.testing.assert_series_equal(getattr(res, name), getattr(peer, name)[names], rtol=1e-7)
    pd.testing.assert_frame_equal(res.conf_int(0.1), peer.conf_int(0.1).loc[names])
    for ours, theirs in [
        (res.resid, peer.resid),
        (res.fittedvalues, peer.fittedvalues),
        (res.predict(), peer.fittedvalues),
    ]:
        pd.testing.assert_series_equal(ours, theirs, check_names=False, atol=1e-9)
    assert (res.llf, res.rsquared, res.df_resid) == pytest.approx(
        (peer.llf, peer.rsquared, peer.df_resid)
    )
    assert res.aic == pytest.approx(peer.aic + 2)  # σ² counts here
    hypothesis = "np.log(pc) + np.log(emp) = 1, unemp = 0"
    assert res.f_test(hypothesis).pvalue == pytest.approx(peer.f_test(hypothesis).pvalue)
    np.testing.assert_allclose(
        res.t_test(hypothesis).conf_int(), peer.t_test(hypothesis).conf_int()
    )


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("model", ["sar", "sem"])
def test_the_parts_rebuild_y(model, effects, shuffled):
    spec = munnell(model, data=shuffled, effects=effects, time_weights="exponential")
    res, A, index = spec.fit(), np.asarray(spec.weights.to_dense()), spec.index
    keys = pd.MultiIndex.from_frame(shuffled[["year", "state"]])

    def ordered(series):
        assert series.index.equals(shuffled.index)
        return series.set_axis(keys).loc[index].to_numpy()

    levels = {"unit": index.get_level_values(1), "time": index.get_level_values(0)}
    mean = spec.exog @ res.params.iloc[: spec.exog.shape[1]]
    if effects == "twoways":
        mean += sum(
            res.fixed_effects[key][list(labels)].to_numpy() for key, labels in levels.items()
        )
    elif effects == "random":
        mean += res.random_effects[levels["unit"]].to_numpy()
    elif effects != "none":
        mean += res.fixed_effects[levels[effects]].to_numpy()
    S, u = np.eye(len(A)) - res.params.get("rho", 0) * A, ordered(res.disturbances)
    np.testing.assert_allclose(S @ spec.endog, mean + u, atol=1e-9)
    np.testing.assert_allclose(
        u - res.params.get("lambda", 0) * A @ u, ordered(res.resid), atol=1e-9
    )
    np.testing.assert_allclose(S @ ordered(res.predict()), mean, atol=1e-9)
    pd.testing.assert_series_equal(res.predict(shuffled.drop(columns="gsp")), res.predict())


def test_prediction_moves_by_the_total_effect():
    data = dataset("munnell")[0]
    res = munnell("sdm", effects="twoways", time_weights="exponential").fit()
    change = res.predict(data.assign(unemp=data["unemp"] + 1)) - res.predict()
    assert change.mean() == pytest.approx(res.spatial_effects().loc[("unemp", "total"), "estimate"])
    for new, message in [
        (data[data["year"] > 1980], "816"),
        (data[data["state"] != data["state"].iloc[0]], "816"),
        (data.assign(year=data["year"] + 1), "1987"),
    ]:
        with pytest.raises(stp.StwmError, match=message):
            res.predict(new)


def test_a_static_model_predicts_other_periods():
    data = dataset("munnell")[0]
    res, last = munnell("sdm", effects="unit").fit(), data[data["year"] == 1986]
    pd.testing.assert_series_equal(res.predict(last.assign(year=2000)), res.predict()[last.index])


def test_wald_tests_under_the_normal():
    res = munnell("sdm", effects="unit").fit()
    assert res.t_test("rho = 0.4").tvalue.item() == pytest.approx(
        (res.params["rho"] - 0.4) / res.bse["rho"]
    )
    lags = [name for name in res.params.index if name.startswith("W.")]
    expected = res.params[lags] @ np.linalg.solve(
        res.cov_params().loc[lags, lags], res.params[lags]
    )
    test = res.wald_test([f"{name} = 0" for name in lags])
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.chi2.sf(expected, 4)))
    assert res.t_test(pd.Series({"rho": 1.0})).tvalue.item() == pytest.approx(res.tvalues["rho"])
    for hypothesis, message in [("lambda = 0", "Cannot read"), ("rho = 0, rho = 1", "repeat")]:
        with pytest.raises(stp.StwmError, match=message):
            res.wald_test(hypothesis)


def test_likelihood_ratio():
    sdm, sar, sem, slx = (munnell(m, effects="unit").fit() for m in ("sdm", "sar", "sem", "slx"))
    for small, df in [(sar, 4), (sem, 4), (slx, 1)]:
        statistic = 2 * (sdm.llf - small.llf)
        assert sdm.compare_lr_test(small) == pytest.approx(
            (statistic, stats.chi2.sf(statistic, df), df)
        )
    with pytest.warns(stp.StwmWarning, match="wald_test"):
        sdm.model.fit(cov_type="cluster").compare_lr_test(sar)
    for large, small, message in [
        (sar, sdm, "special case"),
        (slx, sar, "special case"),
        (munnell("sdm", effects="unit", durbin=["unemp"]).fit(), sem, "special case"),
        (sdm, munnell("sar", effects="unit", time_weights="power").fit(), "same weights"),
        (sdm, munnell("sar").fit(), "fixed effects"),
        (sdm, sar.model.fit(bias_correction=False), "bias corrections"),
        (sdm, munnell("sar", "np.log(emp) ~ unemp", effects="unit").fit(), "responses"),
    ]:
        with pytest.raises(stp.StwmError, match=message):
            large.compare_lr_test(small)


def test_information_criteria():
    res = munnell("sac", effects="random").fit()
    assert res.aic == pytest.approx(-2 * res.llf + 2 * 9)
    assert res.theta_re == pytest.approx(1 - (1 + 17 * res.variance_ratio) ** -0.5)
    res = munnell("sar", effects="twoways").fit()
    assert res.bic == pytest.approx(-2 * res.llf + 6 * np.log(47 * 16))
    assert not hasattr(res, "variance_ratio")


@pytest.mark.parametrize(("model", "name"), [("sdm", "rho"), ("sem", "lambda")])
def test_an_estimate_at_the_bound_says_so(model, name):
    with pytest.warns(stp.StwmWarning, match=f"{name} stopped at its upper bound"):
        res = munnell(model, effects="unit", time_weights="moran").fit()
    assert res.at_bound
    assert "upper bound" in res.summary().as_text()
    if model == "sem":
        assert np.isfinite(res.spatial_effects()["estimate"]).all()
        return
    for call in (res.spatial_effects, res.predict, lambda: res.spatial_effects(by="unit")):
        with pytest.warns(stp.StwmWarning, match="NaN"):
            assert np.isnan(call().to_numpy()).all()


def test_a_bound_of_the_users_leaves_the_effects():
    with pytest.warns(stp.StwmWarning, match="upper bound, 0.1"):
        res = munnell("sar", effects="unit").fit(rho_bounds=(-0.5, 0.1))
    assert res.spatial_effects().loc[("unemp", "total"), "estimate"] == pytest.approx(
        res.params["unemp"] / 0.9
    )


def test_a_search_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("stwmpanel.estimators.search._MOST_STEPS", 1)
    with pytest.warns(stp.StwmWarning, match="did not converge"):
        res = munnell("sac", effects="unit").fit()
    assert not res.converged
    assert "did not converge" in res.summary().as_text()


def test_changing_what_is_handed_out_changes_nothing():
    data = dataset("munnell")[0].copy()
    res = munnell("sar", data=data, effects="unit").fit()
    before = res.summary().as_text()
    for part in (res.params, res.bse, res.cov_params(), res.resid, res.fixed_effects):
        part.iloc[0] = 5.0
    data.loc[:, "unemp"] = 0.0
    assert res.summary().as_text() == before == res.model.fit().summary().as_text()


@pytest.mark.filterwarnings("ignore:The periods are unevenly spaced")
@pytest.mark.parametrize("dates", [False, True])
@pytest.mark.parametrize(
    ("formula", "dynamic", "refused"),
    [
        ("np.log(gsp) ~ lag(unemp)", None, [[1970, 1980], [1984, 1986, 1988]]),
        ("np.log(gsp) ~ unemp", "time", [[1970, 1980], [1980], [1970, 1971, 1975], [1986, 1988]]),
    ],
)
def test_prediction_keeps_the_step_of_the_fit(formula, dynamic, refused, dates):
    data, W = dataset("munnell")

    def rows(years):
        parts = [data[data["year"] == min(year, 1986)].assign(year=year) for year in years]
        frame = pd.concat(parts, ignore_index=True)
        return frame.assign(year=pd.to_datetime(frame["year"].astype(str))) if dates else frame

    keys = {"unit": "state", "time": "year", "effects": "unit"}
    res = stp.sar(formula, rows(range(1970, 1987)), W, dynamic=dynamic, **keys).fit()
    np.testing.assert_allclose(res.predict(rows([1985, 1986])), res.predict()[-48:])
    np.testing.assert_allclose(res.predict(rows([1986, 1987])), res.predict(rows([2003, 2004])))
    for years in refused:
        with pytest.raises(stp.StwmError, match="spaced as in" if years[1:] else "several"):
            res.predict(rows(years))


def test_hypotheses_take_names_as_a_formula_spells_them():
    data, W = dataset("munnell")
    data = data.rename(columns={"unemp": "out of work"})
    formula = "np.log(gsp) ~ np.log(pc/emp) + `out of work`"
    res = stp.sdm(formula, data, W, unit="state", time="year").fit()
    for written, name in [
        ("np.log(pc/emp)", "np.log(pc / emp)"),
        ("W.np.log(pc/emp)", "W.np.log(pc / emp)"),
        ("`out of work`", "out of work"),
        ("W.`out of work`", "W.out of work"),
        ("`W.out of work`", "W.out of work"),
    ]:
        assert res.t_test(f"{written} = 0").tvalue.item() == pytest.approx(res.tvalues[name])
    with pytest.raises(stp.StwmError, match="at 'wage = 0'"):
        res.wald_test(["rho = 0", "wage = 0"])
