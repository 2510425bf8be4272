"""The cost of IV with clustered errors at 99,856 units × 10 periods, in statsmodels OLS fits.

Run on one core with ``OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.instruments``. Both sides
start from the formula and end with standard errors; ours has unit effects too. The bar is 15.
"""

import statistics
import sys
import time

import numpy as np
import statsmodels.formula.api as smf

import stwmpanel as stp
from tests.designs import KEYS, by_row, decay, draw_panel, lattice

FORMULA, PERIODS, ROUNDS = "y ~ x1 + x2", 10, 3
CASES = [
    ("sar", "iv", None),
    ("sar", "iv", "exponential"),
    ("sdm", "iv", "exponential"),
    ("sar", "gmm", "exponential"),
]


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def main(side="316"):
    W = lattice(int(side))
    frames = {
        name: draw_panel(by_row(W), M, np.random.default_rng(0), rho=0.5, effects="unit")
        for name, M in ((None, np.eye(PERIODS)), ("exponential", decay(PERIODS)))
    }

    def ours(name, method, time_weights):
        model = getattr(stp, name)(
            FORMULA, frames[time_weights], W, **KEYS, time_weights=time_weights, effects="unit"
        )
        return model.fit(method, cov_type="cluster").bse

    def peer():
        return smf.ols(FORMULA, frames[None]).fit().bse

    print(f"{'model, method, time weights':<30}{'seconds':>9}{'OLS':>8}{'ratio':>8}")
    for case in CASES:
        rounds = [(seconds(ours, *case), seconds(peer)) for _ in range(ROUNDS)]
        mine, theirs = map(statistics.median, zip(*rounds, strict=True))
        print(f"{', '.join(map(str, case)):<30}{mine:>9.2f}{theirs:>8.2f}{mine / theirs:>8.1f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
