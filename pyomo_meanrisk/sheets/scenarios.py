"""Read a table of scenarios from a CSV file: a header, and below it one row per scenario.

Lines above the header are a title. Empty rows and columns are skipped, and so are comments that
begin with ``#``. A first column without a title is the index that pandas writes.
"""

import re
from collections.abc import Iterator
from typing import Any

from pyomo.common.gc_manager import PauseGC

from pyomo_meanrisk._common import InputError, logger, some_of
from pyomo_meanrisk._reading import PathLike, read_bytes
from pyomo_meanrisk.problem.deterministic.scenario_data import (
    PROBABILITY,
    SCENARIO,
    ScenarioData,
    read_table,
)
from pyomo_meanrisk.problem.matrix.labels import repeated

from .cells import without_apostrophe
from .headers import header_position
from .numbers import Notation, is_number
from .sheet import Row, Sheet, decode

#: What programs write for a value that is missing, or that a formula has failed to give.
_MISSING = re.compile(r"nan|n/a|<na>|null|#n/a|#nv|#[a-z/0]+[!?]|#{3,}", re.IGNORECASE)
#: Digits that begin with 0, as in a postal code. They are text, which a Param still takes.
_CODE = re.compile(r"0[0-9]+")
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_TRUTH_VALUES = {"true": True, "false": False}
#: What people call a last row that sums the others up.
_SUMMARY_NAMES = ("sum", "total", "totals", "grand total", "average", "mean")


def read_scenario_file(path: PathLike) -> ScenarioData:
    """Return the scenarios in a file. Each one's data is its row, as a dict by title."""
    with PauseGC():  # A large file is millions of objects, of which none is garbage.
        return _read_scenarios(_sheet_of(path))


def _read_scenarios(sheet: Sheet) -> ScenarioData:
    rows = [row for row in sheet.rows if not _is_comment(row)]
    if not rows:
        raise InputError(f"{sheet.path} is empty. It needs a header, and a row for each scenario.")
    at = header_position(sheet, rows)
    header = rows[at]
    body = rows[at + 1 :]
    if not body:
        raise sheet.error(header, "there is no row of a scenario below this header.")
    _check_skipped_lines(sheet, header, body)
    return _TableReader(sheet, header, body).read()


def _check_skipped_lines(sheet: Sheet, header: Row, body: list[Row]) -> None:
    """Speak up where a line below the header that has been skipped may be a scenario."""
    if len(header.cells) == 1:
        for number in sheet.lone_empty_cells:
            if number > header.number:
                raise InputError(f"{sheet.path}, line {number}: the cell of this row is empty.")
        return
    for row in sheet.rows:
        if row.number > header.number and _is_comment(row) and len(row.cells) == len(body[0].cells):
            logger.warning("%s, line %d is skipped as a comment.", sheet.path, row.number)


def _sheet_of(path: PathLike) -> Sheet:
    """Read the file's rows."""
    text = decode(path, read_bytes(path))
    sheet = Sheet(path, text)
    if _is_one_column_with_decimal_commas(sheet):
        sheet = Sheet(path, text, separator=";")
    return sheet


def _is_one_column_with_decimal_commas(sheet: Sheet) -> bool:
    """Return whether the commas of a file are all within numbers, under a header of one cell."""
    if sheet.separator != "," or sheet.is_separator_given:
        return False
    header = None
    for position, row in enumerate(sheet.rows):
        if is_number(row.text.strip()):
            is_column = header is not None and len(header.cells) == 1
            return is_column and all(is_number(each.text.strip()) for each in sheet.rows[position:])
        header = row
    return False


def _is_comment(row: Row) -> bool:
    """Return whether a row begins with ``#`` and a space. A scenario may be called #1."""
    return row.cells[0].startswith("# ")


class _TableReader:
    """Reads the rows `body` below a `header`."""

    def __init__(self, sheet: Sheet, header: Row, body: list[Row]) -> None:
        self._sheet = sheet
        self._header = header
        self._body = body
        #: The position of each column, by its title.
        self._positions = {
            without_apostrophe(title): k for k, title in enumerate(header.cells) if title
        }
        self._name_title = self._title_meaning(SCENARIO)
        self._index_position = self._find_index()
        # Where commas do not separate the cells, 1.234 may well be more than a thousand.
        self._notation = Notation(self._value_cells, assumes_decimal_point=sheet.separator == ",")

    def read(self) -> ScenarioData:
        """Return the scenarios."""
        self._check_titles()
        labels = self._labels()
        columns: dict[Any, Any] = {
            title: labels if title == self._name_title else self._column(title, labels)
            for title in self._positions
        }
        if labels[-1].casefold() in _SUMMARY_NAMES:
            logger.warning("%s: the row %r is taken for a scenario.", self._sheet.path, labels[-1])

        def row(k: int) -> dict[str, Any]:
            cells = {title: column[k] for title, column in columns.items()}
            # The function finds these two in any letter case.
            meanings = {title.casefold(): title for title in columns}
            for meaning in (SCENARIO, PROBABILITY):
                if meaning in meanings:
                    cells[meaning] = cells.pop(meanings[meaning])
            return cells

        try:
            return read_table(columns, labels, row)
        except InputError as error:
            raise InputError(f"{self._sheet.path}: {error}") from None

    def _value_cells(self) -> Iterator[str]:
        """Yield the cells of all columns but that of the names."""
        for title in self._positions:
            if title != self._name_title:
                yield from self._cells_under(title)

    def _cells_under(self, title: str) -> list[str]:
        position = self._positions[title]
        return [row.cells[position] if position < len(row.cells) else "" for row in self._body]

    def _title_meaning(self, meaning: str) -> str | None:
        return next((title for title in self._positions if title.casefold() == meaning), None)

    def _find_index(self) -> int | None:
        """Return the position of a column without a title, to the left of all others."""
        first_titled = min(self._positions.values())
        filled = [k for k, cell in enumerate(self._body[0].cells[:first_titled]) if cell]
        return filled[-1] if filled else None

    def _check_titles(self) -> None:
        """Refuse a title that stands twice, and a cell that stands under none."""
        twice = repeated(self._header.filled)
        if twice:
            raise self._sheet.error(self._header, f"the title {some_of(twice)} stands twice.")
        known = {*self._positions.values(), self._index_position}
        has_gaps = len(known - {None}) < len(self._header.cells)
        for row in self._body:
            if not has_gaps and len(row.cells) <= len(self._header.cells):
                continue
            stray = [cell for k, cell in enumerate(row.cells) if cell and k not in known]
            if stray:
                cause = f"the cell {stray[0]!r} has no title in line {self._header.number}."
                if row.separator == ",":
                    cause += " If a comma is a decimal one, separate the cells by semicolons."
                raise self._sheet.error(row, cause)

    def _labels(self) -> list[str]:
        """Return the names of the scenarios: from their column, from the index, or numbers."""
        position = self._positions.get(self._name_title or "", self._index_position)
        if position is None:
            return [str(k) for k in range(len(self._body))]
        labels = []
        for row in self._body:
            if position >= len(row.cells) or not row.cells[position]:
                raise self._sheet.error(row, "this row has no name of a scenario.")
            labels.append(without_apostrophe(row.cells[position]))
        return labels

    def _column(self, title: str, labels: list[str]) -> list[Any]:
        """Return the values under a title."""
        cells = self._cells_under(title)
        if all(map(_INTEGER.fullmatch, cells)):
            return cells if any(map(_CODE.fullmatch, cells)) else list(map(int, cells))
        numbers = self._notation.read_plain_column(cells)
        if numbers is not None:
            return numbers

        has_numbers = any(map(is_number, cells))
        values = []
        for row, label, cell in zip(self._body, labels, cells, strict=True):
            # Among text, NA may be North America.
            if not cell or _MISSING.fullmatch(cell) or (has_numbers and cell == "NA"):
                content = f"no value ({cell})" if cell else "an empty cell"
                cause = f"scenario {label!r} has {content} in the column {title!r}."
                raise self._sheet.error(row, cause)
            values.append(self._value(row, title, cell))
        texts = [cell for cell in cells if not is_number(cell)] if has_numbers else []
        if texts:
            message = "%s: the column %r has numbers, and also text such as %r."
            logger.warning(message, self._sheet.path, title, texts[0])
        return values

    def _value(self, row: Row, title: str, cell: str) -> Any:
        """Return what a cell holds: an int, a float, True or False, or else its text."""
        if _INTEGER.fullmatch(cell):
            return cell if _CODE.fullmatch(cell) else int(cell)
        number = self._sheet.number(self._notation, row, cell, title)
        if number is not None:
            return number
        return _TRUTH_VALUES.get(cell.casefold(), cell)
