"""The cost of importing the package: python -m tests.benchmarks.imports"""

import compileall
import subprocess
import sys

LINES = ["import statsmodels.formula.api", "import stwmpanel", "from stwmpanel import *"]


def seconds(line):
    code = f"import time; t = time.process_time(); {line}; print(time.process_time() - t)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


if __name__ == "__main__":
    compileall.compile_dir("stwmpanel", quiet=1)  # as an installer does
    rounds = [[seconds(line) for line in LINES] for _ in range(5)]
    least = [min(times) for times in zip(*rounds, strict=True)]
    for line, time in zip(LINES, least, strict=True):
        print(f"{line:<32}{time:6.2f} s{time / least[0]:6.2f} times the first")
