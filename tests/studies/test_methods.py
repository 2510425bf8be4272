"""Every estimator and covariance carries over to the fits of a study."""

import numpy as np
import pandas as pd
import pytest

import stwmpanel as stp
from stwmpanel.studies import montecarlo
from tests.studies.helpers import DATA, assert_same, fit, quietly

RNG = np.random.default_rng(0)
ROWS = DATA.assign(z=DATA["x2"] + RNG.normal(size=len(DATA)), block=RNG.integers(9, size=len(DATA)))
#: Each gives the model's and the estimator's options for some rows.
CASES = {
    "qml": lambda rows: ({"model": "sdm", "effects": "unit"}, {"method": "qml"}),
    "robust": lambda rows: ({"model": "slx"}, {"cov_type": "robust"}),
    "clusters": lambda rows: (
        {},
        {"cov_type": "cluster", "cov_kwds": {"groups": rows["block"].to_numpy()}},
    ),
    "driscoll-kraay": lambda rows: (
        {"effects": "unit"},
        {"method": "iv", "cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 1}, "w_lags": 1},
    ),
    "gmm": lambda rows: ({"model": "sem"}, {"method": "gmm", "cov_type": "robust"}),
    "two steps": lambda rows: ({"effects": "random"}, {"variance_components": "swamy-arora"}),
    "instruments": lambda rows: ({}, {"method": "gmm", "instruments": rows[["z"]], "w_lags": 1}),
    "endogenous": lambda rows: ({}, {"method": "iv", "endogenous": "x2", "instruments": "z"}),
}


def fit_case(case, rows, time_weights="geary"):
    options, how = CASES[case](rows)
    return fit(data=rows, time_weights=time_weights, how=how, **options)


@pytest.mark.parametrize("case", CASES)
def test_collections(case):
    res = fit_case(case, ROWS)
    late = quietly(stp.by_period, res, {"late": (2003, 2007)})["late"]
    assert_same(late, fit_case(case, ROWS[ROWS["time"] >= 2003]))
    south = quietly(stp.by_group, res, "half")["south"]
    assert_same(south, fit_case(case, ROWS[ROWS["half"] == "south"]))
    compared = quietly(stp.compare_weights, res, ["power"])
    assert_same(compared["power"], fit_case(case, ROWS, "power"))
    assert ("has no likelihood" in str(compared.summary())) == bool(np.isnan(res.llf))


@pytest.mark.parametrize("case", list(CASES)[:-1])
def test_replications(monkeypatch, case):
    rows, fits, read = ROWS.sort_index(), [], montecarlo._read
    monkeypatch.setattr(
        montecarlo, "_read", lambda one, alpha: read(fits.append(one) or one, alpha)
    )
    study = quietly(stp.monte_carlo, fit_case(case, ROWS), 2, seed=0)
    direct = fit_case(case, rows.assign(y=fits[1].model.endog))
    expected = pd.concat([direct.params, direct.bse, direct.conf_int()], axis=1)
    np.testing.assert_allclose(study._readings[1].T[: len(expected)], expected, atol=1e-6)
    np.testing.assert_allclose(study.bse.loc[1, direct.bse.index], direct.bse, atol=1e-6)


def test_what_moves_with_the_errors_cannot_be_simulated():
    with pytest.raises(stp.StwmError, match=r"endogenous regressors \('x2'\)"):
        stp.monte_carlo(fit_case("endogenous", ROWS))
    res = fit(formula="y ~ x1 + lag(x2)", how={"method": "iv", "instruments": ["lag(y)"]})
    with pytest.raises(stp.StwmError, match=r"'lag\(y\)' would change with the response"):
        stp.monte_carlo(res)
