import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import stwmpanel as stp
from stwmpanel import SpatialWeights, StwmError, StwmWarning
from tests.reference import OTHER
from tests.weights.helpers import UNITS, by_row, ring, weights


def test_columbus_constants_equal_spdep():
    W, expected = (
        stp.datasets.columbus()[1].standardize(),
        OTHER["columbus weights, row-standardised"],
    )
    assert_allclose([W.s0, W.s1, W.s2], [expected[key] for key in ("S0", "S1", "S2")], rtol=1e-7)
    assert_allclose(W.bounds, expected["bounds"], rtol=1e-7)


def test_eigenvalues_stay_complex_and_are_kept():
    W = SpatialWeights(np.roll(np.eye(3), 1, axis=1))
    assert_allclose(np.poly(W.eigenvalues), [1, 0, 0, -1], atol=1e-12)
    assert W.eigenvalues is W.eigenvalues
    assert not W.eigenvalues.flags.writeable


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.coo_matrix, sparse.csc_array])
def test_every_matrix_form(form):
    assert_array_equal(SpatialWeights.from_matrix(form(ring(seed=0))).to_dense(), ring(seed=0))


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f[f.columns[::-1]],
        lambda f: f.rename(columns=str.upper),
        lambda f: f.reset_index(drop=True),
        lambda f: f.set_axis(pd.RangeIndex(6), axis=1),
        lambda f: f.astype("Float64"),
    ],
)
def test_frames_are_read_by_label(change):
    frame = weights().to_frame()
    pd.testing.assert_frame_equal(SpatialWeights(change(frame)).to_frame(), frame)


def test_ids_label_a_bare_matrix_and_reorder_a_labelled_one():
    assert list(SpatialWeights(pd.DataFrame(ring()), UNITS).ids) == UNITS
    assert list(SpatialWeights(SpatialWeights(ring()), UNITS).ids) == UNITS
    turned = SpatialWeights(weights().to_frame(), UNITS[::-1])
    assert_array_equal(turned.to_dense(), ring(seed=0)[::-1, ::-1])


def test_libpysal_round_trip_keeps_order_and_islands():
    matrix = ring(seed=0)
    matrix[2] = 0
    with pytest.warns(StwmWarning, match="island"):
        W = SpatialWeights(matrix, list("fbadce"))
    graph = W.to_graph()
    with pytest.warns(UserWarning, match="island|connected"):
        frames = [SpatialWeights(x).to_frame().loc[W.ids, W.ids] for x in (graph, graph.to_W())]
    for frame in frames:
        assert_array_equal(frame, matrix)


@pytest.mark.parametrize(
    ("matrix", "ids", "message"),
    [
        (np.ones((2, 3)), None, "square.*first column"),
        (np.zeros((0, 0)), None, "square"),
        ([[0, 1], [1]], None, "real numbers"),
        ([[0, "x"], [1, 0]], None, "real numbers"),
        ([[0, 1j], [1, 0]], None, "complex"),
        (sparse.csr_array([[0, 1j], [1, 0]]), None, "complex"),
        ([[0, np.nan], [1, 0]], ["a", "b"], r"missing or infinite at \('a', 'b'\)"),
        ([[0, 1], [np.inf, 0]], None, "infinite"),
        ([[0, -1], [1, 0]], None, "negative at"),
        ([[1, 1], [1, 0]], ["a", "b"], "diagonal.*'a'"),
        ([[0, 1], [1, 0]], ["a", "a"], "unique.*'a'"),
        ([[0, 1], [1, 0]], ["a", None], "missing"),
        ([[0, 1], [1, 0]], ["a"], "1 ids for 2 rows"),
        ([[0, 1], [1, 0]], {"a", "b"}, "in order"),
        (pd.DataFrame(ring(3), list("abc"), list("abd")), None, "'c'.*'d'"),
        (None, None, "cannot be a NoneType"),
    ],
)
def test_bad_matrices_are_refused(matrix, ids, message):
    with pytest.raises(StwmError, match=message):
        SpatialWeights(matrix, ids)


def test_nothing_that_goes_in_or_comes_out_can_change_it():
    source = sparse.csr_array(ring())
    W = SpatialWeights(source, UNITS)
    source.data[:] = 5
    W.to_sparse().data[:] = 5
    W.to_dense()[:] = 5
    W.ids.name = "other"
    W.standardize()
    assert_array_equal(W.to_dense(), ring())
    assert W.ids.name is None
    with pytest.raises(AttributeError):
        W.ids = UNITS[::-1]


def test_islands_get_one_warning_and_a_zero_lag():
    matrix = ring()
    matrix[1], matrix[:, 1] = 0, 0
    with pytest.warns(StwmWarning, match="1 island.*'b'") as caught:
        W = SpatialWeights(matrix, UNITS)
    assert len(caught) == 1
    assert W.islands == ["b"]
    assert_allclose(W.standardize().spatial_lag(np.ones(6)), [1, 0, 1, 1, 1, 1])
    assert (2 * W).subset(["a", "b", "f"]).islands == ["b"]
    assert W.summary()[["components", "islands", "min_neighbors"]].tolist() == [2, 1, 0]


def test_standardize():
    W, matrix = weights(), ring(seed=0)
    assert_allclose(W.standardize("row").to_dense(), by_row(matrix))
    assert_allclose(
        W.standardize("spectral").to_dense(), matrix / abs(np.linalg.eigvals(matrix)).max()
    )
    assert W.standardize() is W.standardize().standardize()
    assert pickle.loads(pickle.dumps(W.standardize())).summary()["scaling"] == "row-standardised"
    with pytest.raises(StwmError, match="Choose from"):
        W.standardize("r")
    with pytest.warns(StwmWarning), pytest.raises(StwmError, match="no cycle"):
        SpatialWeights([[0, 1], [0, 0]]).standardize("spectral")


def test_subset_keeps_the_scaling_and_names_new_islands():
    part = ring(seed=0)[np.ix_([2, 0, 1], [2, 0, 1])]
    assert_allclose(weights().subset(["c", "a", "b"]).to_dense(), part)
    assert_allclose(weights().standardize().subset(["c", "a", "b"]).to_dense(), by_row(part))
    with pytest.warns(StwmWarning, match="new island.*'d'"):
        weights().subset(["a", "b", "d"])
    for ids, message in ((["a", "z"], "'z'"), ([], "empty"), (["a", "a"], "unique")):
        with pytest.raises(StwmError, match=message):
            weights().subset(ids)


def test_spatial_lag_goes_by_label():
    values = pd.Series(np.arange(6.0), UNITS, name="v")
    expected = pd.Series(ring(seed=0) @ values, UNITS, name="v")
    pd.testing.assert_series_equal(weights().spatial_lag(values[::-1]), expected[::-1])
    pd.testing.assert_frame_equal(weights().spatial_lag(values.to_frame()), expected.to_frame())
    for bad in (values.reset_index(drop=True), values[1:], np.ones(5), pd.concat([values] * 2)):
        with pytest.raises(StwmError):
            weights().spatial_lag(bad)


def test_sums_and_products_go_by_label():
    first, second = weights(0), weights(1).subset(UNITS[::-1])
    assert_allclose((first + second).to_dense(), ring(seed=0) + ring(seed=1))
    assert_allclose((first * second).to_dense(), ring(seed=0) * ring(seed=1))
    assert_allclose((np.float64(0.5) * first).to_dense(), ring(seed=0) / 2)
    for other in (first.subset(UNITS[:4]), SpatialWeights(ring()), -1):
        with pytest.raises(StwmError):
            first * other
    with pytest.warns(StwmWarning, match="6 islands"):
        first * SpatialWeights(np.roll(np.eye(6), 3, axis=1), UNITS)


def test_edges_are_directed_and_round_trip():
    edges = weights().to_edges().sample(frac=1, random_state=0)
    assert_array_equal(SpatialWeights.from_edges(edges, weight="weight").to_dense(), ring(seed=0))
    with pytest.warns(StwmWarning, match='weight="weight"'):
        assert_array_equal(SpatialWeights.from_edges(edges).to_dense(), ring())
    with pytest.warns(StwmWarning, match="'c', 'b'"):
        W = SpatialWeights.from_edges({"i": ["a"], "j": ["b"]}, "i", "j", ids=list("cba"))
    assert W.to_edges().to_numpy().tolist() == [["a", "b", 1.0]]


def test_a_neighbour_spelt_another_way_is_the_same_unit():
    W = SpatialWeights.from_edges({"focal": [1, 2], "neighbor": ["02", "01"]})
    assert W.to_frame().to_dict() == {1: {1: 0, 2: 1}, 2: {1: 1, 2: 0}}
    W = SpatialWeights.from_edges({"focal": list("abcb"), "neighbor": ["b", "a", "B ", "c"]})
    assert (list(W.ids), W.s0) == (list("abc"), 4)


def test_bad_edges():
    links = pd.DataFrame({"focal": list("aab"), "neighbor": list("bba"), "w": 1.0})
    with pytest.warns(StwmWarning, match="duplicate"):
        assert SpatialWeights.from_edges(links).s0 == 2
    for frame, options, message in [
        (links, {"weight": "w"}, "duplicate"),
        (links, {"focal": "from"}, "no column 'from'"),
        (links, {"ids": ["a", "c"]}, "'b'"),
        (links[:0], {}, "empty"),
        (links.assign(neighbor=["b", None, "a"]), {}, "missing end"),
        (links.assign(neighbor=list("aba")), {}, "diagonal"),
    ]:
        with pytest.raises(StwmError, match=message):
            SpatialWeights.from_edges(frame, **options)


def test_summary():
    assert weights().summary().to_dict() == {
        "n": 6, "links": 12, "mean_neighbors": 2, "min_neighbors": 2, "max_neighbors": 2,
        "density": 0.4, "symmetric": False, "symmetric_links": True, "components": 1,
        "islands": 0, "scaling": "unscaled",
    }  # fmt: skip


def test_dense_forms_that_cannot_fit_are_refused():
    n = 30_000
    W = SpatialWeights(sparse.eye(n, k=1) + sparse.eye(n, k=-1))
    for attempt in (W.to_dense, W.to_frame, lambda: W.eigenvalues):
        with pytest.raises(StwmError, match=r"30,000 × 30,000 array \(6.7 GiB\)"):
            attempt()


def test_labels_stay_text_in_a_notebook():
    labels = ["<b>x</b>", "a&b"]
    space, time = SpatialWeights([[0, 1], [1, 0]], labels), stp.TimeWeights(np.eye(2), labels)
    for shown in (space, time):
        assert "&lt;b&gt;x" in shown._repr_html_()
        assert "<b>" not in shown._repr_html_()
        assert "a&b" in repr(shown)
    assert "2 periods × 2 units" in stp.SpaceTimeWeights(time, space)._repr_html_()


def test_operators_go_by_label_or_refuse():
    data, W = stp.datasets.munnell()
    values = data.groupby("state")["unemp"].mean()
    assert_allclose((W @ values[::-1])[W.ids], W.to_dense() @ values[W.ids].to_numpy())
    assert_array_equal(((W + W) / 2).to_dense(), W.to_dense())
    for call, way_out in [
        (lambda: W * W.to_frame(), "Make it weights too"),
        (lambda: W + W.to_dense(), "Make it weights too"),
        (lambda: W / 0, "divisor"),
        (lambda: W.subset(values > 6), "not a mask"),
        (lambda: W.spatial_lag(data.set_index(["state", "year"])["unemp"]), "unstack"),
    ]:
        with pytest.raises(StwmError, match=way_out):
            call()


def test_other_forms_of_weights_are_shown_the_way():
    data, W = stp.datasets.munnell()
    for form, way_out in [
        (W.to_edges(), "from_edges"),
        (W.to_edges().groupby("focal")["neighbor"].agg(list).to_dict(), "keys are units"),
        ([W] * 17, "dict from period"),
        (W.to_frame().stack(), "unstack"),
    ]:
        with pytest.raises(StwmError, match=way_out):
            stp.sar("gsp ~ emp", data, form, unit="state", time="year")


@pytest.mark.parametrize("library", ["polars", "pyarrow", "xarray"])
def test_other_libraries_tables_keep_their_labels(library):
    module, frame = pytest.importorskip(library), weights().to_frame().iloc[::-1, ::-1]
    frame = frame.rename_axis(index=None, columns=None)
    if library == "xarray":
        tables = [module.DataArray(frame)]
    else:
        make = module.DataFrame if library == "polars" else module.table
        tables = [make(part.to_dict("list")) for part in (frame, frame.reset_index())]
    for table in tables:
        for kind in (SpatialWeights, stp.TimeWeights):
            assert_array_equal(kind(table).to_frame().loc[frame.index, frame.columns], frame)


def test_a_blend_may_give_one_part_no_share():
    W = weights()
    assert_array_equal((0 * W + 1 * W).to_dense(), W.to_dense())
    with pytest.raises(StwmError, match="DataFrame"):
        W.to_frame() + W
