import numpy as np
import pytest

import stwmpanel as stp
from tests.dense import Dense
from tests.designs import KEYS, by_row, draw_panel, nearest


@pytest.mark.parametrize("effects", ["unit", "twoways"])
def test_variance_and_information_count_the_rows_that_the_effects_leave(effects):
    n, T = 16, 5
    W = by_row(nearest(n, 3)).toarray()
    data = draw_panel(W, np.eye(T + 1), np.random.default_rng(0), rho=0.3, effects=effects)
    res = stp.sar("y ~ x1", data, W, **KEYS, effects=effects, dynamic="both").fit()

    A, y, before = np.kron(np.eye(T), W), data["y"].to_numpy()[n:], data["y"].to_numpy()[:-n]
    Z = np.column_stack([data["x1"][n:], before, A @ before])
    naive = Dense(y, Z, A, *(data[key].to_numpy()[n:] for key in ("unit", "time")), "sar", effects)
    beta, rho = res.params.to_numpy()[:3], res.params["rho"]
    sigma2 = np.sum((naive.Q @ (y - rho * A @ y - Z @ beta)) ** 2) / naive.size

    assert res.sigma2 == pytest.approx(sigma2, rel=1e-10)
    np.testing.assert_allclose(res.cov_params(), naive.cov_params(beta, sigma2, rho), atol=1e-8)
