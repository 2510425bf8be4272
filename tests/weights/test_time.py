import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from stwmpanel import Decay, Ratio, SpaceTimeWeights, StwmError, StwmWarning, TimeWeights
from tests.reference import OTHER
from tests.weights.helpers import YEARS, by_row, ring, weights


def test_reference_ratio_weights():
    case = OTHER["ratio time weights, default options"]
    with pytest.warns(StwmWarning, match="changes sign.*within 0.05 of zero"):
        built = Ratio(values=case["statistics"]).build()
    assert_allclose(built.to_dense(), case["matrix"], atol=1e-8)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["geary", "gini"]),
    st.sampled_from([0.3, 0.95, 1]),
    st.sampled_from([None, 0.5]),
    st.sampled_from(["abs", "clip"]),
)
def test_ratio_follows_the_steps(seed, statistic, winsorize, min_abs, negative):
    rng = np.random.default_rng(seed)
    values = rng.normal(1, 1.5, rng.integers(1, 8)) * rng.choice([1, 1e-5])
    a = 2 - values if statistic == "geary" else values
    floor = min_abs or (1e-3 if statistic == "geary" else 1e-3 * abs(a).mean())
    raw = np.eye(len(a))
    for t, s in zip(*np.tril_indices(len(a), -1), strict=True):
        ratio = a[t] / (a[s] if abs(a[s]) >= floor else np.copysign(floor, a[s]))
        raw[t, s] = abs(ratio) if negative == "abs" else max(ratio, 0)
    expected = by_row(np.minimum(raw, np.quantile(raw[raw != 0], winsorize)))
    rule = Ratio(statistic, values=values, winsorize=winsorize, min_abs=min_abs, negative=negative)
    assert_allclose(rule.build().to_dense(), expected)


def test_values_are_put_in_time_order():
    built = Ratio(values=pd.Series([0.4, 0.1, 0.2], ["t10", "t1", "t2"])).build()
    assert list(built.periods) == ["t1", "t2", "t10"]
    assert_array_equal(built, Ratio(values=[0.1, 0.2, 0.4]).build())


def test_rules_are_frozen_values():
    series = pd.Series([0.2, 0.3], [1, 2])
    rule = Ratio(values=series)
    series[1] = 9
    assert {rule, Ratio(values={1: 0.2, 2: 0.3}), dataclasses.replace(rule)} == {rule}
    assert rule != Ratio(values=series)
    assert repr(Ratio("gini", min_abs=0.1)) == "Ratio('gini', min_abs=0.1)"
    with pytest.raises(dataclasses.FrozenInstanceError):
        rule.winsorize = 0.5


@pytest.mark.parametrize(
    ("kind", "last"),
    [
        ("exponential", np.exp([-1.2, -0.8, -0.4, 0])),
        ("linear", [0, 0.2, 0.6, 1]),
        ("power", [3**-0.4, 2**-0.4, 1, 1]),
    ],
)
def test_decay(kind, last):
    built = Decay(kind, 0.4).build(YEARS[::-1])
    assert list(built.periods) == YEARS
    assert_allclose(built.to_dense()[-1], last / np.sum(last), atol=1e-15)
    assert_array_equal(built, Decay(kind, 0.4).build(4))
    assert built.check()[["admissible", "spectral_radius", "looks_ahead"]].tolist() == [
        True,
        1,
        False,
    ]


def test_decay_counts_elapsed_time():
    with pytest.warns(StwmWarning, match="2003 to 2006"):
        built = Decay().build([2001, 2002, 2003, 2006])
    assert_allclose(built.to_dense()[-1:], by_row(np.exp(-0.5 * np.array([[5, 4, 3, 0]]))))
    assert_allclose(Decay().build(pd.date_range("2020", periods=4, freq="MS")), Decay().build(4))


def test_check_reports_what_a_model_would_refuse():
    raw = TimeWeights([[1, 1], [1, 1]])
    assert raw.check()[["admissible", "max_row_sum", "looks_ahead"]].tolist() == [False, 2, True]
    assert raw.check()["spectral_radius"] == pytest.approx(2)
    assert raw.standardize().check()["admissible"]
    assert not TimeWeights([[0.5, 0.5], [0, 1]], [2002, 2001]).check()["looks_ahead"]


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Ratio("morans"), "Choose from"),
        (lambda: Ratio(winsorize=95), "quantile"),
        (lambda: Ratio(min_abs=-1), "zero or more"),
        (lambda: Ratio(negative="drop"), "Choose from"),
        (lambda: Ratio(variable=[1, 2]), "column name"),
        (lambda: Ratio(variable="x", values=[1]), "not both"),
        (lambda: Ratio(values=[1, np.nan]), "missing"),
        (lambda: Ratio(values=[[1]]), "one number"),
        (lambda: Ratio().build(), "no values"),
        (lambda: Ratio(values=[0, 1], min_abs=0).build(), "min_abs"),
        (lambda: Ratio(values={"before": 1, "after": 2}).build(), "order"),
        (lambda: Decay("gaussian"), "Choose from"),
        (lambda: Decay(rate=-1), "zero or more"),
        (lambda: Decay().build(["before", "after"]), "order"),
        (lambda: Decay().build([]), "list of labels"),
        (lambda: Decay().build(10**12), "GiB"),
        (lambda: TimeWeights(np.ones((2, 3))), "square"),
        (lambda: TimeWeights([[1, 0], [-1, 2]], ["a", "b"]), r"negative at \('b', 'a'\)"),
        (lambda: TimeWeights([[np.nan]]), "missing"),
        (lambda: TimeWeights(np.eye(2), [1, 1]), "unique"),
        (lambda: TimeWeights([[0, 0], [1, 1]]).standardize(), "all zero"),
        (lambda: SpaceTimeWeights(weights(), Decay().build(2)), "come first"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(StwmError, match=message):
        attempt()


M, W = Decay().build(YEARS).to_dense(), ring(seed=0)
A = SpaceTimeWeights(Decay().build(YEARS), weights())


def test_product_equals_the_kronecker_matrix():
    values = np.random.default_rng(0).normal(size=(24, 2))
    assert_allclose(A.to_dense(), np.kron(M, W))
    assert_allclose(A.to_dense(), np.kron(A.time, A.space))
    assert_allclose(A @ values, np.kron(M, W) @ values)
    assert A.summary()[["n", "T", "links"]].tolist() == [6, 4, np.count_nonzero(np.kron(M, W))]
    series = pd.Series(values[:, 0], A.index).swaplevel().sort_index().rename_axis([None, None])
    assert_allclose((A @ series).swaplevel().sort_index(), A @ values[:, 0])
    for bad in (values[1:], series.reset_index(drop=True)):
        with pytest.raises(StwmError):
            A @ bad


@pytest.mark.parametrize(
    ("matrix", "ordering"),
    [
        (np.kron(M, W).round(8), "time-major"),
        (A.to_frame().iloc[::-1, ::-1], "time-major"),
        (sparse.csr_array(np.kron(W, M)), "unit-major"),
        (np.kron(M, W).T, "transposed"),
        (np.kron(W, M).T, "unit-major, transposed"),
    ],
)
def test_check_ordering(matrix, ordering):
    check = A.check_ordering(matrix)
    assert check.ordering == ordering
    assert bool(check) == check.matches == check.blocks.empty == (ordering == "time-major")
    assert ordering in repr(check)


def test_check_ordering_lists_the_blocks_that_differ():
    matrix = np.kron(M, W)
    matrix[13, 7] += 0.25
    check = A.check_ordering(matrix)
    assert check.ordering is None
    assert check.blocks.to_numpy().tolist() == [[2003, 2002, 0.25]]
    with pytest.raises(StwmError, match="shape"):
        A.check_ordering(W)


def test_a_huge_product_is_lazy():
    n = 50_000
    huge = SpaceTimeWeights(Decay().build(200), sparse.eye(n, k=1) + sparse.eye(n, k=-1))
    assert "10,000,000 rows" in repr(huge)
    for attempt in (huge.to_dense, huge.to_sparse):
        with pytest.raises(StwmError, match="GiB"):
            attempt()
