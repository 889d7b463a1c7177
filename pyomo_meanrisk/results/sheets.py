"""Names and values as people and spreadsheets write them."""

import csv
import re
from typing import NamedTuple

from .._common import InputError, finite_number
from .._reading import numbered_lines
from .files import PathLike

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_NUMBER = re.compile(r"[-+−]?\.?\d")
_NAME_TITLES = ("name", "variable", "var", "variable name", "first stage", "decision")


class _Header(NamedTuple):
    """Where a sheet says which columns hold the names and the values."""

    line: int
    separator: str
    name: int
    value: int
    width: int


def as_text(name: str) -> str:
    """Spreadsheets run a cell that begins like a formula, even in quotes."""
    return "'" + name if name.startswith(_FORMULA) else name


def read_sheet(path: PathLike, text: str) -> dict[str, float]:
    """Lines of a name and a value. With a header, they may be any two of more columns."""
    lines = [(n, line) for n, line in numbered_lines(text) if line.strip(',;\t "')[:1] not in "#"]
    stated = _SEPARATOR_LINE.fullmatch(lines[0][1]) if lines else None
    separator, lines = (stated[1], lines[1:]) if stated else (None, lines)
    header = next(filter(None, (_header(path, *line, separator) for line in lines)), None)
    decision: dict[str, float] = {}
    for number, line in lines:
        if header is not None and number <= header.line:
            continue
        name, value = _pair(line, separator) if header is None else _columns(line, header)
        is_prose = (not name or " " in name.partition("[")[0]) and not _NUMBER.match(value)
        if is_prose and header is None and not decision and number != lines[-1][0]:
            continue  # A title.
        if not name:
            raise InputError(f"{path}, line {number}: expected name,value but got {line[:80]!r}.")
        # Pyomo quotes an odd name at both ends; `as_text` adds a single apostrophe.
        if name.startswith(_FORMULA, 1) and name[0] == "'" and name.count("'") % 2:
            name = name[1:]
        if name in decision:
            raise InputError(f"{path}, line {number}: {name} is given twice.")
        decision[name] = finite_number(f"{path}, line {number}: the value of {name}", value)
    return decision


def _header(path: PathLike, number: int, line: str, separator: str | None) -> _Header | None:
    separator = separator or _separator(line)
    titles = [cell.lower() for cell in _cells(line, separator)]
    others = [k for k, title in enumerate(titles) if title and title != "value"]
    if "value" not in titles or not others or any(map(_NUMBER.match, titles)):
        return None
    names = [titles.index(title) for title in _NAME_TITLES if title in titles][:1] or others
    if len(names) > 1 or titles.count("value") > 1:
        raise InputError(f"{path}, line {number}: title one column name and one column value.")
    return _Header(number, separator, names[0], titles.index("value"), len(titles))


def _columns(line: str, header: _Header) -> tuple[str, str]:
    """The name and value of a line; no name if its cells do not match the header."""
    cells = _cells(line, header.separator)
    if header.width == 2 == header.value + 1:
        return _pair(line, header.separator)
    if len(cells) <= max(header.name, header.value) or any(cells[header.width :]):
        return "", ""
    return cells[header.name], cells[header.value]


def _pair(line: str, separator: str | None) -> tuple[str, str]:
    """A line's two cells; no name if it has another number of them."""
    line = line.strip().strip(",;\t " + (separator or ""))
    separator = separator or _separator(line)
    # mpi-sppy does not quote names such as x[1,2], so the value follows the last separator.
    quoted = line.startswith('"') or line.endswith('"')
    cells = _cells(line, separator) if quoted else line.rsplit(separator, 1)
    return (cells[0].strip(), cells[1].strip()) if len(cells) == 2 else ("", cells[-1])


def _cells(line: str, separator: str) -> list[str]:
    cells: list[str] = []
    for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True)):
        if cells and cells[-1].count("[") > cells[-1].count("]"):  # Inside an index.
            cells[-1] += separator + cell
        else:
            cells.append(cell)
    return [cell.strip() for cell in cells]


def _separator(line: str) -> str:
    return next((mark for mark in "\t;" if mark in line), ",")
