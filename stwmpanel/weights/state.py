"""Weights as plain values, for saved results."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from stwmpanel.panel.labels import as_labels
from stwmpanel.weights.general import Spaces
from stwmpanel.weights.rules import Decay, Ratio
from stwmpanel.weights.spatial import SpatialWeights
from stwmpanel.weights.time import TimeWeights

State = dict[str, Any]


def dump_whole(matrix: sparse.csr_array, index: pd.Index) -> State:
    if index.nlevels == 1:
        return {"matrix": matrix, "ids": index}
    codes = [np.array(codes) for codes in index.codes]
    return {"matrix": matrix, "levels": list(index.levels), "codes": codes}


def load_whole(saved: State) -> tuple[sparse.csr_array, pd.Index]:
    if "ids" in saved:
        return saved["matrix"], saved["ids"]
    names = [level.name for level in saved["levels"]]
    return saved["matrix"], pd.MultiIndex(saved["levels"], saved["codes"], names=names)


def dump_spaces(spaces: Spaces) -> State:
    if isinstance(spaces, dict):
        return {"periods": as_labels(spaces), "each": [dump_spaces(W) for W in spaces.values()]}
    return {**dump_whole(spaces._matrix, spaces.ids), "scaling": spaces._scaling}


def load_spaces(saved: State) -> Any:
    if "each" in saved:
        return dict(zip(saved["periods"], map(load_spaces, saved["each"]), strict=True))
    return SpatialWeights._trusted(*load_whole(saved), saved["scaling"])


def dump_timing(timing: Ratio | Decay | TimeWeights | None) -> State | None:
    if timing is None:
        return None
    if isinstance(timing, TimeWeights):
        return {"type": "matrix", "matrix": timing.to_dense(), "periods": timing.periods}
    options = timing._options().items()
    plain = {name: x.item() if isinstance(x, np.generic) else x for name, x in options}
    return {"type": "ratio" if isinstance(timing, Ratio) else "decay", **plain}


def load_timing(saved: State | None) -> Any:
    if saved is None:
        return None
    options = {name: value for name, value in saved.items() if name != "type"}
    return {"matrix": TimeWeights, "ratio": Ratio, "decay": Decay}[saved["type"]](**options)
