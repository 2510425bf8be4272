"""A design as plain data, arrays and pandas objects, for saving."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from stwmpanel.panel.coding import Coding
from stwmpanel.panel.formulas import Factor, Term
from stwmpanel.panel.index import PanelIndex
from stwmpanel.panel.periods import Periods
from stwmpanel.panel.recipe import Recipe
from stwmpanel.panel.scope import Scope, pack, unpack
from stwmpanel.panel.source import Source


def _fields(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def panel_to_state(panel: PanelIndex) -> dict[str, Any]:
    """A panel index as plain data."""
    names = {"unit_name": pack(panel.unit_name), "time_name": pack(panel.time_name)}
    return _fields(panel) | names | {"periods": _fields(panel.periods)}


def panel_from_state(state: dict[str, Any]) -> PanelIndex:
    """Reverse `panel_to_state`."""
    restored = {key: unpack(state[key]) for key in ("unit_name", "time_name")}
    restored["periods"] = Periods(**state["periods"])
    return PanelIndex(**(state | restored))


def to_state(design: Any) -> dict[str, Any]:
    """The fields of a design. Geometry columns and the caller's functions are left out."""
    source, states = design.source, {}
    scope = source.scope.to_state()
    for name, learnt in design.coding.states.items():
        try:
            states[name] = pack(learnt)
        except TypeError:
            continue  # only the caller's own transforms keep such states, and they are lost too
    shapes = [dtype.name == "geometry" for dtype in source.frame.dtypes]
    frame = source.frame.loc[:, [not shape for shape in shapes]] if any(shapes) else source.frame
    return _fields(design) | {
        "panel": panel_to_state(design.panel),
        "source": {
            "frame": frame,
            "grid": None if source.grid is design.panel else panel_to_state(source.grid),
            "scope": scope,
        },
        "recipe": {name: pack(value) for name, value in _fields(design.recipe).items()},
        "coding": {"states": states, "levels": dict(design.coding.levels)},
    }


def _term(term: Any) -> Term | str:
    return term if isinstance(term, str) else tuple(Factor(*factor) for factor in term)


def from_state(state: dict[str, Any]) -> dict[str, Any]:
    """The fields of a design, from what `to_state` gave."""
    panel, source = panel_from_state(state["panel"]), state["source"]
    grid = panel if source["grid"] is None else panel_from_state(source["grid"])
    recipe = {name: unpack(value) for name, value in state["recipe"].items()}
    recipe["response"] = Factor(*recipe["response"])
    for name in ("terms", "durbin"):
        recipe[name] = tuple(_term(term) for term in recipe[name])
    states = {name: unpack(learnt) for name, learnt in state["coding"]["states"].items()}
    return state | {
        "panel": panel,
        "source": Source(source["frame"], grid, Scope.from_state(source["scope"])),
        "recipe": Recipe(**recipe),
        "coding": Coding(states, dict(state["coding"]["levels"])),
    }
