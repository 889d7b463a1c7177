"""Split a line of a CSV file into cells, and write a name as a cell.

Two things make this more than the `csv` module does. Pyomo's names have commas, as in ``x[1,2]``,
and mpi-sppy does not quote them. And a spreadsheet runs a cell that begins like a formula, so such
a name is written with an apostrophe in front.
"""

import csv
import re

from .numbers import is_number

#: A spreadsheet takes a cell that begins with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
#: Part of a name that a spreadsheet would split off and run. A signed index, as in x[0,-1], is not.
_INNER_FORMULA = re.compile(r'[,;\t][ "]*(?![-+]\d+(\.\d+)?(\]?$|,|\]\.))[=+\-@]')
#: The parts of a line in which a separator separates nothing.
_QUOTED_OR_INDEX = re.compile(r'"[^"]*"|\[[^]]*\]')


def as_text(name: str) -> str:
    """Return a name that a spreadsheet shows as text. Quotes would not keep it from being run."""
    return "'" + name if name.startswith(_FORMULA_STARTS) else name


def without_apostrophe(name: str) -> str:
    """Return a name as it was before `as_text`."""
    looks_escaped = name.startswith("'") and name[1:].startswith(_FORMULA_STARTS)
    # Pyomo quotes an odd name at both ends, so only an unpaired apostrophe is ours.
    if looks_escaped and name.count("'") % 2 == 1:
        return name[1:]
    return name


def as_unquoted_cell(name: str) -> str:
    """Return a name bare, as mpi-sppy writes it, unless a spreadsheet would then misread it."""
    text = as_text(name)
    if _INNER_FORMULA.search(text) or text.startswith('"') or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def separator_of(line: str) -> str | None:
    """Return the separator that a line uses, or None if it is one cell.

    It is the one that gives the most numbers. In a tie, a comma is likelier to be part of a cell.

    >>> separator_of("dry;1,5"), separator_of("dry,1,wind;sun")
    (';', ',')
    """
    outside_names = _QUOTED_OR_INDEX.sub("_", line).replace(",\t", ",").rstrip(";\t ")
    candidates = [separator for separator in ("\t", ";", ",") if separator in outside_names]

    def numbers_with(separator: str) -> int:
        return sum(is_number(cell.strip(' "')) for cell in line.split(separator))

    return max(candidates, key=numbers_with, default=None)


def split_cells(line: str, separator: str) -> list[str]:
    """Return the cells of a line. A separator within the brackets of an index does not count.

    >>> split_cells("x[1,2], 5", ",")
    ['x[1,2]', '5']
    """
    if '"' in line:
        pieces = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        pieces = line.split(separator)
    if "[" in line:
        pieces = _with_whole_indices(pieces, separator)
    return [piece.strip() for piece in pieces]


def _with_whole_indices(pieces: list[str], separator: str) -> list[str]:
    """Join the pieces into which the separator has cut a name such as ``x[1,2]``."""
    cells: list[str] = []
    start = 0
    while start < len(pieces):
        end = _end_of_name(pieces, start)
        cells.append(separator.join(pieces[start:end]))
        start = end
    return cells


def _end_of_name(pieces: list[str], start: int) -> int:
    """Return where the cell that begins at `start` ends. A bracket that never closes is text."""
    if pieces[start].lstrip().startswith("["):  # An interval, such as [0,1).
        return start + 1
    open_brackets = 0
    for k in range(start, len(pieces)):
        open_brackets += pieces[k].count("[") - pieces[k].count("]")
        if open_brackets <= 0:
            return k + 1
    return start + 1
