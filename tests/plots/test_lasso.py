import numpy as np
import pandas as pd
import pytest

import stwmpanel as stp
from tests.lasso_design import FORMULA, lattice, simulate

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(scope="module")
def res():
    data = simulate(0.6 * lattice(3), 100, 0)
    data["unit"] = "$" + data["unit"].astype(str) + "_$"
    yield stp.spatial_lasso(FORMULA, data, unit="unit", time="time").fit()
    plt.close("all")


def test_path(res):
    ax = res.plot_path()
    ax.figure.canvas.draw()
    assert list(ax.lines[0].get_ydata()) == res.path["bic"].tolist()[::-1]
    assert ax.lines[1].get_xdata()[0] == res.penalties["W"]


def test_network(res):
    places = pd.DataFrame(np.column_stack(np.divmod(range(9), 3)), index=res.W.ids)
    for ax in (res.plot_network(), res.plot_network(places[::-1])):
        ax.figure.canvas.draw()
        assert len(ax.patches) == len(res.links())
    assert ax.collections[0].get_offsets().tolist() == places.to_numpy().tolist()


def test_no_links_and_no_path(res):
    empty = res.model.fit((1e6, 1e6, 0))
    assert not empty.plot_network().patches
    with pytest.raises(stp.StwmError, match="no path"):
        empty.plot_path()
    with pytest.raises(stp.StwmError, match="Pass gdf"):
        empty.plot_network(ids="name")
