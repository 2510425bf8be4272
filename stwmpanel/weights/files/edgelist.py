"""A table with a row for each link."""

from __future__ import annotations

import re

import numpy as np

from stwmpanel.errors import few, warn
from stwmpanel.panel.labels import loose_key
from stwmpanel.weights.files.cells import fail, is_number, numbers
from stwmpanel.weights.files.grid import Grid
from stwmpanel.weights.files.links import Links, Options, ask_values
from stwmpanel.weights.matrices import Labelled

_FOCAL = ("focal", "from", "source", "src", "origin", "orig", "i", "id", "unit")
_NEIGHBOR = ("neighbor", "neighbour", "to", "target", "dst", "destination", "dest", "j", "nid")
_WEIGHT = ("weight", "weights", "w", "wij", "value")
_DISTANCE = re.compile(r"dist|^d$|^km$|^miles$")


def _name(cell: str) -> str:
    return re.sub(r"[\W_]|(?<=\w\w)[ _]?id$", "", cell.casefold())


def _column(header: list[str], known: tuple[str, ...]) -> int | None:
    names = [_name(cell) for cell in header]
    return next((names.index(name) for name in known if name in names), None)


def named_columns(header: list[str]) -> tuple[int, int] | None:
    """The columns of the two ends of a link, if `header` names them."""
    if len(header) > 100:
        return None
    focal, neighbor = _column(header, _FOCAL), _column(header, _NEIGHBOR)
    return None if focal is None or neighbor is None else (focal, neighbor)


def _has_header(grid: Grid) -> bool:
    """Whether a first row whose names mean nothing to us is a header or a link."""
    first, body = grid.rows[0], grid.rows[1:]
    if len(first) > 2 and first[2]:
        return not is_number(first[2])
    ends = {cell for row in body for cell in row[:2]}
    if not body or any(map(is_number, first)) or {*map(loose_key, first)} & {*map(loose_key, ends)}:
        return False
    if not all(map(is_number, ends)):
        warn(
            f"The first row ({few(first)}) was taken for a header. To be sure of it, head the "
            "columns focal and neighbor."
        )
    return True


def _value_column(grid: Grid, ends: tuple[int, int], options: Options) -> int | None:
    header = grid.rows[0]
    others = [j for j, name in enumerate(header) if name and j not in ends]
    distance = next((j for j in others if _DISTANCE.search(_name(header[j]))), None)
    found = distance if options.values == "distances" else None
    found = _column(header, _WEIGHT) if found is None else found
    if found is not None or not others or options.values == "ignore":
        return found
    if len(others) > 1:
        raise fail(
            grid.lines[0],
            f"any of {few([header[j] for j in others])} could hold the weights. Head that column "
            'weight, or pass values="ignore" for binary weights.',
        )
    if options.values is None and (distance is not None or named_columns(header)):
        raise ask_values(f"the links have values in a column {header[others[0]]!r}.")
    return others[0]


def read_edges(grid: Grid, options: Options) -> Labelled:
    first = grid.rows[0]
    named = named_columns(first)
    ends, start = named or (0, 1), int(named is not None or _has_header(grid))
    column = _value_column(grid, ends, options) if start else 2 if any(first[2:]) else None
    if column is None and options.values in ("weights", "distances"):
        raise fail(grid.lines[0], f"the links have no values to read as {options.values}.")
    width = max(len(first), 2)
    body = [
        (row, at)
        for row, at in zip(grid.rows[start:], grid.lines[start:], strict=True)
        if row != first or not start
    ]
    if not body:
        raise fail(grid.lines[0], "no links follow the header. The file may be truncated.")
    # R leaves the column of row names out of the header.
    offset = int(bool(start) and all(len(row) == width + 1 and row[-1] for row, _ in body))
    focal, neighbor, texts, lines = [], [], [], [at for _, at in body]
    for row, at in body:
        row = row[offset:]
        if len(row) < width or any(row[width:]) or not row[ends[0]]:
            raise fail(
                at,
                f"expected a link in {width} cells, not {few(row)}. The file is truncated or "
                "damaged, or a label needs quotes.",
            )
        # A unit with an empty cell for its neighbour has no links.
        focal.append(row[ends[0]])
        neighbor.append(row[ends[1]] or row[ends[0]])
        texts.append("0" if not row[ends[1]] else "1" if column is None else row[column])
    values = numbers(np.array(texts, dtype=object), lines.__getitem__, options.decimal, grid.usual)
    links = Links(focal, neighbor, lines, values, weighted=column is not None)
    return links.matrix(links.mentioned() if options.ids is None else options.ids, options.values)
