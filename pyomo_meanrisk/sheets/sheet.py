"""A CSV file as rows of cells, whatever its encoding and its separator."""

import csv
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk._reading import PathLike, numbered_lines

from .cells import separator_of, split_cells
from .numbers import AmbiguousNumber, Notation

#: A first line such as ``sep=;``, with which a file tells Excel its separator.
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
#: The lines that vote on the separator. They are more than any title has.
_VOTING_LINES = 200
#: The bytes with which a workbook begins: a zip archive such as .xlsx and .ods, or an .xls file.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: A quoted cell that is still open at the end of a text.
_OPEN_QUOTE = re.compile(r'(?:[^"]*"[^"]*")*(?:[^"]*[,;\t] *)?"[^"]*')


class Row(NamedTuple):
    """A line of the file that has a cell which is not empty."""

    #: The line's number, from 1.
    number: int
    text: str
    separator: str
    #: The cells without the spaces around them, up to the last one that is not empty.
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        """The cells that are not empty."""
        return [cell for cell in self.cells if cell]


class Sheet:
    """The rows of the file `path`, whose content is `text`.

    By default the separator is the one that the file states, or else that most of its lines have.
    """

    def __init__(self, path: PathLike, text: str, separator: str | None = None) -> None:
        self.path = path
        lines = list(self._whole_lines(text))
        stated = _SEPARATOR_LINE.fullmatch(lines[0][1]) if lines else None
        if stated is not None:
            separator = stated[1]
            del lines[0]
        self.is_separator_given = separator is not None
        self.separator = separator or _usual_separator(line for _, line in lines)
        rows = (self._row(number, line) for number, line in lines)
        self.rows = [row for row in rows if row.cells]
        #: The numbers of the lines that are one empty cell in quotes.
        self.lone_empty_cells = [number for number, line in lines if line == '""']

    def number(self, notation: Notation, row: Row, cell: str, what: str) -> float | None:
        """Return the number in a `cell` of `row`, or None for text. `what` names it in an error."""
        try:
            return notation.read(cell)
        except AmbiguousNumber as error:
            raise self.error(row, f"{what} {error}") from None

    def error(self, row: Row, cause: str) -> InputError:
        """Return an error that points at a row."""
        return InputError(f"{self.path}, line {row.number}: {cause}")

    def _whole_lines(self, text: str) -> Iterator[tuple[int, str]]:
        """Yield the lines with their numbers. A line break within quotes does not end a line."""
        lines = numbered_lines(text)
        for number, line in lines:
            if '"' not in line:
                yield number, line
                continue
            is_open = line.count('"') % 2 == 1 and bool(_OPEN_QUOTE.fullmatch(line))
            pieces = [line]
            while is_open:
                _, more = next(lines, (0, None))
                if more is None:
                    raise InputError(f"{self.path}, line {number}: a quote is never closed.")
                pieces.append(more)
                is_open = more.count('"') % 2 == 0
            yield number, "\n".join(pieces)

    def _row(self, number: int, line: str) -> Row:
        """Split a line. One without the file's separator, such as a title, may have its own."""
        separator = self.separator
        if separator == ",":
            line = line.rstrip(";\t")  # A spreadsheet that expects those has added empty cells.
        if separator not in line and not self.is_separator_given:
            separator = separator_of(line) or separator
        try:
            cells = split_cells(line, separator)
        except csv.Error as error:
            raise InputError(f"{self.path}, line {number}: {error}.") from None
        while cells and not cells[-1]:
            cells.pop()
        return Row(number, line, separator, cells)


def decode(path: PathLike, data: bytes) -> str:
    """Return the text of a file in UTF-8, UTF-16 or Windows-1252."""
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive. Save the sheet as CSV.")
    encoding = json.detect_encoding(data)
    # Text in Windows-1252 that has any letter beyond ASCII is almost never valid UTF-8.
    for candidate in (encoding, "cp1252") if encoding == "utf-8" else (encoding,):
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def _usual_separator(lines: Iterator[str]) -> str:
    """Return the separator that most lines have. In a tie the later line's wins over a title's."""
    votes = [vote for vote in map(separator_of, islice(lines, _VOTING_LINES)) if vote]
    counts = Counter(reversed(votes))
    return max(counts, key=counts.__getitem__, default=",")
