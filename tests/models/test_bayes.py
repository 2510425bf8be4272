"""The options of method="bayes", and the PyMC model."""

import warnings

import numpy as np
import pandas as pd
import pytest

import stwmpanel as stp
from tests.designs import KEYS, by_row, draw_panel, lattice, munnell
from tests.posteriors import quietly, small


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 3}, "draws must be"),
        ({"draws": 10**10}, "fewer draws"),
        ({"tune": -1}, "tune must be"),
        ({"chains": 2.0}, "chains must be"),
        ({"seed": "1"}, "seed must be"),
        ({"errors": "cauchy"}, "'normal', 't'"),
        ({"thin": 2}, "does not take 'thin'"),
        ({"cov_type": "cluster"}, "takes no cov_type"),
        ({"bias_correction": False}, "integrates fixed effects out"),
        ({"priors": [1]}, "must be a dict"),
        ({"priors": {"rho_mu": 0}}, "does not take 'rho_mu'"),
        ({"priors": {"nu_lam": 1}}, 'for errors="t"'),
        ({"priors": {"nu_lam": 0}, "errors": "t"}, "above zero"),
        ({"priors": {"sigma2_shape": 1}}, "both sigma2_shape and sigma2_scale"),
        ({"priors": {"sigma_sigma": 1, "sigma2_scale": 1}}, "Give either"),
        ({"priors": {"sigma_sigma": np.nan}}, "finite number"),
        ({"priors": {"sigma_sigma": 1e-40}}, "units of the response"),
        ({"priors": {"beta_sigma": -1}}, "above zero"),
        ({"priors": {"beta_sigma": [1, 2, 3]}}, "dict by term"),
        ({"priors": {"beta_sigma": {"rho": 1}}}, "names 'rho'"),
        ({"priors": {"beta_sigma": pd.Series([1, 2], ["x1", "x1"])}}, "twice"),
        ({"priors": {"beta_mu": 1}}, "Give beta_sigma"),
        ({"priors": {"beta_mu": {"x1": 1}, "beta_sigma": {"x2": 1}}}, "no effect on 'x1'"),
        ({"priors": {"rho_upper": 1.5}}, "passes the range"),
        ({"priors": {"rho_lower": 0.5, "rho_upper": 0.2}}, "no room"),
        ({"priors": {"rho_lower": 1}}, "no room"),
        ({"priors": {"rho_lower": 0}, "rho_bounds": (0, 1)}, "Keep one"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(stp.StwmError, match=message):
        small().fit("bayes", **options)


def test_models_without_a_posterior_are_refused():
    W = by_row(lattice(2))
    data = draw_panel(W, np.eye(1), np.random.default_rng(0))
    refused = {
        "not both": munnell("sac"),
        "dynamic": munnell("sar", effects="unit", dynamic="time"),
        "rows to spare": stp.ols("y ~ x1", data, W, **KEYS),
    }
    for message, model in refused.items():
        with pytest.raises(stp.StwmError, match=message):
            model.fit("bayes")
        with pytest.raises(stp.StwmError, match=message):
            model.to_pymc()
    with pytest.raises(stp.StwmError, match="OLS has no rho"):
        small("ols").fit("bayes", priors={"rho_lower": 0})
    with pytest.raises(stp.StwmError, match="own column 'nu'"):
        stp.ols("y ~ nu - 1", data.assign(nu=data.x1), W, **KEYS).fit("bayes")


def test_a_collapsing_scale_is_refused():
    W = by_row(lattice(6))
    data = draw_panel(W, np.eye(2), np.random.default_rng(0))
    data.loc[5:, "y"] = 0.0
    with pytest.raises(stp.StwmError, match="collapses to zero"):
        quietly(stp.ols("y ~ x1", data, W, **KEYS), errors="t")


def test_both_ways_to_bound_rho_are_the_same():
    prior = quietly(small("sem"), priors={"rho_lower": 0, "rho_upper": 0.6})
    assert prior.draws.equals(quietly(small("sem"), rho_bounds=(0, 0.6)).draws)
    assert prior.draws["lambda"].between(0, 0.6).all()


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_a_model_without_regressors(errors):
    res = quietly(munnell("sar", "unemp ~ 1", effects="unit"), errors=errors, draws=50, tune=40)
    assert list(res.params.index) == ["rho"]
    assert res.params["rho"] == pytest.approx(res.model.fit().params["rho"], abs=0.06)
    assert "rho" in str(res.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "errors", "priors"),
    [
        (("sem", "none"), "normal", {"beta_sigma": {"x1": 0.2}}),
        (("sar", "twoways"), "t", {"nu_lam": 0.2, "beta_sigma": 1, "sigma_sigma": 1}),
        (("sem", "random"), "t", {"nu_lam": 0.2, "sigma2_shape": 3, "sigma2_scale": 2}),
    ],
    ids=str,
)
def test_nuts_on_the_pymc_model_agrees(case, errors, priors):
    model = small(*case, n=24, T=5)
    res = quietly(model, errors=errors, priors=priors, draws=1000, tune=300)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyMC's own, on compilers and versions
        pm, arviz = pytest.importorskip("pymc"), pytest.importorskip("arviz")
        with model.to_pymc(priors, errors):
            nuts = pm.sample(1500, tune=700, chains=2, cores=1, random_seed=0, progressbar=False)
    ours = res.inference_data["posterior"]
    for name in ours.data_vars:
        pair = [np.atleast_3d(side[name].to_numpy()) for side in (ours, nuts["posterior"])]
        for one, two in zip(*(np.moveaxis(side, 2, 0) for side in pair), strict=True):
            for level in (0.1, 0.5, 0.9):
                below = [(side < np.quantile(one, level)) * 1.0 for side in (one, two)]
                error = np.hypot(*(float(np.squeeze(arviz.mcse(side))) for side in below))
                assert abs(below[0].mean() - below[1].mean()) < 4 * error, (name, level)


def test_a_generator_serves_as_a_seed(tmp_path):
    model = munnell("sar")
    res, again = (model.fit("bayes", seed=np.random.default_rng(0)) for _ in range(2))
    res.save(tmp_path / "fit.stwm")
    assert stp.load(tmp_path / "fit.stwm").draws.equals(again.draws)
