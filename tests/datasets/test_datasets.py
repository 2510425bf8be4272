import pytest

import stwmpanel as stp


@pytest.mark.parametrize(
    ("name", "unit", "rows", "links"),
    [
        ("munnell", "state", 816, 214),
        ("cigar", "state", 1380, 188),
        ("columbus", "POLYID", 49, 236),
    ],
)
def test_data_and_weights_hold_the_same_units(name, unit, rows, links):
    data, W = getattr(stp.datasets, name)()
    assert len(data) == rows
    assert not data.isna().any(axis=None)
    assert list(W.ids) == sorted(data[unit].unique())
    assert W.summary()[["links", "symmetric", "scaling"]].tolist() == [links, True, "binary"]


def test_each_call_gives_a_fresh_frame():
    data, _ = stp.datasets.columbus()
    data["CRIME"] = 0
    assert stp.datasets.columbus()[0]["CRIME"].min() > 0
