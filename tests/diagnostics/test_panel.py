"""Tests for effects, and Hausman's test."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import stwmpanel as stp
from stwmpanel.diagnostics.panel import contrast
from tests import dense
from tests.designs import COLUMBUS, by_row, dataset, draw_panel, lattice, munnell, nearest
from tests.diagnostics.samples import Matrices, gappy, sample, specify


@pytest.mark.parametrize("unbalanced", [False, True])
@pytest.mark.parametrize("effects", ["none", "unit", "time", "twoways"])
def test_least_squares_gives_the_f_tests(effects, unbalanced):
    data = sample().assign(region=lambda d: d.unit % 3)
    data, base = gappy(data) if unbalanced else data, "y ~ x1 + x2 + region"
    unit, time = " + C(unit)", " + C(time)"
    has_unit, has_time = unit * (effects in ("unit", "twoways")), time * (effects[0] == "t")
    tests = specify("ols", effects, data, formula=base).fit().effects_tests()
    pairs = [(has_time, has_time + unit), (has_unit, has_unit + time), ("", unit + time)]
    for row, (small, large) in zip(tests.itertuples(), pairs, strict=True):
        # Unit dummies absorb the region.
        fits = [
            smf.ols(base.replace(" + region", "" if unit in terms else " + region") + terms, data)
            for terms in (large, small)
        ]
        expected = fits[0].fit().compare_f_test(fits[1].fit())
        assert (row.statistic, row.pvalue, row.df) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("model", ["sar", "sem"])
def test_artificial_regression_equals_dense(model):
    data = sample(effects="unit")
    res, small = (specify(model, effects, data).fit() for effects in ("twoways", "unit"))
    m, s, p = Matrices(res), Matrices(small), small.params
    B = m.eye - p.get("lambda", 0) * m.A
    e, columns, prior = small.resid.to_numpy(), B @ m.Z, np.zeros((1, 3))
    if model == "sar":
        G = s.Q @ m.A @ np.linalg.inv(m.eye - p["rho"] * m.A) @ s.Q
        columns = np.column_stack([columns, G @ m.Z @ p.iloc[:2]])
        root = np.sqrt(small.sigma2 * (np.sum(G * (G + G.T)) - 2 * np.trace(G) ** 2 / s.rank))
        prior = np.array([[0, 0, root, -columns[:, -1] @ e / root]])
    rows = np.vstack([dense.complement(B @ m.D) @ np.column_stack([columns, e]), prior])
    squares = np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[1][0]
    expected = (e @ e + prior[0, -1] ** 2 - squares) / 4 / squares * (m.rank - 2 - (model == "sem"))
    G = s.Q @ m.A @ np.linalg.inv(m.eye - p.iloc[-1] * m.A)
    shared = 2 * (np.trace((s.Q - m.Q) @ G) - 4 * np.trace(G) / s.rank)
    absorbed = (shared * small.bse.iloc[-1]) ** 2 * s.rank / (8 * m.rank)
    expected = 1 + (expected - 1) / np.sqrt(1 - absorbed)
    assert res.effects_tests().loc["time_effects", "statistic"] == pytest.approx(expected, rel=1e-6)


def test_random_effects_count_as_unit_effects():
    random, fixed = (specify("sar", effects, sample()).fit() for effects in ("random", "unit"))
    np.testing.assert_allclose(random.effects_tests().iloc[:, 0], fixed.effects_tests().iloc[:, 0])


def test_effects_refusals():
    data, W = dataset("columbus")
    with pytest.raises(stp.StwmError, match="two periods"):
        stp.ols(COLUMBUS, data, W, unit="POLYID").fit().effects_tests()
    with pytest.raises(stp.StwmError, match="lag of the response"):
        specify("sar", time_weights=None, dynamic="time").fit().effects_tests()
    tests = specify("ols", "none", formula="y ~ x1 + C(time)").fit().effects_tests()
    assert "span these effects" in tests.attrs["left_out"]["time_effects"]


@pytest.mark.parametrize("model", ["ols", "sar", "sem"])
def test_hausman_equals_dense(model):
    fixed, random = (specify(model, e, sample(effects="unit")).fit() for e in ("unit", "random"))
    p, phi = random.params, random.variance_ratio
    spatial, covariances = (p.get("rho", 0), p.get("lambda", 0)), []
    for res, first, ratio in ((fixed, 1, 0), (random, 0, phi)):
        m = Matrices(res)
        naive = dense.Dense(m.y, m.Z, m.A, m.unit, m.time, model, res.model.effects)
        cov = naive.cov_params(p.iloc[first:3].to_numpy(), random.sigma2, *spatial, ratio)
        covariances.append(cov[1 - first :, 1 - first :])
    gap = (fixed.params - p).dropna()[fixed.params.index].to_numpy()
    expected = gap @ np.linalg.solve(covariances[0] - covariances[1], gap)
    row = stp.hausman(fixed, random).loc["hausman"]
    assert (row["statistic"], row["df"]) == pytest.approx((expected, len(gap)), rel=1e-4)


def larger_sar():
    W = lattice(12)
    data = draw_panel(by_row(W), np.eye(5), np.random.default_rng(0), rho=0.5)
    return specify("sar", "none", data, W, time_weights=None)


def test_hausman_df_is_the_rank():
    formula = "y ~ x1 + x2 + C(time)"
    fits = [specify("ols", e, sample(), formula=formula).fit() for e in ("unit", "random")]
    assert stp.hausman(*fits).loc["hausman", "df"] == 2
    model = larger_sar()
    iv, ml = model.fit("iv"), model.fit()
    row = stp.hausman(iv, ml).loc["hausman"]
    variance = iv.bse["rho"] ** 2 * ml.sigma2 / iv.sigma2 - ml.bse["rho"] ** 2
    assert row["df"] == 1
    assert row["statistic"] == pytest.approx((iv.params - ml.params)["rho"] ** 2 / variance, 0.05)


def test_hausman_with_feasible_gls_is_near_the_textbook_form():
    fixed = munnell("ols", effects="unit").fit()
    random = munnell("ols", effects="random").fit(variance_components="swamy-arora")
    names = fixed.params.index
    gap = (fixed.params - random.params[names]).to_numpy()
    V = fixed.cov_params() * random.sigma2 / fixed.sigma2 - random.cov_params().loc[names, names]
    row = stp.hausman(fixed, random).loc["hausman"]
    assert (row["statistic"], row["df"]) == pytest.approx((gap @ np.linalg.solve(V, gap), 4))


def test_an_indefinite_difference_is_reported():
    found = contrast(np.array([1.0, 2, 3]), np.diag([2.0, 1, 1]), np.diag([1.0, 1, 3]))
    assert (found.statistic, found.rank, found.negative) == (pytest.approx(1), 1, 1)
    model = larger_sar()
    iv, ml = model.fit("iv"), model.fit()
    cov = ml.cov_params().to_numpy().copy()
    cov[1, 1] *= 1.5
    noisy = type(ml)(model, replace(ml._estimate, cov=cov), ml._options)
    with pytest.warns(stp.StwmWarning, match="indefinite"):
        frame = stp.hausman(iv, noisy)
    assert "indefinite" in frame.loc["hausman", "null"]
    assert min(frame.attrs["eigenvalues"]) < 0 < frame.loc["hausman", "statistic"]


def fit(model="sar", effects="unit", fit=None, **options):
    options = {"data": sample(theta=(1, 1), rho=0.5, lam=0)} | options
    with stp.errors.collecting():
        return specify(model, effects, **options).fit(**fit or {})


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"effects": "time"}, {}, "lacks the second's 'unit effects'"),
        ({}, {"effects": "time"}, "lacks the second's 'time effects'"),
        ({}, {"model": "sac"}, "lacks the second's 'lambda'"),
        ({}, {}, "no more precise"),
        ({}, {"data": sample(1)}, "different rows or responses"),
        ({}, {"W": nearest(16, 2)}, "different weights"),
        ({"fit": {"cov_type": "robust"}}, {"effects": "random"}, "robust covariance"),
        ({"fit": {"bias_correction": False}}, {"effects": "random"}, "bias_correction"),
        ({"fit": {"method": "iv"}}, {"effects": "random"}, "misses its size"),
        ({}, {"effects": "random", "fit": {"method": "iv"}}, "misses its size"),
        ({"time_weights": None, "dynamic": "time"}, {}, "dynamic"),
        ({"model": "ols", "effects": "none", "formula": "y ~ 1"},) * 2 + ("share no parameter",),
    ],
)
def test_hausman_refusals(first, second, message):
    with pytest.raises(stp.StwmError, match=message):
        stp.hausman(fit(**first), fit(**second))


def test_hausman_takes_either_order():
    for pair in ((fit(), fit(effects="random")), (fit(fit={"method": "iv"}), fit())):
        with stp.errors.collecting():
            assert stp.hausman(*pair).equals(stp.hausman(*pair[::-1]))


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("sar", "unit", {"method": "iv"}), ("sar", "random", {"method": "iv"})),
        (("sem", "unit", {"method": "gmm"}), ("sem", "random", {"method": "gmm"})),
        (("ols", "none"), ("sem", "none")),
    ],
)
def test_hausman_for_linear_fits_equals_dense(first, second):
    fits = [fit(*arguments, data=sample(effects="unit")) for arguments in (first, second)]
    names, maps = [name for name in ("x1", "x2", "rho") if name in fits[0].params], []
    for res in fits:
        m, effects = Matrices(res), res.model.effects
        eye, D = np.eye(len(m.y)), np.eye(m.unit.max() + 1)[m.unit]
        B = eye - res.params.get("lambda", 0) * m.A
        omega = np.linalg.inv(B.T @ B) + (
            res.variance_ratio * D @ D.T if effects == "random" else 0
        )
        R = np.linalg.inv(omega)
        if effects == "unit":
            R = R - R @ D @ np.linalg.solve(D.T @ R @ D, D.T @ R)
        X = H = m.Z
        if "rho" in names:
            slopes = m.Z[:, -2:]
            X, H = np.c_[m.Z, m.A @ m.y], np.c_[m.Z, m.A @ slopes, m.A @ m.A @ slopes]
        fitted = H @ np.linalg.solve(H.T @ R @ H, H.T @ R @ X)
        maps.append(np.linalg.solve(fitted.T @ R @ X, fitted.T @ R)[-len(names) :])
    P = maps[0] - maps[1]
    expected = P @ m.y @ np.linalg.solve(res.sigma2 * P @ omega @ P.T, P @ m.y)
    pvalue = stats.chi2.sf(expected, len(names))
    if second[:2] == ("sem", "random"):
        n, k = D.shape[1], m.Z.shape[1]
        expected *= (n - k) / n
        pvalue = stats.f.sf(expected / len(names), len(names), n - k)
    row = stp.hausman(*fits).loc["hausman", ["statistic", "df", "pvalue"]]
    assert tuple(row) == pytest.approx((expected, len(names), pvalue))


def test_hausman_takes_results():
    with pytest.raises(stp.StwmError, match="two fitted models, not SAR"):
        stp.hausman(specify("sar"), fit())
