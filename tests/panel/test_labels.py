import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stwmpanel import StwmError
from stwmpanel.panel.labels import match_labels, sort_labels


def match(wanted, available):
    return match_labels(wanted, available, wanted_name="the data", available_name="W").tolist()


@pytest.mark.parametrize(
    ("wanted", "available", "expected"),
    [
        (["b", "a"], ["a", "c", "b"], [2, 0]),
        (["a", "A"], ["A", "a"], [1, 0]),
        (["Ohio ", "UTAH"], ["utah", " ohio"], [1, 0]),
        ([unicodedata.normalize("NFD", "Süd"), "Ａ"], ["a", "Süd"], [1, 0]),
        (["06", "10"], [10, 6], [1, 0]),
        ([6.0, 10.0], ["10", "06"], [1, 0]),
        (["6.0", "0.10"], [0.1, 6], [1, 0]),
        (["9007199254740993"], [9007199254740992, 9007199254740993], [1]),
        (["b", "B ", "b"], ["b", "B "], [0, 1, 0]),
        (["X", "y", "X"], ["y", "x"], [1, 0, 1]),
        ([("A", "01")], [("b", 1), ("a", 1)], [1]),
        (pd.Categorical(["b", "a"]), pd.array(["a", "b"], dtype="string"), [1, 0]),
        (pd.array([2, 1], dtype="Int64"), np.array([1.0, 2.0]), [1, 0]),
    ],
)
def test_matches(wanted, available, expected):
    assert match(wanted, available) == expected


@pytest.mark.parametrize(
    ("wanted", "available", "message"),
    [
        (range(1, 10), range(9), r"1 label in the data .* W: 9\. Left unmatched in W: 0\."),
        (["Tennesse", "Ohio"], ["Ohio", "Tennessee"], "Near misses: 'Tennesse' and 'Tennessee'"),
        ([6], ["06", "6"], "one to one"),
        (["a", "A"], ["a", "b"], "one to one"),
        (["a"], ["a", "a"], "more than once in W"),
        (["1e3"], [1000], "cannot be found"),
    ],
)
def test_refusals(wanted, available, message):
    with pytest.raises(StwmError, match=message):
        match(wanted, available)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.integers(0, 10**12), min_size=1, unique=True), st.randoms(use_true_random=False))
def test_padded_ids_find_their_numbers(ids, random):
    wanted = random.sample(ids, random.randint(1, len(ids)))
    assert [ids[i] for i in match([f" {i:014d}" for i in wanted], ids)] == wanted


def test_sorting():
    assert sort_labels(["b", 10, "a", 9, "b"]).tolist() == [9, 10, "a", "b"]
    assert sort_labels(pd.Categorical(["b", "a"], ["b", "z", "a"])).tolist() == ["a", "b"]


def test_a_year_does_not_match_its_first_quarter():
    quarters = pd.period_range("2000Q1", periods=8, freq="Q")
    with pytest.raises(StwmError, match="'2001' in a covers 4 periods of b"):
        match_labels(["2001"], quarters, wanted_name="a", available_name="b")


def test_padded_chinese_names():
    found = match_labels(
        ["北  京", "天\u3000津"], ["天津", "北京"], wanted_name="a", available_name="b"
    )
    assert found.tolist() == [1, 0]
