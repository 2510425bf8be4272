import numpy as np
import pandas as pd
import pytest

from stwmpanel import StwmError
from stwmpanel.panel.frames import as_frame
from stwmpanel.panel.index import PanelIndex, index_panel


def test_time_major_and_back(data, clean):
    panel = index_panel(data, "u", "t")
    assert (panel.n, panel.T, panel.nobs, panel.balanced) == (6, 5, 30, True)
    pd.testing.assert_frame_equal(data.iloc[panel.rows], clean, check_index_type=False)
    pd.testing.assert_series_equal(panel.label(clean["y"], "y"), data["y"])
    pd.testing.assert_frame_equal(panel.label(clean[["x", "z"]], ["x", "z"]), data[["x", "z"]])
    assert panel.multi_index().tolist() == list(zip(clean["t"], clean["u"], strict=True))
    assert panel.mention_order.tolist() == list(data["u"].unique())
    with pytest.raises(StwmError, match="Expected 30 rows"):
        panel.label(np.zeros(29))


@pytest.mark.parametrize(
    ("index", "unit", "time"),
    [(["u", "t"], None, None), (["t", "u"], "u", "t"), (["t", "u"], None, "t"), ("u", None, "t")],
)
def test_keys_in_the_index(data, index, unit, time):
    panel = index_panel(data.set_index(index), unit, time)
    assert panel.rows.tolist() == index_panel(data, "u", "t").rows.tolist()
    assert (panel.unit_name, panel.time_name) == ("u", "t")


def test_cross_sections(data):
    year = data[data["t"] == 2001]
    for panel in (index_panel(year, "u"), index_panel(year.set_index("u"))):
        assert (panel.T, panel.time_name, panel.units.tolist()) == (1, None, list("abcdef"))


def test_absent_cells(data):
    holed = data.drop(index=[7, 8])
    with pytest.raises(StwmError, match="no row for 'b' in 2001, 'c' in 2001 .*drop_units"):
        index_panel(holed, "u", "t")
    complete = index_panel(holed, "u", "t", "drop_units")
    assert (complete.balanced, complete.dropped_rows) == (True, 8)
    assert complete.dropped_units.tolist() == ["b", "c"]
    assert set(complete.mention_order) == set(complete.units) == set("adef")
    kept = index_panel(holed, "u", "t", "drop")
    assert (kept.balanced, kept.nobs, kept.dropped_rows) == (False, 28, 0)
    assert kept.cells.tolist() == sorted(holed.index)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: pd.concat([d, d.loc[[7]]]), {}, "duplicate rows for 'b' in 2001"),
        (
            lambda d: d.assign(u=d["u"].mask(d.index == 0, "b")),
            {},
            "duplicate rows for 'b' in 2000",
        ),
        (lambda d: d, {"time": None}, "name the period column"),
        (lambda d: d.assign(u=d["u"].mask(d.index == 7)), {}, "unit .* rows labelled 7"),
        (lambda d: d.assign(u=d["u"].mask(d.index == 7, " ")), {}, "unit .* rows labelled 7"),
        (lambda d: d.assign(t=d["t"].mask(d.index == 7)), {"missing": "drop"}, "period .* 7"),
        (lambda d: d.assign(u=d["u"].mask(d.index == 7, "B ")), {}, "'B ' and 'b' the same"),
        (lambda d: d.assign(u=[[1]] * 30), {}, "cannot serve as labels"),
        (lambda d: d, {"unit": "U "}, "Did you mean 'u'"),
        (lambda d: d, {"unit": ["u"]}, "must be the name"),
        (lambda d: d, {"unit": "t"}, "both 't'"),
        (lambda d: d, {"unit": None}, "Pass unit="),
        (lambda d: d, {"missing": "ignore"}, "not available"),
        (lambda d: d.iloc[:0], {}, "no rows"),
        (lambda d: d.rename(columns={"g": "u"}), {}, "2 columns named 'u'"),
        (lambda d: d.drop(index=range(5)).drop(index=11), {"missing": "drop_units"}, "is 2000"),
        (lambda d: "panel.csv", {}, "must be a pandas or polars"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(StwmError, match=message):
        index_panel(change(data), **({"unit": "u", "time": "t"} | options))


def test_a_huge_empty_grid_is_not_allocated():
    diagonal = pd.DataFrame({"u": range(100_000), "t": range(100_000)})
    with pytest.raises(StwmError, match="not balanced"):
        index_panel(diagonal, "u", "t")


def test_regular_keeps_the_order_given():
    panel = PanelIndex.regular(["b", "a"], ["before", "after"])
    assert panel.label(np.arange(4))["after", "b"] == 2
    assert panel.periods.elapsed("a test").tolist() == [0, 1]
    with pytest.raises(StwmError, match="must differ"):
        PanelIndex.regular(["a", "a"], [1])


def test_other_tables(clean):
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    columns = clean.to_dict("list")
    for table in (
        polars.DataFrame(columns),
        polars.LazyFrame(columns),
        arrow.table(columns),
        columns,
    ):
        assert as_frame(table).to_dict("list") == columns
    levels = polars.Series("t", ["after", "before"], dtype=polars.Enum(["before", "after"]))
    panel = index_panel(polars.DataFrame({"u": [1, 1], "t": levels}), "u", "t")
    assert panel.rows.tolist() == [1, 0]
