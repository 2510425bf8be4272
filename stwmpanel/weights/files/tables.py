"""Finding the weights in a grid of cells: a square matrix, labelled or not, or a list of links."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from stwmpanel.arrays import Array
from stwmpanel.errors import StwmError, few, warn
from stwmpanel.panel.labels import loose_key
from stwmpanel.weights.files.cells import counts_up, fail, is_counter, is_number, number, numbers
from stwmpanel.weights.files.edgelist import named_columns, read_edges, without_row_numbers
from stwmpanel.weights.files.grid import Grid
from stwmpanel.weights.files.links import Options, as_weights, find, unique_labels
from stwmpanel.weights.matrices import Labelled, as_ids, relabel

#: The header is looked for among this many rows.
_TOP = 20
#: On the diagonal, these mean what an empty cell does.
_NOTHING = {"", "-", "–", "—", ".", "x", "na", "n/a", "nan", "#n/a"}


def read_table(grid: Grid, options: Options) -> Labelled:
    """The weights in `grid`, whichever layout it has."""
    table = turned = _trimmed(grid)
    if len(table.rows[-1]) > 3 and len(table.rows) < len(table.rows[-1]) + _TOP:
        # The labels may be in the last column.
        turned = replace(table, rows=[row[-1:] + row[:-1] for row in table.rows])
    for start, header in enumerate(table.rows[:_TOP]):
        for candidate in (table, turned):
            if (columns := _column_labels(candidate, start)) is not None:
                return _labelled(_below(candidate, start), columns, options)
        if named_columns(header):
            return read_edges(without_row_numbers(_without_notes(_below(table, start))), options)
    table = _without_titles(table)
    # With empty cells for zero, a unit without links is a blank row or column.
    candidates = [table, grid] if any("" in row for row in table.rows) else [table]
    for candidate in reversed(candidates) if len(grid.rows) == len(grid.rows[0]) else candidates:
        if found := _partly_labelled(candidate, options):
            return found
    table = without_row_numbers(_without_notes(table))
    width = Counter(map(len, table.rows)).most_common(1)[0][0]
    if width in (2, 3):
        return read_edges(table, options)
    _check_widths(table, width)
    raise fail(
        table.lines[-1],
        f"the table ends with {len(table.rows):,} rows of {width:,} cells, which is neither a "
        "square matrix nor a list of links headed focal, neighbor and weight. It may be truncated.",
    )


def _below(grid: Grid, start: int, stop: int | None = None) -> Grid:
    return replace(grid, rows=grid.rows[start:stop], lines=grid.lines[start:stop])


def _trimmed(grid: Grid) -> Grid:
    """Without blank rows, comments, and blank columns at either side."""
    kept = [i for i, row in enumerate(grid.rows) if any(row) and not _is_comment(row)]
    if not kept:
        raise StwmError("it is empty. Export the weights again.")
    rows = [grid.rows[i] for i in kept]
    # A title may lie outside the columns of the table.
    inside = [row for row in rows if not _is_text(row)] or rows
    left = min(next(j for j, cell in enumerate(row) if cell) for row in inside)
    right = max(len(row) - next(j for j, x in enumerate(reversed(row)) if x) for row in inside)
    rows = [row[left:right] if any(row[left:right]) else ["".join(row)] for row in rows]
    return replace(grid, rows=rows, lines=[grid.lines[i] for i in kept])


def _is_comment(row: list[str]) -> bool:
    return row[0] == "#" or (row[0].startswith("# ") and not any(map(is_number, row[1:])))


def _is_text(row: list[str]) -> bool:
    """Whether a row is one cell of text, as a title or a note on the source is."""
    filled = [cell for cell in row if cell]
    return len(filled) == 1 and not is_number(filled[0])


def _without_titles(grid: Grid) -> Grid:
    rows, start = grid.rows, 0
    width = Counter(map(len, rows)).most_common(1)[0][0]
    for row in rows[: min(_TOP, len(rows) - 1)]:
        odd = len(row) not in (width, width - 1) and not is_number(row[0])
        # Stata's spmatrix export starts with the number of units.
        counted = [cell for cell in row if cell] == [str(len(rows) - start - 1)] and len(row) == 1
        first_island = _is_text(row) and len(rows) - start == width - 1 == len(row) - 1
        if first_island or not (_is_text(row) or odd or counted):
            break
        start += 1
    return _below(grid, start)


def _is_note(row: list[str]) -> bool:
    return _is_text(row) and bool(re.search(r"[:：]|\S+ \S+ \S+ \S|^[#*]", "".join(row)))


def _without_notes(grid: Grid) -> Grid:
    stop = len(grid.rows)
    while stop > 1 and _is_note(grid.rows[stop - 1]):
        stop -= 1
    return _below(grid, 0, stop)


def _check_widths(grid: Grid, width: int) -> None:
    for row, line in zip(grid.rows, grid.lines, strict=True):
        if len(row) < width or any(row[width:]):
            raise fail(
                line,
                f"there are {len(row):,} cells where {width:,} are expected. The file is truncated "
                "or damaged, or a label needs quotes.",
            )


def _as_name(label: str) -> object:
    """What is left of a label once R or Stata has made a variable name of it."""
    return loose_key(re.sub(r"[\W_]", "", re.sub(r"^[A-Za-z_]{1,4}(?=\d+$)", "", label)))


def _column_labels(grid: Grid, start: int) -> list[str] | None:
    """The labels of the columns, if row `start` has those that run down the first column."""
    header, body = grid.rows[start], grid.rows[start + 1 :]
    if not body or len(body[0]) < 3 or len(body[0]) - len(header) not in (0, 1):
        return None
    # R leaves out the corner cell.
    corner, top = ("", header) if len(header) < len(body[0]) else (header[0], header[1:])
    side = [row[0] for row in body[: len(top)]]
    if len(set(top)) < max(2, 0.75 * len(top)) or (is_number(corner) and number(corner) != 0):
        return None
    if len(top) == 2 and not (is_number(body[0][1]) or _is_zero(body[0][1])):
        return None  # two rows of a list of links
    if len(top) == len(body) and {top[0], side[0]} == {"0", "1"} and counts_up(top, side):
        return None  # pandas numbered one side, and the other holds the ids 1…n
    exact = len(set(map(loose_key, top)) & set(map(loose_key, side)) - {""})
    # The first row and column of a symmetric matrix agree too, as labels do.
    if not corner and not any(body[0][1:2]) and any(number(label) % 1 > 0 for label in top):
        return None
    if is_number(corner):
        if exact == len(top) == len(body) and top == [str(i + 1) for i in range(exact)]:
            raise fail(
                grid.lines[start],
                "the first row and column could be labels or weights. If they are labels, empty "
                "the corner cell; if not, add labels.",
            )
        return None
    if exact < len(top) and not any(map(is_number, top)):
        names = {_as_name(label): label for label in side}
        if len(names) == len(top) and set(names) == set(map(_as_name, top)):
            return [names[_as_name(label)] for label in top]
    return top if exact > len(side) / 2 and exact >= min(2, len(side)) else None


def _labelled(grid: Grid, columns: list[str], options: Options) -> Labelled:
    n, top = len(columns), grid.lines[0]
    unique_labels(columns, [top] * n)
    body = _below(grid, 1)
    if all(map(_is_text, body.rows[n:])):
        body = _below(body, 0, n)
    _check_widths(body, n + 1)
    ids = unique_labels([row[0] for row in body.rows], body.lines)
    positions = find(columns, ids)
    if spare := sorted(set(range(len(ids))) - set(positions.tolist())):
        lost = [label for label, at in zip(columns, positions, strict=True) if at < 0]
        hint = f", and {few(lost)} no row" if lost else ""
        raise fail(
            body.lines[spare[0]],
            f"{few(ids[spare])} have a row but no column{hint}. Use the same labels for both.",
        )
    if len(ids) < n:
        lost = [label for label, at in zip(columns, positions, strict=True) if at < 0]
        raise fail(
            body.lines[-1],
            f"the columns {few(lost)} have no row, as the file ends after {len(ids):,} of {n:,}. "
            "Remove them if they do not belong to the matrix; otherwise it is truncated.",
        )
    cells = np.array([row[1 : n + 1] for row in body.rows], dtype=object)
    order, header = np.argsort(positions), grid.rows[0][-n:]
    if (order != np.arange(n)).any() and _in_same_order(header, body, cells, order):
        return _matrix(cells, body, ids if is_counter(header) else ids[positions], options)
    return _matrix(cells[:, order], body, ids, options)


def _in_same_order(header: list[str], body: Grid, cells: Array, order: Array) -> bool:
    """Whether 1, 2, 3… along one side only count, though they are the other side's labels too.

    The wrong reading scrambles the matrix, which shows in its diagonal or its symmetry.
    """
    side = [row[0] for row in body.rows]
    if not (is_counter(header) or counts_up(side)):
        return False
    codes, distinct = pd.factorize(cells.ravel())
    links = ~np.array([_is_zero(cell) for cell in distinct])[codes].reshape(cells.shape)
    as_written, by_label = (
        (not x.diagonal().any()) * (1 + np.array_equal(x, x.T)) for x in (links, links[:, order])
    )
    if links[:, order].diagonal().all():
        return False
    if not is_counter(header) or counts_up(header):
        if by_label < as_written == 2:
            warn(
                f"The {'columns' if is_counter(header) else 'rows'} of the matrix are numbered in "
                "order. The numbers were not taken for labels, since that would scramble it."
            )
        return bool(by_label < as_written == 2)
    if as_written == by_label > 0 and header[0].lower() != "v1":
        raise fail(
            body.lines[0],
            f"the columns {few(header, 3)} could be the units with those numbers, or follow the "
            f"rows {few(side, 3)}. Head each column with its id alone.",
        )
    return bool(as_written >= by_label)


def _partly_labelled(grid: Grid, options: Options) -> Labelled | None:
    """A matrix with labels on one side at most, its columns in the order of its rows."""
    grid = _header_alone(grid)
    for table, top, left in product((grid, _without_notes(grid)), (0, 1), (0, 1)):
        header, body = table.rows[0], _below(table, top)
        headed = not header[0] and len(header) > 3 and counts_up(header[1:])
        if not _holds_matrix(body.rows, left) or (headed and not top):
            continue
        n, ids = len(body.rows), None
        if left:
            if top and not is_counter(header[-n:]):
                continue
            ids = unique_labels([row[0] for row in body.rows], body.lines)
        elif top and not _is_default(header, options):
            _check_widths(table, n)
            ids = unique_labels(header[:n], [table.lines[0]] * n)
        return _matrix(
            np.array([row[left:] for row in body.rows], dtype=object), body, ids, options
        )
    return None


def _header_alone(grid: Grid) -> Grid:
    """R and pandas number the rows of a matrix whose labels are in its header alone."""
    header, *body = grid.rows
    n, side = len(body), [row[0] for row in body]
    labels = header[1:] if len(header) == n + 1 and header[0] in ("", "index") else header
    if len(labels) != n or len(set(labels)) < n or not _holds_matrix(body, 1):
        return grid
    if not counts_up(side) or (is_counter(labels) and (side[0], labels[0]) != ("0", "1")):
        return grid
    return replace(grid, rows=[labels, *(row[1:] for row in body)])


def _holds_matrix(rows: list[list[str]], left: int) -> bool:
    """Whether the cells from column `left` on are square, and have no labels along an edge."""
    n = len(rows)
    if n < 2 or any(len(row) != n + left for row in rows):
        return False
    if n <= 3:
        # Anything else this small is a short list of links.
        return all(_is_zero(row[i + left]) for i, row in enumerate(rows))
    edges = rows[0][left:], [row[left] for row in rows]
    return all(2 * sum(is_number(x) or _is_zero(x) for x in edge) > n for edge in edges)


def _is_default(header: list[str], options: Options) -> bool:
    """Whether the names only count the columns: as R or Stata does, or unlike the caller's ids."""
    if not is_counter(header) or is_number(header[0]):
        return False
    foreign = options.ids is not None and (find(header, as_ids(options.ids)) < 0).all()
    return bool(foreign) or header[0] in ("V1", "v1", "var1", "X1", "c1", "col1", "_1")


def _is_zero(cell: str) -> bool:
    return cell.lower() in _NOTHING or 0 in (number(cell), number(cell, ","))


def _matrix(cells: np.ndarray, body: Grid, ids: pd.Index | None, options: Options) -> Labelled:
    n = len(cells)
    for i, cell in enumerate(cells.diagonal()):
        if not _is_zero(cell):
            raise fail(body.lines[i], f"the diagonal must be zero, but holds {cell[:40]!r}.")
    np.fill_diagonal(cells, "")
    rows, columns = np.nonzero((cells != "") & (cells != "0"))
    data = numbers(
        cells[rows, columns], lambda at: body.lines[rows[at]], options.decimal, body.usual
    )
    pairs = rows[data > 0], columns[data > 0]
    weights = as_weights(
        data[data > 0], options.values, pairs, pd.RangeIndex(n) if ids is None else ids
    )
    if ids is not None and options.ids is not None:
        texts = list(map(str, ids))
        if counts_up(texts) and (find(texts, as_ids(options.ids)) < 0).all():
            ids = None  # the row numbers of pandas or R
    return relabel(sparse.csr_array((weights, pairs), shape=(n, n)), ids, options.ids)
