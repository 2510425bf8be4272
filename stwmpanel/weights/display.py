"""How weights look at the prompt and in a notebook."""

from __future__ import annotations

from html import escape
from typing import Any

import pandas as pd

from stwmpanel.errors import few

_SIDE = 12


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _weight(value: float) -> str:
    return f"{value:.3f}" if value else "·"


def matrix_text(title: str, frame: pd.DataFrame) -> str:
    table = frame.to_string(max_rows=_SIDE, max_cols=_SIDE, float_format=_weight)
    return f"{title}\n{table}"


def matrix_html(title: str, frame: pd.DataFrame) -> str:
    table = frame.to_html(max_rows=2 * _SIDE, max_cols=2 * _SIDE, float_format=_weight)
    return f"<div><p><strong>{escape(title)}</strong></p>{table}</div>"


def facts_html(title: str, facts: dict[str, Any]) -> str:
    rows = "".join(
        f'<tr><th style="text-align:left">{escape(name)}</th>'
        f'<td style="text-align:left">{escape(str(value))}</td></tr>'
        for name, value in facts.items()
    )
    return f"<div><p><strong>{escape(title)}</strong></p><table>{rows}</table></div>"


def spatial_html(summary: pd.Series, labels: pd.Index | None, islands: list[Any]) -> str:
    symmetry = "links, but not weights" if summary["symmetric_links"] else "no"
    facts = {
        "Units": f"{summary['n']:,} ({'unlabelled' if labels is None else few(labels)})",
        "Links": f"{summary['links']:,} ({100 * summary['density']:.3g}% of pairs)",
        "Neighbours": f"{summary['mean_neighbors']:.2f} on average, from "
        f"{summary['min_neighbors']:,} to {summary['max_neighbors']:,}",
        "Weights": summary["scaling"],
        "Symmetric": "yes" if summary["symmetric"] else symmetry,
        "Components": summary["components"],
        "Islands": few(islands) or "none",
    }
    return facts_html("SpatialWeights", facts)
