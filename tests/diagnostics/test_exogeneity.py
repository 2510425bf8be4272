"""The tests of the time weights, against dense two-stage least squares."""

import numpy as np
import pytest
from scipy import linalg

import stwmpanel as stp
from tests import dense
from tests.designs import by_row, nearest
from tests.diagnostics.samples import LINKS, PERIODS, Matrices, specify


def dense_tests(res, links, order):
    m = Matrices(res)
    Q = dense.complement(dense.dummies(m.unit, m.time, res.model.effects.replace("random", "unit")))
    rank, W = round(np.trace(Q)), np.kron(np.eye(PERIODS), by_row(links).toarray())

    def lags(A, first=1):
        return [np.linalg.matrix_power(A, power) @ m.X for power in range(first, order + 1)]

    def fit(exogenous, lagged, excluded):
        """The matrix P with b = Py, the residuals, and the basis of the instruments."""
        exogenous = exogenous[:, np.abs(Q @ exogenous).max(0) > 1e-9]
        H = linalg.orth(Q @ np.hstack([exogenous, *excluded]), 1e-10)
        X = Q @ np.column_stack([lagged, exogenous])
        P = np.linalg.pinv(H @ H.T @ X)
        return P, Q @ m.y - X @ P @ m.y, H

    (P1, e1, H), (P2, e2, _) = (fit(m.Z, m.A @ m.y, lags(A)) for A in (W, m.A))
    gap, V = (P1 - P2) @ m.y, e2 @ e2 / (rank - len(P2)) * (P1 - P2) @ (P1 - P2).T
    assert np.linalg.matrix_rank(V, 1e-10 * V.max()) == 1
    own = [m.X, W @ m.X, np.ones((len(Q), 1)), m.A @ m.X]
    P, e, _ = fit(np.hstack(own), W @ m.y, lags(W, 2))
    b, cov = P[-2:] @ m.y, e @ e / (rank - len(P)) * P[-2:] @ P[-2:].T
    return [
        (gap @ np.linalg.pinv(V, 1e-10) @ gap, 1),
        (rank * np.sum((H.T @ e1) ** 2) / (e1 @ e1), H.shape[1] - len(P1)),
        (b @ np.linalg.solve(cov, b), 2),
    ]


@pytest.mark.parametrize("effects", ["none", "twoways", "random"])
@pytest.mark.parametrize(("model", "order"), [("sar", 2), ("sem", 2), ("sdm", 3), ("slx", 3)])
def test_equal_dense(model, order, effects):
    res = specify(model, effects).fit()
    tests = res.exogeneity_tests()
    assert tests.index.tolist() == ["hausman", "sargan", "redundancy"]
    np.testing.assert_allclose(tests[["statistic", "df"]], dense_tests(res, LINKS, order), 1e-7)


def test_another_benchmark():
    res, other = specify("sar").fit(), nearest(16, 5)
    found = res.exogeneity_tests(other)[["statistic", "df"]]
    np.testing.assert_allclose(found, dense_tests(res, other, 2), 1e-7)


def test_refusals():
    static, timed = specify("sar", time_weights=None).fit(), specify("sar").fit()
    for benchmark in (None, LINKS, 2 * LINKS):
        with pytest.raises(stp.StwmError, match="model's own weight matrix"):
            static.exogeneity_tests(benchmark)
    with pytest.raises(stp.StwmError, match="links different periods"):
        timed.exogeneity_tests(timed.model.weights)
    with pytest.raises(stp.StwmError):
        timed.exogeneity_tests(nearest(9, 2))
    with pytest.raises(stp.StwmError, match="too few instruments"):
        specify("sar", "none", formula="y ~ 1").fit().exogeneity_tests()


def test_a_whole_matrix_needs_a_benchmark():
    whole = specify("sar").weights.to_dense()
    whole[-1, 0] += 0.3
    res = specify("sar", W=whole, time_weights=None).fit()
    with pytest.raises(stp.StwmError, match="no geographic part"):
        res.exogeneity_tests()
    assert len(res.exogeneity_tests(LINKS)) == 3
