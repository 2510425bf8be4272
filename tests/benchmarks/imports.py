"""The cost of importing the package: python -m tests.benchmarks.imports"""

import subprocess
import sys


def seconds(module):
    code = f"import time; t = time.process_time(); import {module}; print(time.process_time() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    rounds = [(seconds("stwmpanel"), seconds("statsmodels.formula.api")) for _ in range(7)]
    ours, peer = map(min, zip(*rounds, strict=True))
    print(
        f"{ours:.2f} s, against {peer:.2f} s for statsmodels.formula.api: {ours / peer:.2f} times"
    )
