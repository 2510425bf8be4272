"""What a test gives back, and the frame that holds several."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import special


@dataclass(frozen=True)
class Outcome:
    """One test. `df` is NaN for a normal statistic, and the numerator's for an F."""

    statistic: float
    df: float
    pvalue: float
    null: str


#: Tests by name. A string in place of an `Outcome` says why that test is left out.
Outcomes: TypeAlias = dict[str, Outcome | str]


def chi_squared(statistic: float, df: int, null: str) -> Outcome:
    statistic = max(float(statistic), 0.0)
    return Outcome(statistic, df, float(special.chdtrc(df, statistic)), null)


def two_tails(z: float) -> float:
    return float(2 * special.ndtr(-abs(z)))


def normal(z: float, null: str) -> Outcome:
    return Outcome(float(z), math.nan, two_tails(z), null)


def as_frame(outcomes: Mapping[str, Outcome | str]) -> pd.DataFrame:
    """A row for each test, with the reasons for those left out in ``attrs["left_out"]``."""
    done = {name: test for name, test in outcomes.items() if isinstance(test, Outcome)}
    columns = {
        column: np.array([getattr(test, column) for test in done.values()], dtype=float)
        for column in ("statistic", "df", "pvalue")
    }
    frame = pd.DataFrame(columns, index=pd.Index(list(done), name="test"))
    frame["null"] = [test.null for test in done.values()]
    frame.attrs["left_out"] = {name: why for name, why in outcomes.items() if isinstance(why, str)}
    return frame
