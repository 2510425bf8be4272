import warnings

import numpy as np
import pandas as pd

import stwmpanel as stp
from tests.designs import KEYS, lattice

T = 7
W = stp.SpatialWeights(lattice(4, 5), ids=[f"u{i:02}" for i in range(20)])
YEARS = list(range(2001, 2001 + T))
VALUES = pd.Series(np.linspace(0.2, 0.5, T), index=YEARS)


def panel(seed=0):
    """Shuffled rows, with two halves of the lattice and a category that the first half lacks."""
    data = stp.simulate("sdm", W, YEARS, [1, -0.5], rho=0.3, theta=[0.3, 0], seed=seed)
    number = data["unit"].str[1:].astype(int)
    data["half"] = np.where(number < 10, "north", "south")
    data["kind"] = np.where(number >= 17, "a", np.where(number % 2, "b", "c"))
    return data.sample(frac=1, random_state=1)


DATA = panel()


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stp.StwmWarning)
        return function(*arguments, **options)


def fit(model="sar", formula="y ~ x1 + x2", data=DATA, W=W, how=None, **options):
    built = quietly(getattr(stp, model), formula, data, W, **KEYS, **options)
    return quietly(built.fit, **(how or {}))


def assert_same(member, direct):
    assert type(member) is type(direct)
    assert (member.method, member.cov_type) == (direct.method, direct.cov_type)
    for name in ("params", "bse", "resid"):
        pd.testing.assert_series_equal(getattr(member, name), getattr(direct, name), atol=1e-7)
    np.testing.assert_allclose(member.llf, direct.llf, rtol=1e-9)
    effects = (quietly(result.spatial_effects) for result in (member, direct))
    pd.testing.assert_frame_equal(*effects, atol=1e-6)
