import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import stwmpanel as stp
from tests.lasso_design import FORMULA, lattice, simulate

WHOLE = simulate(0.5 * lattice(3), 153, 0, np.tile([0.2, 0.2], (9, 1)))
DATA, FUTURE = WHOLE[WHOLE["time"] < 150], WHOLE[WHOLE["time"] >= 150]
Y, X = WHOLE["y"].to_numpy().reshape(-1, 9), WHOLE.filter(like="x").to_numpy().reshape(-1, 9, 3)


def fit(data=DATA, formula=FORMULA, penalty=(5, 5, 5), lags=2):
    return stp.spatial_lasso(formula, data, unit="unit", time="time", lags=lags).fit(penalty)


@pytest.fixture(scope="module")
def res():
    return fit(DATA.sample(frac=1, random_state=0), penalty="bic")


def parts(res):
    return res.W.to_dense(), res.phi.to_numpy(), res.params.to_numpy(), res.fixed_effects.to_numpy()


def test_residuals_and_likelihood(res):
    W, phi, beta, alpha = parts(res)
    mean = alpha + X[2:150] @ beta + phi[:, 0] * Y[1:149] + phi[:, 1] * Y[:148]
    assert_allclose(res.fittedvalues.sort_index(), (mean + Y[2:150] @ W.T).ravel())
    assert_allclose((res.fittedvalues + res.resid).sort_index(), DATA["y"][18:])
    assert not res.resid.index.is_monotonic_increasing
    # The density of y given its past, which has no Jacobian to get wrong.
    B = np.linalg.inv(np.eye(9) - W)
    llf = stats.multivariate_normal(cov=res.sigma2 * B @ B.T).logpdf(Y[2:150] - mean @ B.T).sum()
    count = sum(map(np.count_nonzero, (W, phi, beta))) + 10
    expected = [llf, 2 * count - 2 * llf, np.log(148 * 9) * count - 2 * llf]
    assert_allclose([res.llf, res.aic, res.bic], expected)
    assert_allclose(res.path.loc[res.path["chosen"], ["llf", "aic", "bic"]], [expected])
    assert res.bic <= res.path["bic"].min() + 2e-3


def test_links_and_use_in_other_models(res):
    links, frame = res.links(), res.W.to_frame()
    assert links["weight"].is_monotonic_decreasing
    assert len(links) == np.count_nonzero(frame) < 40
    assert all(frame.loc[a, b] == weight for a, b, weight in links.itertuples(index=False))
    sar = stp.sar(FORMULA, DATA, res.W, unit="unit", time="time", effects="unit")
    assert_allclose(sar.weights.space.to_dense(), frame)


def test_spectral_radius_is_the_rate_of_decay(res):
    W, phi, _, _ = parts(res)
    path = [np.ones(9), np.ones(9)]
    for _ in range(300):
        path.append(np.linalg.solve(np.eye(9) - W, phi[:, 0] * path[-1] + phi[:, 1] * path[-2]))
    assert res.spectral_radius == pytest.approx(path[-1].sum() / path[-2].sum())


def test_forecast_follows_the_equation(res):
    W, phi, beta, alpha = parts(res)
    path = [Y[148], Y[149]]
    for t in (150, 151, 152):
        drive = alpha + X[t] @ beta + phi[:, 0] * path[-1] + phi[:, 1] * path[-2]
        path.append(np.linalg.solve(np.eye(9) - W, drive))
    exog = FUTURE.drop(columns="y").sample(frac=1, random_state=0)
    forecast = res.forecast(3, exog)
    assert_allclose(forecast, path[2:])
    assert (forecast.index.tolist(), forecast.columns.tolist()) == ([150, 151, 152], [*range(9)])
    assert_allclose(res.forecast(exog=exog), path[2:])
    assert_allclose(
        res.forecast(2, exog.assign(unit=(exog["unit"]).map("{:02d}".format))), path[2:4]
    )


def test_forecast_of_lagged_and_centred_regressors():
    columns = WHOLE.assign(a=WHOLE["x1"].shift(9), b=WHOLE["x3"] - DATA["x3"][18:].mean())
    direct = fit(columns[:1350], "y ~ a + b + time").forecast(3, columns[1350:])
    assert_allclose(fit(DATA, "y ~ lag(x1) + center(x3) + time").forecast(3, FUTURE), direct)
    with pytest.raises(stp.StwmError, match="missing values among 'x1'"):
        fit(DATA, "y ~ diff(x1)").forecast(3, FUTURE.assign(x1=np.nan))


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (range(0, 750, 5), [750, 755]),
        (
            pd.period_range("1980Q1", periods=150, freq="Q"),
            pd.PeriodIndex(["2017Q3", "2017Q4"], freq="Q"),
        ),
        (
            pd.date_range("2000-01-31", periods=150, freq="ME"),
            pd.to_datetime(["2012-07-31", "2012-08-31"]),
        ),
        ([f"t{i}" for i in range(150)], [1, 2]),
    ],
)
def test_forecast_labels(labels, expected):
    res = fit(DATA.assign(time=pd.Index(labels).repeat(9)), "y ~ 1")
    assert res.forecast(2).index.tolist() == list(expected)


def test_effects_are_what_a_change_does(res):
    future = pd.DataFrame({"unit": np.tile(range(9), 200), "time": np.repeat(range(150, 350), 9)})
    future = future.assign(x1=0.0, x2=0.0, x3=0.0)
    still = res.forecast(exog=future)
    changes = [res.forecast(exog=future.assign(x1=future["unit"] == j)) - still for j in range(9)]
    for run, step in (("short", 0), ("long", -1)):
        S = np.array([change.iloc[step] for change in changes])
        expected = np.array([S.trace(), S.sum() - S.trace(), S.sum()]) / 9
        assert_allclose(res.spatial_effects(run=run).loc["x1", "estimate"], expected)


@pytest.mark.parametrize(
    ("steps", "exog", "message"),
    [
        (2, None, "future values of 'x1'"),
        (0, FUTURE, "at least 1"),
        (4, FUTURE, "only 3 periods"),
        (2, FUTURE[9:], "directly follow 149"),
        (2, WHOLE, "directly follow 149"),
        (2, FUTURE.assign(time=FUTURE["time"] - 160), "directly follow 149"),
        (3, FUTURE[:-1], "each of the 9 units"),
        (3, FUTURE[FUTURE["unit"] > 0], "cannot be found in exog"),
        (3, FUTURE.drop(columns="x3"), "'x3' is neither"),
        (3, FUTURE.assign(x1=np.nan), "'x1' is missing .* 0 in 150"),
    ],
)
def test_forecast_refusals(res, steps, exog, message):
    with pytest.raises(stp.StwmError, match=message):
        res.forecast(steps, exog)


def test_a_binding_constraint_is_reported():
    res = fit(simulate(0.6 * lattice(3), 80, 0, np.full((9, 1), 0.41)), lags=1)
    assert res.binding == list(range(9))
    assert 0.999 < res.spectral_radius < 1
    assert "constraint binds" in str(res.summary())
    assert np.isfinite(res.spatial_effects()["estimate"]).all()
    with pytest.warns(stp.StwmWarning, match="limit of stability"):
        assert res.spatial_effects(run="long")["estimate"].isna().all()


def test_no_standard_errors(res):
    assert not hasattr(res, "pvalues")
    with pytest.raises(stp.StwmError, match="same data chose"):
        res.conf_int()
    assert "std err" not in str(res.summary())


def test_labels_stay_text():
    summary = fit(DATA.assign(unit="=<b>_" + DATA["unit"].astype(str))).summary()
    assert "<b>" not in summary.as_html()
    assert r"\textless{}b\textgreater{}\_" in summary.as_latex()
    assert "'=<b>" in summary.as_csv()


def test_saving(res, tmp_path):
    res.save(tmp_path / "lasso.stw")
    for again in (stp.load(tmp_path / "lasso.stw"), pickle.loads(pickle.dumps(res))):
        assert str(again.summary()) == str(res.summary())
        pd.testing.assert_series_equal(again.resid, res.resid)
        pd.testing.assert_frame_equal(again.path, res.path)
        pd.testing.assert_frame_equal(again.forecast(3, FUTURE), res.forecast(3, FUTURE))
        assert again.model.fit(again.penalties).llf == pytest.approx(res.llf)


def test_results_are_copies(res):
    before = str(res.summary())
    for frame in (res.phi, res.params, res.penalties, res.fixed_effects, res.links()):
        frame.iloc[0] = 7
    assert str(res.summary()) == before
