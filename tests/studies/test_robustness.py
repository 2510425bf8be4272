import numpy as np
import pandas as pd
import pytest

import stwmpanel as stp
from tests.designs import COLUMBUS, dataset, decay, nearest
from tests.studies.helpers import DATA, T, W, assert_same, fit, quietly

OTHER = stp.SpatialWeights(nearest(20, 4), ids=W.ids)
KINDS = ["moran", "geary", "getis_ord", "gini", "exponential", "linear", "power"]


def test_the_default_is_static_and_all_seven_on_the_same_rows():
    options = {"formula": "y ~ x1 + lag(x2)", "effects": "unit"}
    fits = quietly(stp.compare_weights, fit(time_weights="power", **options))
    assert list(fits) == ["static", *KINDS]
    for label, member in fits.items():
        assert_same(member, fit(time_weights=None if label == "static" else label, **options))
    table = fits.fit_statistics
    assert set(table["nobs"]) == {20 * (T - 1)}
    np.testing.assert_allclose(table["delta_aic"], table["aic"] - table["aic"].min())
    assert table["aic"].idxmin() == "static"
    assert "ΔAIC" in str(fits.summary())


def test_spatial_weights_keep_the_time_weights_and_the_scaling():
    options = {"time_weights": "geary", "standardize": "spectral"}
    fits = stp.compare_weights(fit(**options), W=[W, OTHER.to_frame()])
    assert list(fits) == ["W1", "W2"]
    assert_same(fits["W2"], fit(W=OTHER, **options))


def test_the_static_model_answers_to_its_label():
    assert_same(stp.compare_weights(fit(), ["static"])["static"], fit(time_weights=None))


def test_every_pair_with_labels():
    timings = [None, stp.Decay("power", 2), decay(T)]
    fits = stp.compare_weights(fit(), timings, {"rook": W, "knn": OTHER})
    labels = ["static", "Decay(kind='power', rate=2)", "M3"]
    assert fits.params.index.tolist() == [(w, m) for w in ("rook", "knn") for m in labels]
    assert fits.params.index.names == ["W", "time_weights"]
    assert_same(fits["knn", "M3"], fit(W=OTHER, time_weights=decay(T)))
    part = fits.spatial_effects().loc["knn", "M3"]
    pd.testing.assert_frame_equal(part, fits["knn", "M3"].spatial_effects())
    assert fits.stability()["fits"].eq(6).all()


def test_weights_that_lack_a_unit_fail_and_do_not_change_the_rows():
    with pytest.warns(stp.StwmWarning, match="1 of 2 fits failed"):
        fits = stp.compare_weights(fit(), W={"all": W, "part": W.subset(W.ids[1:])})
    assert "u00" in fits.failures["part"]


def test_dynamic_models_and_cross_sections_compare_spatial_weights_only():
    res = fit(dynamic="time")
    assert_same(stp.compare_weights(res, W=[OTHER])["W1"], fit(W=OTHER, dynamic="time"))
    data, weights = dataset("columbus")
    whole = np.kron(decay(T), W.to_dense()) + np.kron(np.eye(T), OTHER.to_dense())
    refused = {
        "A dynamic model": res,
        "A cross-section": stp.sar(COLUMBUS, data, weights, unit="POLYID").fit(),
        "whole space-time matrix": fit(data=DATA.sort_index(), W=whole),
    }
    for message, result in refused.items():
        with pytest.raises(stp.StwmError, match=message):
            stp.compare_weights(result)


def test_sensitivity_keeps_the_rest_of_the_rule():
    rule = {"statistic": "geary", "variable": "x1", "negative": "clip"}
    fits = stp.sensitivity(fit(time_weights=stp.Ratio(**rule)), [0.5, None], np.array([0.01, 1.1]))
    assert list(fits) == [(0.5, 0.01), (0.5, 1.1), ("none", 0.01), ("none", 1.1)]
    assert fits.params["rho"].nunique() == 4
    for cap, floor in [(0.5, 0.01), (None, 1.1)]:
        direct = fit(time_weights=stp.Ratio(**rule, winsorize=cap, min_abs=floor))
        assert_same(fits[cap, floor], direct)


def test_sensitivity_to_the_rate_and_by_default():
    res = fit(time_weights="linear")
    assert_same(stp.sensitivity(res, rate=[0.2])[0.2], fit(time_weights=stp.Decay("linear", 0.2)))
    assert stp.sensitivity(res).params.index.name == "rate"
    assert list(stp.sensitivity(fit(time_weights="geary"))) == [0.8, 0.9, 0.95, 0.99, 1]


@pytest.mark.parametrize(
    ("model", "study", "options", "message"),
    [
        ({"model": "ols"}, "compare_weights", {}, "OLS does not use its weights"),
        ({}, "compare_weights", {"time_weights": ["morran"]}, "'morran' is not available"),
        ({}, "compare_weights", {"time_weights": "moran"}, "must be a list"),
        ({}, "compare_weights", {"time_weights": []}, "must be a list"),
        ({}, "compare_weights", {"time_weights": ["power", "power"]}, "List each once"),
        ({}, "compare_weights", {"W": W}, "W must be a list"),
        ({}, "compare_weights", {"W": [np.ones((2, 3))]}, "square"),
        ({}, "sensitivity", {"rate": [1]}, "has no rule"),
        ({"time_weights": decay(T)}, "sensitivity", {}, "has no rule"),
        ({"time_weights": "geary"}, "sensitivity", {"rate": [1]}, "have no rate"),
        ({"time_weights": "power"}, "sensitivity", {"min_abs": [1]}, "have no min_abs"),
        ({"time_weights": "power"}, "sensitivity", {"rate": 1}, "must be a list"),
        ({"time_weights": "power"}, "sensitivity", {"rate": [1, 1.0]}, "repeats a value"),
        ({"time_weights": "geary"}, "sensitivity", {"winsorize": [95]}, "is a quantile"),
    ],
)
def test_refusals(model, study, options, message):
    with pytest.raises(stp.StwmError, match=message):
        getattr(stp, study)(fit(**model), **options)
