"""The cost of the default 8,000 draws, as a ratio to other fits in the same run.

Run on one core with ``OPENBLAS_NUM_THREADS=1 python -m tests.benchmarks.bayes``. Every time holds
the formula and a fresh W. The bars are 25 statsmodels OLS fits with an effective sample size above
4,000 at 400 rows, and 3 likelihood fits at 3,025 × 10.
"""

import statistics
import time

import numpy as np
import statsmodels.formula.api as smf

import stwmpanel as stp
from tests.designs import KEYS, by_row, decay, draw_panel, lattice

FORMULA = "y ~ x1 + x2"
#: (model, effects, whether there are time weights)
CASES = [
    ("sar", "none", False),
    ("sem", "none", False),
    ("sdm", "unit", True),
    ("sar", "random", True),
    ("sem", "random", False),
]


def median_seconds(function, rounds):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return statistics.median(times), result


def row(side, T, model, effects, timed, **options):
    W, M = by_row(lattice(side)), decay(T) if timed else np.eye(T)
    truth = {"lam" if model == "sem" else "rho": 0.5}
    data = draw_panel(W, M, np.random.default_rng(0), effects=effects, **truth)

    def fit(**arguments):
        extra = {"time_weights": M} if timed else {}
        specified = getattr(stp, model)(FORMULA, data, W.copy(), **KEYS, effects=effects, **extra)
        return specified.fit(progress=False, **arguments)

    small = len(data) < 1000
    peer = (
        median_seconds(lambda: smf.ols(FORMULA, data).fit(), 40)
        if small
        else median_seconds(fit, 3)
    )
    rounds = 1 if options else 7 if small else 3
    ours, res = median_seconds(lambda: fit(method="bayes", seed=0, **options), rounds)
    name = f"{model}, {effects}" + ", time weights" * timed + ", t errors" * bool(options)
    size = res.convergence["ess_bulk"][res.params.index[-1]]
    print(f"{name:<30}{ours:>9.3f}{peer[0]:>9.4f}{ours / peer[0]:>8.1f}{size:>8,.0f}", flush=True)


def main():
    for title, side, T in (("100 × 4, against OLS", 10, 4), ("3,025 × 10, against ML", 55, 10)):
        print(f"{title:<30}{'seconds':>9}{'peer':>9}{'ratio':>8}{'ESS':>8}")
        for case in CASES:
            row(side, T, *case)
        if side == 10:
            row(side, T, *CASES[0], errors="t")


if __name__ == "__main__":
    main()
