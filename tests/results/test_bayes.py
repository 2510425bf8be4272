"""What a Bayesian result offers, against dense calculations on its own draws."""

import io
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stwmpanel as stp
from stwmpanel.estimators.bayes import student
from tests import dense
from tests.designs import COLUMBUS, KEYS, by_row, dataset, draw_panel, lattice, munnell
from tests.posteriors import naive, quietly, small, whitened
from tests.simulations import bayes as simulations

SHORT = {"draws": 12, "tune": 10, "chains": 2}
INSIDE = {"rho_lower": -0.6, "rho_upper": 0.8}


@pytest.fixture(scope="module")
def res():
    data, W = dataset("columbus")
    return stp.sdm(COLUMBUS, data, W, unit="POLYID").fit("bayes", seed=0)


def test_the_interface_describes_the_draws(res):
    draws = res.draws
    assert isinstance(res, stp.SpatialResults)
    assert (draws.index.names, draws.index.levshape) == (["chain", "draw"], (4, 2000))
    assert list(draws) == [*res.params.index, "sigma2"] == list(res.convergence.index)
    assert res.sigma2 == pytest.approx(draws.pop("sigma2").mean())
    pd.testing.assert_series_equal(res.params, draws.mean())
    pd.testing.assert_series_equal(res.bse, draws.std())
    pd.testing.assert_frame_equal(res.cov_params(), draws.cov())
    np.testing.assert_allclose(res.conf_int(0.2), draws.quantile([0.1, 0.9]).T)
    assert res.pvalues["rho"] == 2 * (draws["rho"] < 0).mean()
    assert res.t_test("INC = HOVAL").sd == pytest.approx((draws["INC"] - draws["HOVAL"]).std())
    assert np.isnan([res.llf, res.aic, res.bic]).all()
    draws.iloc[:] = 0
    assert res.draws["rho"].all()
    with pytest.raises(stp.StwmError, match="maximised likelihood"):
        res.compare_lr_test(res.model.fit())


def test_the_summary_is_labelled_as_bayesian(res):
    summary = res.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(word in text for word in ("Bayesian", "R-hat", "ESS", "credible"))
        assert "AIC" not in text
    text = quietly(res.model, priors={"beta_sigma": {"INC": 2}, "rho_lower": 0}).summary()
    assert "beta_sigma = {INC: 2}, rho_lower = 0" in " ".join(text.notes)


def test_short_chains_are_flagged(res):
    with pytest.warns(stp.StwmWarning, match="R-hat is up to"):
        short = res.model.fit("bayes", seed=0, draws=20)
    assert not short.converged
    assert "too short" in str(short.summary())


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_the_seed_decides_the_draws(errors):
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    model = small("sar", "random")
    one, same, other = (quietly(model, seed=s, errors=errors, **SHORT).draws for s in (1, 1, 2))
    assert one.equals(same)
    assert not np.isin(one, other).any()
    assert state == pickle.dumps(np.random.get_state())  # noqa: NPY002


@pytest.mark.parametrize("variant", ["decay", "island", "gaps"])
@pytest.mark.parametrize("model", ["sdm", "sdem"])
def test_effects_are_those_of_each_draw(model, variant):
    res = quietly(small(model, "none", variant), priors=INSIDE, **SHORT)
    A, (frame, draws) = naive(res.model).A, res.spatial_effects(return_draws=True, alpha=0.2)
    rows = res.draws.reindex(columns=["x2", "W.x2", "rho"], fill_value=0.0).to_numpy()
    expected = np.array([dense.effects(A, *row) for row in rows])
    assert draws.index.equals(res.draws.index)
    assert list(frame) == list(res.model.fit().spatial_effects())
    np.testing.assert_allclose(draws["x2"], expected, atol=1e-6)
    low, high = np.quantile(expected, [0.1, 0.9], axis=0)
    found = frame.loc["x2", ["estimate", "std_err", "ci_lower", "ci_upper"]].T
    np.testing.assert_allclose(found, [expected.mean(0), expected.std(0, ddof=1), low, high], 1e-5)
    below = (expected[:, 2] < 0).mean()
    assert frame.loc[("x2", "total"), "pvalue"] == pytest.approx(2 * min(below, 1 - below))
    horizons = res.spatial_effects(by="horizon").xs(("x2", "total"), level=[0, 2])
    assert horizons["estimate"].sum() == pytest.approx(expected[:, 2].mean(), rel=1e-5)

    eye = np.eye(len(A))
    paths = np.array([np.linalg.solve(eye - r * A, b * eye[1] + t * A[:, 1]) for b, t, r in rows])
    for found, wanted in zip(
        res.shock_response("x2", 1, 0, return_std_err=True),
        (paths.mean(0), paths.std(0, ddof=1)),
        strict=True,
    ):
        np.testing.assert_allclose(found.stack().dropna(), wanted, atol=1e-6)


def test_a_posterior_at_the_singularity_has_no_effects():
    model = munnell("sdm", effects="unit", time_weights="moran")
    with pytest.warns(stp.StwmWarning, match="piles up at its upper bound"):
        res = model.fit("bayes", seed=0)
    assert res.at_bound
    for by in (None, "period"):
        with pytest.warns(stp.StwmWarning, match="no posterior mean"):
            assert res.spatial_effects(by=by).isna().all(axis=None)
    assert "piles up" in str(res.summary())
    bounded = model.fit("bayes", seed=0, rho_bounds=(0, 0.5))
    assert bounded.at_bound
    assert bounded.draws["rho"].max() <= 0.5
    assert bounded.spatial_effects().notna().all(axis=None)
    assert "the prior decides" in " ".join(bounded.summary().notes)


def test_effects_that_a_few_draws_dominate_are_flagged():
    W, M = by_row(lattice(3)), np.tril(np.ones((4, 4))) / np.arange(1, 5)[:, None]
    data = draw_panel(W, M, np.random.default_rng(0), rho=0.5, effects="unit", beta=(0.1, 0.1))
    res = quietly(stp.sar("y ~ x1", data, W, **KEYS, time_weights=M, effects="unit"))
    with pytest.warns(stp.StwmWarning, match="Trust the interval"):
        total = res.spatial_effects().loc["x1", "total"]
    assert total["std_err"] > total["ci_upper"] - total["ci_lower"]


@pytest.mark.parametrize("errors", ["normal", "t"])
@pytest.mark.parametrize(("model", "effects"), [("sem", "twoways"), ("sar", "random")])
def test_a_saved_fit_is_whole(model, effects, errors):
    priors = INSIDE | {"beta_sigma": pd.Series({"x1": 5.0})}
    res, file = quietly(small(model, effects), errors=errors, priors=priors, **SHORT), io.BytesIO()
    before = str(res.summary())
    priors["rho_upper"] = 0.1
    res.save(file)
    for copy in (stp.load(file), pickle.loads(pickle.dumps(res))):
        assert type(copy) is type(res)
        assert str(copy.summary()) == before
        assert copy.draws.equals(res.draws)
        assert copy.predict().equals(res.predict())
        assert quietly(copy.model, **copy._options).draws.equals(res.draws)


def test_student_effects_discount_an_outlier():
    W = by_row(lattice(3))
    data = draw_panel(W, np.eye(8), np.random.default_rng(0), effects="unit")
    clean = stp.ols("y ~ x1 + x2", data, W, **KEYS, effects="unit").fit()
    data.loc[0, "y"] += 100
    model = stp.ols("y ~ x1 + x2", data, W, **KEYS, effects="unit")
    res = quietly(model, errors="t", draws=200, tune=100)
    assert (res.fixed_effects - clean.fixed_effects).abs().max() < 0.6
    assert res.resid[0] == pytest.approx(100, abs=3)
    fitted = data[["x1", "x2"]] @ res.params + res.fixed_effects[data["unit"]].to_numpy()
    np.testing.assert_allclose(res.fittedvalues, fitted)


def test_random_effects_are_posterior_means():
    res = quietly(small("sar", "random"))
    phi = res.draws["variance_ratio"]
    assert res.variance_ratio == pytest.approx(phi.mean())
    assert res.theta_re == pytest.approx((1 - (1 + 4 * phi) ** -0.5).mean())


def log_likelihood(res):
    pytest.importorskip("arviz")
    values = res.to_inference_data(log_likelihood=True)["log_likelihood"]["y"]
    assert values.dims == ("chain", "draw", "row")
    return values.to_numpy().reshape(-1, res.nobs)


@pytest.mark.parametrize(
    "case",
    [
        ("ols", "none"),
        ("sdm", "twoways"),
        ("sar", "random"),
        ("sem", "random"),
        ("sem", "random", "decay", True),
        ("sem", "unit", "gaps"),
    ],
    ids=str,
)
def test_pointwise_log_likelihoods_sum_to_the_full_one(case):
    res = quietly(small(*case), draws=4, chains=2)
    reference, k = naive(res.model), len(res._setup.names)
    for total, (_, draw) in zip(log_likelihood(res).sum(1), res.draws.iterrows(), strict=True):
        s = draw.get("rho", draw.get("lambda", 0.0))
        columns, constant = whitened(reference, s, draw.get("variance_ratio", 0.0))
        squares = np.sum((columns[:, k] - columns[:, :k] @ draw.to_numpy()[:k]) ** 2)
        gaussian = reference.size * np.log(2 * np.pi * draw["sigma2"]) + squares / draw["sigma2"]
        assert total == pytest.approx(constant - gaussian / 2, abs=1e-5)


@pytest.mark.parametrize("effects", ["none", "unit"])
def test_pointwise_student_log_likelihood(effects):
    res = quietly(small("sar", effects), errors="t", **SHORT)
    reference, draw = naive(res.model), res.draws.iloc[-1]
    rest = reference.y - draw["rho"] * reference.A @ reference.y
    rest -= reference.Z @ draw[res._setup.names].to_numpy()
    if effects == "none":
        found = log_likelihood(res)[-1]
    else:
        rest -= np.tile(res._estimate.effects[-1, -1], 4)
        with pytest.warns(stp.StwmWarning, match="given the effects"):
            found = log_likelihood(res)[-1]
    own = stats.t.logpdf(rest, draw["nu"], 0, draw["sigma2"] ** 0.5)
    np.testing.assert_allclose(found, own + reference.adjusted(draw["rho"]) / 48, atol=1e-7)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The inplace keyword")
def test_arviz_reads_and_compares_fits(res):
    arviz = pytest.importorskip("arviz")
    data = res.inference_data
    assert "log_likelihood" not in data
    np.testing.assert_array_equal(
        data["posterior"]["beta"].sel(term="W.INC").to_numpy().ravel(), res.draws["W.INC"]
    )
    table = arviz.summary(data, round_to="none")
    np.testing.assert_allclose(table["r_hat"], res.convergence["r_hat"])
    np.testing.assert_allclose(table["ess_bulk"], res.convergence["ess_bulk"])
    fits = {name: quietly(munnell(name), draws=200) for name in ("ols", "sem")}
    fits = {name: fit.to_inference_data(log_likelihood=True) for name, fit in fits.items()}
    assert list(arviz.compare(fits).index) == ["sem", "ols"]
    loo = arviz.loo(fits["ols"])
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(-munnell("ols").fit().aic / 2, abs=3)


def test_a_log_likelihood_that_cannot_fit_is_refused(res, monkeypatch):
    pytest.importorskip("arviz")
    monkeypatch.setattr(student, "KEPT_EFFECTS", 10)
    with pytest.raises(stp.StwmError, match="24 × 12"):
        quietly(small("sar", "unit"), errors="t", **SHORT).to_inference_data(True)
    monkeypatch.setattr("stwmpanel.errors.MAX_DENSE_BYTES", 10**6)
    with pytest.raises(stp.StwmError, match="8,000 × 49"):
        res.to_inference_data(True)


def test_only_the_exports_need_extras(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    monkeypatch.setitem(sys.modules, "pymc", None)
    assert "R-hat" in str(res.model.fit("bayes", seed=0).summary())
    with pytest.raises(stp.StwmError, match=r"stwmpanel\[bayes\]"):
        res.to_inference_data()
    with pytest.raises(stp.StwmError, match=r"stwmpanel\[pymc\]"):
        res.model.to_pymc()


def test_lm_tests_equal_the_textbook_scores_at_each_draw():
    data, W = dataset("columbus")
    model = stp.ols(COLUMBUS, data.assign(CRIME=data.CRIME + 1e4), W, unit="POLYID")
    res = quietly(model)
    frame, A, y, Z = res.spatial_diagnostics(alpha=0.2), naive(model).A, model.endog, model.exog
    shocks, variances = y - res.draws.iloc[:, :3].to_numpy() @ Z.T, res.draws["sigma2"].to_numpy()
    traces, explained = np.trace(A @ A + A.T @ A), Z @ np.linalg.pinv(Z) @ A @ Z
    linear = np.sum(((A @ Z - explained) @ res.params.to_numpy()) ** 2) / res.sigma2
    net = A @ y - res.draws.iloc[:, :3].to_numpy() @ explained.T
    expected = {
        "lm_error": (((shocks @ A) * shocks).sum(1) / variances) ** 2 / traces,
        "lm_lag": ((shocks * net).sum(1) / variances) ** 2 / (traces + linear),
    }
    for name, values in expected.items():
        wanted = [values.mean(), values.mean(), *np.quantile(values, [0.5, 0.1, 0.9]), 1]
        columns = ["statistic", "mean", "median", "ci_lower", "ci_upper", "df"]
        np.testing.assert_allclose(frame.loc[name, columns].astype(float), wanted, 1e-5)
        assert frame.loc[name, "pvalue"] == pytest.approx(stats.chi2.sf(values.mean(), 1), 1e-4)
    found = res.recommend()
    assert found.model == "sar"
    assert found.path["pvalue"].iloc[0] == frame.loc["lm_sdm", "pvalue"]


@pytest.mark.parametrize("effects", ["none", "twoways", "random"])
@pytest.mark.parametrize("model", ["slx", "sar", "sem"])
def test_lm_tests_are_near_the_classical_ones_in_a_large_sample(model, effects):
    model = munnell(model, effects=effects)
    res = quietly(model, draws=300)
    found, classical = res.spatial_diagnostics(), model.fit().spatial_diagnostics()
    assert set(found.index) == {name for name in classical.index if "lm_" in name}
    np.testing.assert_allclose(found["mean"], classical["statistic"][found.index], 0.06, 0.5)
    np.testing.assert_allclose(res.diagnostics()["statistic"][found.index], found["mean"])


def test_larger_models_are_tested_downwards(res):
    frame = res.spatial_diagnostics()
    thetas = res.draws[["W.INC", "W.HOVAL"]]
    wald = thetas.mean() @ np.linalg.solve(thetas.cov(), thetas.mean())
    assert frame.loc["wald_sar", "statistic"] == pytest.approx(wald)
    assert frame["median"].dropna().index.tolist() == ["lm_error"]
    assert res.recommend().model in ("sar", "sem")


@pytest.mark.slow
@pytest.mark.parametrize("null", simulations.NULLS, ids=str)
def test_size_of_the_lm_tests(null):
    assert simulations.sizes(*null).between(0.01, 0.1).all()


@pytest.mark.parametrize(
    "options", [{"method": "simulation"}, {"seed": 1}, {"run": "long"}, {"return_draws": "yes"}]
)
def test_options_that_do_not_apply_to_the_effects(res, options):
    with pytest.raises(stp.StwmError, match=next(iter(options))):
        res.spatial_effects(**options)


def test_plots_show_the_draws(res):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    _, (left, right) = pyplot.subplots(1, 2)
    assert res.plot_trace(ax=left) is left
    np.testing.assert_array_equal(
        [line.get_ydata() for line in left.lines], res.draws["rho"].unstack()
    )
    assert res.plot_density("INC", ax=right) is right
    x, heights = right.lines[-2].get_data()
    assert right.get_xlabel() == "INC"
    assert np.abs(heights - stats.gaussian_kde(res.draws["INC"])(x)).max() < 0.03 * heights.max()
    with pytest.raises(stp.StwmError, match="'sigma2'"):
        res.plot_trace("sigma")
    pyplot.close("all")


@pytest.mark.parametrize("name", ["sar", "sem", "sdm"])
def test_lm_tests_do_not_depend_on_the_origin_of_y(name):
    data, W = dataset("columbus")
    models = [
        getattr(stp, name)(COLUMBUS, data.assign(CRIME=data.CRIME + shift), W, unit="POLYID")
        for shift in (0, 1e4)
    ]
    one, two = (quietly(model).spatial_diagnostics()["mean"] for model in models)
    np.testing.assert_allclose(one, two, 1e-3)
