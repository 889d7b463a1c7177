"""Read a first-stage decision from a CSV file, as people, spreadsheets and pandas write one.

These layouts are tried in turn:

1. A header that titles one column "value" and another with the names, among any further columns.
2. A row of names over one row of values.
3. Values without names, in one row or one column. They are matched to the variables by position.
4. Lines of a name and a value. A column of row numbers or of mpi-sppy's tree nodes may come first.

Empty rows and columns, comments that begin with ``#``, and lines of prose above the table are
skipped. Where a cell could be a title or a variable's name, the problem's own first-stage names
decide.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from pyomo_meanrisk._common import InputError, finite_number, logger, some_of
from pyomo_meanrisk._reading import PathLike

from . import numbers
from .cells import without_apostrophe
from .sheet import Row, Sheet

#: A function that returns the names of the first-stage variables in order, or no names if they are
#: unknown. It is called only when needed, since it may have to build a scenario.
Variables = Callable[[], Sequence[str]]

#: The node in a line of mpi-sppy's xhat file, or the row number that pandas writes.
_LEADING_CELL = re.compile(r"ROOT(_\w+)?|\d+")
#: The start of a cell that is meant as a number, whether or not the rest of it can be read.
_NUMBER_START = re.compile(r"[-+−]?\.?\d")
#: The titles that mark the column of names, in order of preference.
_NAME_TITLES = ("name", "variable", "var", "variable name", "first stage", "decision")
#: An error quotes this many characters of a line, which keeps the message short.
_QUOTED_CHARACTERS = 80


class _Header(NamedTuple):
    """A line that says which columns hold the names and the values."""

    line_number: int
    name_column: int
    value_column: int
    #: The number of columns.
    width: int

    def name_and_value(self, row: Row) -> tuple[str, str]:
        """Return the name and the value in a later row, or no name if its cells do not fit."""
        if self.width == 2 and self.value_column == 1:
            return _name_and_value(row)
        if not max(self.name_column, self.value_column) < len(row.cells) <= self.width:
            return "", ""
        return row.cells[self.name_column], row.cells[self.value_column]


def by_position(path: PathLike, values: Sequence[float], variables: Variables) -> dict[str, float]:
    """Give the values of a file without names to the first-stage variables, in order."""
    names = variables()
    if not names:
        raise InputError(f"{path} has values but no names, so it can only be read with a problem.")
    if len(values) != len(names):
        raise InputError(
            f"{path} has {len(values)} values without names, but the first stage has "
            f"{len(names)} variables: {some_of(names)}. Give one value for each, or name them."
        )
    return {
        name: finite_number(f"{path}: the value of {name}", value)
        for name, value in zip(names, values, strict=True)
    }


def read_decision_sheet(sheet: Sheet, variables: Variables = tuple) -> dict[str, float]:
    """Return the values in a sheet, by variable name."""
    rows = [row for row in sheet.rows if not row.filled[0].startswith("#")]
    return _DecisionReader(sheet, variables).read(rows)


class _DecisionReader:
    """Finds the layout of one sheet."""

    def __init__(self, sheet: Sheet, variables: Variables) -> None:
        self._sheet = sheet
        self._variables = variables

    def read(self, rows: list[Row]) -> dict[str, float]:
        """Return the decision in the sheet's `rows`."""
        if not rows:
            return {}
        header = self._find_header(rows)
        if header is not None:
            below = (row for row in rows if row.number > header.line_number)
            return self._read_pairs(below, header.name_and_value)

        rows = self._without_prose(rows)
        decision = self._read_single_row(rows)
        if decision is not None:
            return decision

        values = self._read_bare_values(rows)
        if values is not None:
            path = self._sheet.path
            decision = by_position(path, values, self._variables)
            logger.warning("%s has no names, and is read in the order %s.", path, some_of(decision))
            return decision

        rows = self._without_leading_column(rows)
        if self._begins_with_titles(rows):
            rows = rows[1:]
        return self._read_pairs(rows, _name_and_value)

    def _find_header(self, rows: list[Row]) -> _Header | None:
        """Return the first row that has the title "value" and another title, if there is one."""
        for row in rows:
            titles = [cell.lower() for cell in row.cells]
            other_columns = [k for k, title in enumerate(titles) if title and title != "value"]
            if "value" not in titles or not other_columns or any(map(_NUMBER_START.match, titles)):
                continue
            name_columns = [titles.index(title) for title in _NAME_TITLES if title in titles]
            is_ambiguous = not name_columns and len(other_columns) > 1
            if is_ambiguous or titles.count("value") > 1:
                raise self._sheet.error(row, "title one column name and one column value.")
            return _Header(
                line_number=row.number,
                name_column=name_columns[0] if name_columns else other_columns[0],
                value_column=titles.index("value"),
                width=len(titles),
            )
        return None

    def _read_pairs(
        self, rows: Iterable[Row], split: Callable[[Row], tuple[str, str]]
    ) -> dict[str, float]:
        """Read one variable from each row. `split` returns a row's name and value."""
        cells: dict[str, tuple[Row, str]] = {}
        for row in rows:
            name, value = split(row)
            if not name:
                quoted = row.text[:_QUOTED_CHARACTERS]
                raise self._sheet.error(row, f"expected name,value but got {quoted!r}.")
            name = without_apostrophe(name)
            if name in cells:
                raise self._sheet.error(row, f"{name} is given twice.")
            cells[name] = (row, value)
        return self._values(cells)

    def _without_prose(self, rows: list[Row]) -> list[Row]:
        """Drop the lines of prose above a table. The last row always stays."""
        for k, row in enumerate(rows[:-1]):
            name, value = _name_and_value(row)
            name_before_index = name.partition("[")[0]
            is_foreign = row.separator != self._sheet.separator
            has_words = not name or " " in name_before_index
            is_prose = has_words and (is_foreign or not _NUMBER_START.match(value))
            is_over_a_value = not name and rows[k + 1].cells[0] and _is_one_number(rows[k + 1])
            if not is_prose or is_over_a_value or value in self._variables():
                return rows[k:]
        return rows[-1:]

    def _read_single_row(self, rows: list[Row]) -> dict[str, float] | None:
        """Read a table that has a column for each variable, or return None if this is not one."""
        titles = [without_apostrophe(cell) for cell in rows[0].cells]
        names = [title for title in titles if title]
        if len(rows) < 2 or any(map(_is_number, names)):
            return None
        row = rows[1]
        has_only_numbers = all(map(_is_number, row.filled))
        if names[-1] not in self._variables() and not (len(names) > 1 and has_only_numbers):
            return None
        if row.filled[0] in self._variables() and not has_only_numbers:
            return None

        if len(rows) > 2:
            raise self._sheet.error(rows[2], "a second row of values. Keep one decision.")
        if len(row.cells) > len(titles) or len(set(names)) < len(names):
            raise self._sheet.error(row, "expected one value under each distinct name.")
        # The column without a title is the index that pandas writes.
        pairs = zip_longest(titles, row.cells, fillvalue="")
        return self._values({name: (row, cell) for name, cell in pairs if name})

    def _read_bare_values(self, rows: list[Row]) -> list[float] | None:
        """Read one row or one column of numbers without names, or return None if there is more."""
        is_one_row = len(rows) == 1
        if not is_one_row:
            if len(rows[0].filled) > 1 or not all(map(_is_one_number, rows[1:])):
                return None
            if not _is_one_number(rows[0]):  # The column has a title.
                return self._all_values(rows[1:])
        cells = [cell for row in rows for cell in row.filled]
        if not all(map(_is_number, cells)):
            return None

        may_be_a_pair = is_one_row and len(cells) == 2
        if may_be_a_pair and (not self._variables() or cells[0] in self._variables()):
            return None  # A name may be a number.
        values = self._all_values(rows)
        # pandas titles a lone row or column 0, and would write a value among floats as 0.0.
        is_among_floats = len(cells) > 1 and all("." in cell for cell in cells[1:])
        if cells[0] == "0" and (is_among_floats or len(cells) == len(self._variables()) + 1):
            return values[1:]
        return values

    def _without_leading_column(self, rows: list[Row]) -> list[Row]:
        """Drop a column of tree nodes or row numbers before the names, with any header above it.

        If some row has no such cell before a name and a value, all rows stay as they are.
        """
        has_header = len(rows) > 1 and not _LEADING_CELL.fullmatch(rows[0].filled[0])
        if has_header and len(rows[0].cells) < 3:
            return rows
        shortened = []
        for row in rows[1:] if has_header else rows:
            node, *others = row.filled
            if not _LEADING_CELL.fullmatch(node) or len(others) < 2:
                return rows
            rest = row._replace(cells=others)
            name, _ = _name_and_value(rest)
            if not name or _is_number(name):
                return rows
            if node.startswith("ROOT_"):
                cause = f"the node {node} belongs to a multistage problem."
                raise self._sheet.error(row, f"{cause} Keep only the lines of ROOT.")
            shortened.append(rest)
        return shortened

    def _begins_with_titles(self, rows: list[Row]) -> bool:
        """Return whether the first row holds titles, and not a name and a value."""
        if len(rows) < 2:
            return False
        name, value = _name_and_value(rows[0])
        if not name:
            return len(rows[0].filled) == 1 and value not in self._variables()
        # pandas titles a column 0 if it has no title of its own.
        may_be_pandas_title = value == "0"
        if not may_be_pandas_title and (_NUMBER_START.match(value) or _is_number(value)):
            return False
        if without_apostrophe(name) in self._variables():
            return False
        if not may_be_pandas_title or name.lower() in (*_NAME_TITLES, "index"):
            return True
        # Otherwise it could be a mistyped name, unless every variable has a row below it.
        return len(rows) - 1 == len(self._variables())

    def _all_values(self, rows: list[Row]) -> list[float]:
        """Return the values in all cells, which have no names."""
        cells = [(row, cell) for row in rows for cell in row.filled]
        numbered = {f"variable {k}": cell for k, cell in enumerate(cells, 1)}
        return list(self._values(numbered).values())

    def _values(self, cells: dict[str, tuple[Row, str]]) -> dict[str, float]:
        """Return each variable's value, given its row and cell. It must be a finite number."""
        notation = numbers.Notation(lambda: (cell for _, cell in cells.values()))
        values = {}
        for name, (row, cell) in cells.items():
            what = f"the value of {name}"
            number = self._sheet.number(notation, row, cell, what)
            where = f"{self._sheet.path}, line {row.number}"
            values[name] = finite_number(f"{where}: {what}", cell if number is None else number)
        return values


def _name_and_value(row: Row) -> tuple[str, str]:
    """Return the two cells of a row. If it has not just two, return no name and its last cell."""
    *before, value = row.filled
    if len(before) > 1 and '"' in row.text:
        return "", value
    # mpi-sppy does not quote names, so one such as x(1,2) may have been cut at its commas.
    return row.separator.join(before), value


def _is_number(cell: str) -> bool:
    """Return whether a cell is meant as a value. NaN is, and is refused as one."""
    return numbers.is_number(cell) or cell.lower() == "nan"


def _is_one_number(row: Row) -> bool:
    return len(row.filled) == 1 and _is_number(row.filled[0])
