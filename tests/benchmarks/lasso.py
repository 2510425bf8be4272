"""The lasso's speed against SLSQP, its recovery of W, and its limits.

python -m tests.benchmarks.lasso [speed] [recovery] [limits]
"""

import sys
import time

import numpy as np

import stwmpanel as stp
from tests.lasso_design import FORMULA, lattice, recovery, simulate, slsqp

SIZES = ((4, 200), (5, 200), (7, 500), (10, 1000))
PENALTIES = (20, 20, 20)


def timed(work, repeats=1):
    """The result, and the least CPU time of `repeats` runs."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def fit(data, penalty="bic", formula=FORMULA, **options):
    model = stp.spatial_lasso(formula, data, unit="unit", time="time")
    return model.fit(penalty, progress=False, **options)


def speed():
    """Formula to estimate at fixed penalties, n = 16 and T = 200."""
    data = simulate(0.6 * lattice(4), 200, 0)
    res, ours = timed(lambda: fit(data, PENALTIES), 5)
    print(f"stwmpanel: {ours * 1000:.1f} ms")
    for name, options in (("defaults", (None, 1e-6)), ("to the same accuracy", (None, 1e-12))):
        (W, *_), theirs = timed(lambda options=options: slsqp(data, 1, PENALTIES, *options))
        gap = abs(W - res.W.to_dense()).max()
        print(f"SLSQP, {name}: {theirs:.2f} s, {theirs / ours:.0f} times as long, |ΔW| ≤ {gap:.0e}")


def row(name, W, T, seeds=3, design=None, **options):
    scores = []
    for seed in range(seeds):
        data = simulate(W, T, seed, **(design or {}))
        res, seconds = timed(lambda data=data: fit(data, **options))
        scores.append([*recovery(res.W.to_dense(), W), seconds])
    found, false, error, seconds = np.mean(scores, axis=0)
    print(f"{name:34} found {found:6.1%}  false {false:6.2%}  error {error:.4f}  {seconds:.2f} s")


def recover():
    for side, T in SIZES:
        for kind in ("rook", "queen"):
            row(f"n = {side**2}, T = {T}, {kind}", 0.6 * lattice(side, kind), T)
        row(f"n = {side**2}, T = {T}, W = 0", np.zeros((side**2,) * 2), T)


def limits():
    """Departures from the rook design at n = 25 and T = 200, ten seeds each."""
    W, empty = 0.6 * lattice(5), np.zeros((25, 25))
    row("as designed", W, 200, 10)
    row("β = (0.6, 0, 0.4)", W, 200, 10, {"beta": (0.6, 0, 0.4)})
    row("β = 0", W, 200, 10, {"beta": (0, 0, 0)})
    row("common shock, sd 1", W, 200, 10, {"shock": 1})
    row("common shock, sd 1, W = 0", empty, 200, 10, {"shock": 1})
    row("T = 80", W, 80, 10)
    row("refit=False", W, 200, 10, refit=False)
    row('penalty="cv"', W, 200, 10, penalty="cv")


if __name__ == "__main__":
    parts = {"speed": speed, "recovery": recover, "limits": limits}
    for part in sys.argv[1:] or parts:
        parts[part]()
