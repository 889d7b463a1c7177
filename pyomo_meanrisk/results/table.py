"""Tables of names and numbers, as text, as HTML for notebooks, and as CSV files.

Names come from the user's files, so each form makes them harmless: text spells out control
characters, HTML escapes markup, and CSV keeps a spreadsheet from running a name as a formula.
"""

import csv
import html
import io
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_meanrisk._common import printable
from pyomo_meanrisk._reading import PathLike
from pyomo_meanrisk.sheets.cells import as_text

from .files import write_text

#: Longer tables print their first and last rows only, to fit a screen. Exports have every row.
_MOST_ROWS = 40
#: The significant digits of a printed number: enough to show a gap, too few for a solver's noise.
_DIGITS = 8
#: Up to this magnitude, where a float stops being exact to the unit, numbers have no exponent.
_LARGEST_PLAIN_NUMBER = 1e15
#: From this gap on, a percentage with three digits would need an exponent.
_LARGEST_PRINTED_GAP = 9.99


def number(value: Any) -> str:
    """Return a cell of a table as text for people.

    >>> number(-111.84799999999), number(1234567.891), number(None), number(-0.0)
    ('-111.848', '1234567.9', '-', '0')
    """
    if value is None:
        return "-"
    if not isinstance(value, float):
        return printable(str(value)).replace("\n", "\\n")
    value = value + 0.0  # Turns −0.0 into 0.0.
    if 10**_DIGITS <= abs(value) < _LARGEST_PLAIN_NUMBER:
        return f"{value:.0f}"
    return f"{value:.{_DIGITS}g}"


def percent(gap: float) -> str:
    """Return a relative gap as text.

    >>> percent(0.01234), percent(25.0), percent(math.inf)
    ('1.23%', '>999%', '-')
    """
    if gap < _LARGEST_PRINTED_GAP:
        return f"{100 * gap:.3g}%"
    return ">999%" if math.isfinite(gap) else "-"


def paragraph(text: str) -> str:
    """Return lines of text as one paragraph of HTML."""
    lines = [html.escape(line) for line in printable(text).splitlines()]
    return f"<p>{'<br>'.join(lines)}</p>"


@dataclass(frozen=True, repr=False)
class Table:
    """A small table that prints as text, and as HTML in a notebook.

    Iterating gives each row as a dict, so ``pandas.DataFrame(table)`` works.

    Attributes
    ----------
    columns : sequence of str
        The column titles.
    rows : sequence of sequences
        The cells, row by row: names, numbers, or None.

    Examples
    --------
    >>> table = Table(("scenario", "cost"), [("low", 20.0), ("high", 340.0)])
    >>> table
    scenario  cost
    low         20
    high       340
    >>> list(table)[0]
    {'scenario': 'low', 'cost': 20.0}
    """

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.columns, row, strict=True)) for row in self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def to_csv(self, path: PathLike) -> None:
        """Write all rows as a CSV file. Text is quoted, and kept from being run as a formula.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically.
        """
        buffer = io.StringIO()
        writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for row in (self.columns, *self.rows):
            writer.writerow([as_text(cell) if isinstance(cell, str) else cell for cell in row])
        text = buffer.getvalue()
        if not text.isascii():
            # Without a byte order mark, Excel would read the file in the machine's own code page.
            text = "\ufeff" + text
        write_text(path, text)

    def __repr__(self) -> str:
        rows = [self._printed_titles(), *self._printed_rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        text_columns = self._text_columns()
        lines = []
        for row in rows:
            cells = [
                cell.ljust(width) if is_text else cell.rjust(width)
                for cell, width, is_text in zip(row, widths, text_columns, strict=True)
            ]
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        alignments = ["left" if is_text else "right" for is_text in self._text_columns()]
        head = _html_row(self._printed_titles(), alignments, tag="th")
        body = "".join(_html_row(row, alignments, tag="td") for row in self._printed_rows())
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _text_columns(self) -> list[bool]:
        """Return for each column whether it has text, and so is aligned on the left."""
        return [any(isinstance(row[k], str) for row in self.rows) for k in range(len(self.columns))]

    def _printed_titles(self) -> list[str]:
        return [number(title) for title in self.columns]

    def _printed_rows(self) -> list[list[str]]:
        """Return the cells as text. In a long table, one line stands for the middle rows."""
        rows = self.rows
        hidden = len(rows) - _MOST_ROWS
        if hidden > 1:
            half = _MOST_ROWS // 2
            ellipsis = [f"... {hidden} more"] + [""] * (len(self.columns) - 1)
            rows = [*rows[:half], ellipsis, *rows[-half:]]
        return [[number(cell) for cell in row] for row in rows]


def _html_row(cells: Sequence[str], alignments: Sequence[str], tag: str) -> str:
    """Return one row of an HTML table, whose cells are elements `tag`."""
    elements = [
        f'<{tag} style="text-align:{alignment}">{html.escape(cell)}</{tag}>'
        for cell, alignment in zip(cells, alignments, strict=True)
    ]
    return f"<tr>{''.join(elements)}</tr>"


class Report(ABC):
    """The outcome of an analysis, which prints as a table with a remark below.

    A subclass defines `table`, and may override `_shown` and `_remark`.
    """

    @abstractmethod
    def table(self) -> Table:
        """Return all figures as a table."""

    def to_csv(self, path: PathLike) -> None:
        """Write the `table` as a CSV file.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically.
        """
        self.table().to_csv(path)

    def _shown(self) -> Table:
        """Return the table that is printed, which may have fewer columns than the exported one."""
        return self.table()

    def _remark(self) -> str:
        """Return the text that is printed below the table."""
        return ""

    def __repr__(self) -> str:
        return printable(f"{self._shown()}\n\n{self._remark()}".rstrip())

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_() + paragraph(self._remark())
