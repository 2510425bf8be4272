"""The cost of 1,000 Monte Carlo replications, in statsmodels OLS formula fits.

Run on one core with ``OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.monte_carlo``. The model is
an SDM with unit effects on a 7 × 7 lattice over 10 periods. The bar is 400.
"""

import statistics
import time
import warnings

import numpy as np
import statsmodels.formula.api as smf

import stwmpanel as stp
from tests.designs import KEYS, lattice

FORMULA, REPLICATIONS, ROUNDS = "y ~ x1 + x2", 1000, 5


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def main():
    W, rule = lattice(7), stp.Ratio(values=np.linspace(0.2, 0.35, 10))
    truth = {"rho": 0.4, "theta": [0.5, 0.2], "time_weights": rule, "effects": "unit"}
    data = stp.simulate("sdm", W, 10, [1, -0.5], **truth, seed=0)

    def ols():
        return statistics.median(seconds(lambda: smf.ols(FORMULA, data).fit()) for _ in range(100))

    warnings.simplefilter("ignore", stp.StwmWarning)
    print(f"{'time weights':<28}{'seconds':>9}{'OLS fit, ms':>13}{'ratio':>8}")
    for name, time_weights in {"given": rule, "Moran, rebuilt from each y": "moran"}.items():
        res = stp.sdm(FORMULA, data, W, **KEYS, time_weights=time_weights, effects="unit").fit()
        rounds = [
            (seconds(stp.monte_carlo, res, REPLICATIONS, seed=0, progress=False), ols())
            for _ in range(ROUNDS)
        ]
        ours, peer = map(statistics.median, zip(*rounds, strict=True))
        print(f"{name:<28}{ours:>9.2f}{1000 * peer:>13.2f}{ours / peer:>8.0f}")


if __name__ == "__main__":
    main()
