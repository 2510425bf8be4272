import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def clean():
    """Six units in five years, already in time-major order."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": np.tile(list("abcdef"), 5), "t": np.repeat(range(2000, 2005), 6)})
    for name in "yxz":
        frame[name] = rng.uniform(1, 2, 30)
    frame["k"] = rng.integers(1, 9, 30)
    frame["g"] = rng.permutation(list("pqr") * 10)
    return frame


@pytest.fixture
def data(clean):
    """The same rows, shuffled."""
    return clean.sample(frac=1, random_state=1)
