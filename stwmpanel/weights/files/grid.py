"""A text file, a worksheet or a Stata file as rows of text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from stwmpanel.errors import StwmError, few, require
from stwmpanel.weights.files.cells import FORMULA, fail, is_number

#: A worksheet that reaches further is refused: a 10,000 × 10,000 matrix.
MAX_CELLS = 10**8
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')


@dataclass(frozen=True)
class Grid:
    """Rows of stripped cells, the line of each, and the decimal mark usual in such a file."""

    rows: list[list[str]]
    lines: list[int]
    usual: str = "."


def split_words(line: str) -> list[str]:
    """The words of a line. Double quotes keep one with spaces together."""
    if '"' not in line:
        return line.split()
    return [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(line)]


def _delimiter(lines: list[str]) -> str | None:
    """The character that splits most lines; None for runs of spaces."""
    filled = [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"', "x", line) for line in filled[:: max(1, len(filled) // 50)]]
    for delimiter in "\t;|,":
        split = [line for line in sample if delimiter in line]
        if 2 * len(split) <= len(sample):
            continue
        words = split[-1].split()
        decimals = (
            len(words) > 1 and ", " not in split[-1] and all(map(is_number, words[2:] or words[1:]))
        )
        if delimiter == "," and decimals and len({len(x.split()) for x in sample[-3:]}) == 1:
            return None
        return delimiter
    return None


def _unguarded(cell: str) -> str:
    """A cell without the apostrophe that kept a spreadsheet from running it."""
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell


def text_grid(text: str) -> Grid:
    lines = ["" if line.startswith("```") else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        lines[0] = ""
    delimiter = declared[1] if declared else _delimiter(lines)
    rows, where = [], []
    if delimiter is None:
        rows, where = [split_words(line) for line in lines], list(range(1, len(lines) + 1))
    else:
        try:
            reader = csv.reader(
                (f"{x}\n" for x in lines), delimiter=delimiter, skipinitialspace=True
            )
        except (TypeError, ValueError) as error:
            raise fail(1, f"{delimiter!r} cannot separate cells. Remove this line.") from error
        try:
            for row in reader:
                rows.append([_unguarded(cell.strip()) for cell in row])
                where.append(min(reader.line_num, len(lines)))
        except csv.Error as error:
            raise fail(reader.line_num, f"{error}. Look for a quote that is not closed.") from error
    kept = [i for i, row in enumerate(rows) if len(row) > 1 or any(row)]
    return Grid([rows[i] for i in kept], [where[i] for i in kept], "," if delimiter == ";" else ".")


@contextmanager
def _foreign(kind: str) -> Iterator[None]:
    """Another library's parser fails on a damaged file in more ways than can be listed."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    except StwmError:
        raise
    except Exception as error:
        raise StwmError(
            f"it is damaged, or is not {kind} ({type(error).__name__}: {str(error)[:80]}). "
            "Save it again."
        ) from error


def _text(value: Any) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return str(value).strip()


def _sheet(book: Any, sheet: str | int | None) -> Any:
    sheets = {page.title: page for page in book.worksheets}
    for page in sheets.values():
        page.reset_dimensions()
    if sheet is None:
        used = [
            name for name, page in sheets.items() if page.sheet_state == "visible" and _in_use(page)
        ]
        if len(used) > 1:
            raise StwmError(f"it has several sheets in use: {few(used)}. Choose with sheet=.")
        return sheets[used[0]] if used else book.worksheets[0]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return book.worksheets[sheet]
    if sheet not in sheets:
        raise StwmError(f"it has no sheet {sheet!r}. Choose from {few(sheets, 10)}.")
    return sheets[sheet]


def _in_use(page: Any) -> bool:
    """Whether a sheet holds a table, and not just notes."""
    rows = islice(page.iter_rows(values_only=True), 200)
    return sum(sum(value is not None for value in row) > 1 for row in rows) > 1


def sheet_grid(raw: bytes, sheet: str | int | None) -> Grid:
    openpyxl = require("openpyxl", "excel")
    rows: list[list[str]] = []
    formulas, width = [], 0
    with _foreign("an xlsx workbook"):
        page = _sheet(openpyxl.load_workbook(io.BytesIO(raw), read_only=True), sheet)
        for row in page.iter_rows():
            formulas += [(len(rows), j) for j, cell in enumerate(row) if cell.data_type == "f"]
            rows.append([_text(cell.value) for cell in row])
            width = max(width, len(row))
            if width * len(rows) > MAX_CELLS:
                raise StwmError(f"it spans more than {MAX_CELLS:,} cells. Save a list of links.")
        if formulas:
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            results = list(_sheet(book, page.title).iter_rows())
        for i, j in formulas:
            if results[i][j].value is None and results[i][j].data_type == "n":
                raise fail(
                    i + 1, f"{rows[i][j]!r} was never calculated. Open and save the workbook."
                )
            rows[i][j] = _text(results[i][j].value)
    return Grid([row + [""] * (width - len(row)) for row in rows], list(range(1, len(rows) + 1)))


def stata_grid(raw: bytes) -> Grid:
    """The variable names are line 0, so that a line is the number of an observation."""
    with _foreign("a Stata file"), pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame, described = reader.read(), reader.variable_labels()
        columns = [[_text(x) for x in _decimals(frame[name])] for name in frame.columns]
    header = [str(name) for name in frame.columns]
    # A name cannot hold a space or start with a digit, so the unit may be in the variable's label.
    labels = [described.get(name, "").strip() for name in header[1:]]
    if labels and sorted(labels) == sorted(columns[0]):
        header[1:] = labels
    return Grid([header, *map(list, zip(*columns, strict=True))], list(range(len(frame) + 1)))


def _decimals(column: pd.Series) -> list[Any]:
    """Stata's single-precision 0.1 is meant as 0.1."""
    if column.dtype == "float32":
        return [float(str(value)) for value in column.to_numpy()]
    return list(column.tolist())
