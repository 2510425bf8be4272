"""The decision tree."""

import sys

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stwmpanel as stp
from stwmpanel.diagnostics.decision import recommend
from stwmpanel.diagnostics.lagrange import TESTS
from tests.designs import COLUMBUS, dataset

AFTER = {
    "ols": list(TESTS),
    "slx": ["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error", "lm_sarma"],
    "sar": ["lm_error", "lm_wx"],
    "sem": ["lm_lag", "lm_wx"],
    "sdm": ["lr_sar", "lr_sem", "lr_slx", "lr_ols"],
    "sdem": ["wald_sem", "wald_slx", "wald_ols"],
    "sac": ["lr_sar", "lr_sem", "lr_ols"],
}


def frame(model, rejected="", **pvalues):
    values = {name: 0.01 if name in rejected.split() else 0.5 for name in AFTER[model]} | pvalues
    return pd.DataFrame({"statistic": 1.0, "pvalue": pd.Series(values)})


@pytest.mark.parametrize(
    ("model", "rejected", "expected"),
    [
        ("ols", "lm_lag", "ols"),
        ("ols", "lm_sdm lm_lag lm_error lm_wx", "sar"),
        ("ols", "lm_sdm lm_lag lm_error robust_lm_wx", "sem"),
        ("ols", "lm_sdm lm_wx robust_lm_wx", "slx"),
        ("ols", "lm_sdm lm_lag lm_error lm_wx robust_lm_wx", "sdm"),
        ("slx", "", "slx"),
        ("slx", "lm_sarma", "sdm"),
        ("slx", "lm_sarma robust_lm_error", "sdem"),
        ("slx", "lm_sarma robust_lm_error robust_lm_lag", "sdm"),
        ("sar", "", "sar"),
        ("sar", "lm_error", "sac"),
        ("sar", "lm_error lm_wx", "sdm"),
        ("sem", "", "sem"),
        ("sem", "lm_lag", "sac"),
        ("sem", "lm_wx", "sdem"),
        ("sem", "lm_wx lm_lag", "sdm"),
        ("sdm", "", "ols"),
        ("sdm", "lr_ols lr_sar lr_slx", "sem"),
        ("sdm", "lr_ols lr_sar lr_slx lr_sem", "sdm"),
        ("sdem", "wald_ols wald_sem", "slx"),
        ("sac", "lr_ols lr_sem", "sar"),
    ],
)
def test_branches(model, rejected, expected):
    assert recommend(model, frame(model, rejected)).model == expected


def test_the_better_of_two_adequate_models_wins():
    assert recommend("sdm", frame("sdm", "lr_ols lr_slx", lr_sem=0.9)).model == "sem"
    assert recommend("sdm", frame("sdm", "lr_ols lr_slx", lr_sar=0.9)).model == "sar"
    tests = frame("ols", "lm_sdm", lm_lag=0.0, lm_error=0.0)
    tests.loc["lm_error", "statistic"] = 2.0
    assert recommend("ols", tests).model == "sem"


def test_refits_replace_the_local_tests():
    tests = frame("ols", "lm_sdm lm_lag lm_error lm_wx robust_lm_wx")
    found = recommend("ols", tests, refit=frame)
    assert (found.model, found.path.index[-1]) == ("sar", "lm_wx after SAR")


def test_missing_tests_and_models():
    tests = frame("ols", lm_lag=0.02).drop("lm_sdm")
    assert recommend("ols", tests).path["pvalue"].tolist() == [0.06]
    assert recommend("sar", frame("sar", "lm_error"), unavailable=["sac"]).model == "sdm"
    with pytest.raises(stp.StwmError, match="nothing to decide from"):
        recommend("sar", frame("sdm"))


@given(st.sampled_from(list(AFTER)), st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_text_marks_the_path(model, pvalues):
    found = recommend(model, frame(model, **dict(zip(AFTER[model], pvalues, strict=False))), 0.4)
    text = str(found)
    assert text.count("+=>") == len(found.path)
    assert text.count("<= recommended") == text.count(f"{found.model.upper()}  <= ") == 1


@pytest.fixture(scope="module")
def res():
    data, W = dataset("columbus")
    return stp.ols(COLUMBUS, data, W, unit="POLYID").fit()


def test_alpha(res):
    assert (res.recommend().model, res.recommend(alpha=0.001).model) == ("sar", "ols")
    assert "lm_sdm: p = 0.0090" in str(res.recommend())
    for alpha in (0, 5, "0.05"):
        with pytest.raises(stp.StwmError, match="alpha"):
            res.recommend(alpha)


def test_graphviz(res):
    pytest.importorskip("graphviz")
    found = res.recommend()
    assert found.to_graphviz().source.count("lightblue") == len(found.path) + 1


def test_graphviz_falls_back_to_text(res, monkeypatch):
    monkeypatch.setitem(sys.modules, "graphviz", None)
    with pytest.warns(stp.StwmWarning, match="graphviz is not installed"):
        assert res.recommend().to_graphviz() == str(res.recommend())
