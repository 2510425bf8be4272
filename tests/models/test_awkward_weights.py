"""Chains, rings and hubs, against exact solves and the values that generated the data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

import stwmpanel as stp
from stwmpanel.linalg import probing
from stwmpanel.linalg.space import SpaceMatrix
from tests.designs import KEYS, by_row, decay, draw_panel, lattice

pytestmark = pytest.mark.filterwarnings("ignore:W has 1 island")


def chain(n):
    return sparse.csr_array(sparse.eye(n, k=-1))


def specify(name, W, value, M, effects="unit"):
    truth = {"lam" if name == "sem" else "rho": value}
    data = draw_panel(W, M, np.random.default_rng(0), effects=effects, **truth)
    return getattr(stp, name)("y ~ x1 + x2", data, W, **KEYS, effects=effects, time_weights=M)


@pytest.mark.parametrize("n", [30, 100, 1000])
@pytest.mark.parametrize("name", ["sar", "sem"])
def test_links_without_a_cycle(name, n):
    model = specify(name, chain(n), 0.5, np.eye(4), "twoways")
    res, bounded = model.fit(), model.fit(rho_bounds=(-0.99, 0.99))
    assert_allclose(res.params, bounded.params, atol=1e-6)
    assert res.params.iloc[-1] == pytest.approx(0.5, abs=3 * res.bse.iloc[-1])
    posterior = model.fit("bayes", seed=0, progress=False)
    assert posterior.params.iloc[-1] == pytest.approx(res.params.iloc[-1], abs=res.bse.iloc[-1] / 4)


def test_the_radius_of_a_weighted_ring():
    weights, units = np.exp(0.3 * np.random.default_rng(0).normal(size=900)), np.arange(900)
    ring = SpaceMatrix(sparse.csr_array((weights, (units, np.roll(units, -1)))))
    assert ring.spectral_radius == pytest.approx(np.exp(np.log(weights).mean()), rel=1e-9)


def with_hub(n, spokes):
    links = sparse.lil_array(chain(n) + chain(n).T)
    links[0, 1:spokes] = links[1:spokes, 0] = 1
    return sparse.csr_array(links)


@pytest.mark.parametrize(
    ("links", "rho", "M"),
    [
        (with_hub(1600, 500), 0.7, np.eye(2)),
        (with_hub(1600, 1600), 0.7, decay(2)),
        (lattice(40), 0.99, np.eye(2)),
    ],
    ids=["hub", "full hub", "near 1"],
)
def test_each_units_direct_effect(links, rho, M):
    res = specify("sar", W := by_row(links), rho, M).fit(progress=False)
    found = res.spatial_effects(by="unit").loc["x1"].xs("direct", level="effect")["estimate"]
    factors = (
        splu(sparse.csc_matrix(sparse.eye(1600) - res.params["rho"] * d * W)) for d in M.diagonal()
    )
    exact = np.mean([factor.solve(np.eye(1600)).diagonal() for factor in factors], axis=0)
    assert_allclose(found, res.params["x1"] * exact, rtol=0.005)


def test_a_split_that_stays_approximate_says_so(monkeypatch):
    monkeypatch.setattr(probing, "_MOST_EXACT", 0)
    monkeypatch.setattr(probing, "_NEARBY", (100,))
    res = specify("sar", by_row(lattice(40)), 0.99, np.eye(2)).fit(progress=False)
    with pytest.warns(stp.StwmWarning, match="only approximate"):
        res.spatial_effects(by="unit")
