"""A table with a row for each link."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from stwmpanel.errors import few, warn
from stwmpanel.panel.labels import loose_key
from stwmpanel.weights.files.cells import counts_up, fail, is_number, numbers
from stwmpanel.weights.files.grid import Grid
from stwmpanel.weights.files.links import Links, Options, ask_values
from stwmpanel.weights.matrices import Labelled

_FOCAL = ("focal", "from", "source", "src", "origin", "orig", "i", "id", "unit")
_NEIGHBOR = ("neighbor", "neighbour", "to", "target", "dst", "destination", "dest", "j", "nid")
_WEIGHT = ("weight", "weights", "w", "wij", "value")
_ROW_NUMBER = ("", "index", "unnamed0", "x", "n", "row", "oid", "fid", "object")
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


def without_row_numbers(grid: Grid) -> Grid:
    """Without a first column that counts the links, as R, pandas and ArcGIS write one."""
    body = grid.rows[1:]
    if len(body) < 2 or min(map(len, grid.rows)) < 3 or len(grid.rows[0]) != len(body[0]):
        return grid
    column = [row[0] for row in grid.rows]
    if not (counts_up(column) or counts_up(column[1:])):
        return grid
    # Units with one link each count up too, but are then the ones that the links lead to.
    first, second, third = ({row[j] for row in body} for j in range(3))
    name = _name(column[0])
    if named_columns(grid.rows[0]) == (0, 1) or (second <= first and name not in _ROW_NUMBER):
        return grid
    if len(second & third) / len(second | third) <= len(first & second) / len(first | second):
        return grid
    return replace(grid, rows=[row[1:] for row in grid.rows])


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
    named = [j for j, name in enumerate(header) if name and j not in ends]
    # A column of remarks holds no numbers.
    others = [j for j in named if any(j < len(row) and is_number(row[j]) for row in grid.rows[1:])]
    distance = next((j for j in others if _DISTANCE.search(_name(header[j]))), None)
    found = distance if options.values == "distances" else None
    found = _column(header, _WEIGHT) if found is None else found
    if found is not None and found in ends:
        raise fail(
            grid.lines[0],
            f"the column {header[found]!r} is headed as the weights, but stands where an end of "
            "the link should. Head the two columns of ids focal and neighbor.",
        )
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


def _body(grid: Grid, headed: bool) -> tuple[list[list[str]], list[int]]:
    """The rows of links, each as wide as the first row, and their lines."""
    first, width = grid.rows[0], max(len(grid.rows[0]), 2)
    kept = [i for i, row in enumerate(grid.rows) if not (headed and row == first)]
    rows, lines = [grid.rows[i] for i in kept], [grid.lines[i] for i in kept]
    if not rows:
        raise fail(grid.lines[0], "no links follow the header. The file may be truncated.")
    if headed and all(len(row) == width + 1 and row[-1] for row in rows):
        # R leaves the column of row names out of the header.
        rows = [row[1:] for row in rows]
    for row, line in zip(rows, lines, strict=True):
        if len(row) < width or any(row[width:]):
            raise fail(
                line,
                f"expected a link in {width} cells, not {few(row)}. The file is truncated or "
                "damaged, or a label needs quotes.",
            )
    return rows, lines


def read_edges(grid: Grid, options: Options) -> Labelled:
    named = named_columns(grid.rows[0])
    ends, headed = named or (0, 1), named is not None or _has_header(grid)
    rows, lines = _body(grid, headed)
    third = 2 if any(any(row[2:]) for row in rows) else None
    column = _value_column(grid, ends, options) if headed else third
    if column is None and options.values in ("weights", "distances"):
        raise fail(grid.lines[0], f"the links have no values to read as {options.values}.")
    focal, neighbor = ([row[j] for row in rows] for j in ends)
    texts = ["1" if column is None else row[column] for row in rows]
    linked = {unit for unit, other in zip(focal, neighbor, strict=True) if other}
    for i in (i for i in range(len(rows)) if not (focal[i] and neighbor[i])):
        # A row without a neighbour or a weight may declare a unit that has no links.
        if not focal[i] or focal[i] in linked or (column is not None and texts[i] not in ("", "0")):
            raise fail(lines[i], f"the link {few(rows[i])} lacks an end. Fill it in or remove it.")
        neighbor[i], texts[i] = focal[i], "0"
    values = numbers(np.array(texts, dtype=object), lines.__getitem__, options.decimal, grid.usual)
    links = Links(focal, neighbor, lines, values, weighted=column is not None)
    return links.matrix(links.mentioned() if options.ids is None else options.ids, options.values)
