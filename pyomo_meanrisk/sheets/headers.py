"""Find the header of a table of scenarios, below any title.

A row is *wide* if it has as many cells as most rows, which a title seldom has. The header is the
row with the word ``scenario`` or ``probability``, or else the last wide row above the numbers.
Where two rows could be the header, the file is refused.
"""

from collections import Counter

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.problem.deterministic.scenario_data import PROBABILITY, SCENARIO

from .numbers import is_number
from .sheet import Row, Sheet

#: The header is among this many first rows, which are more than any title has.
_ROWS_AROUND_HEADER = 200


def header_position(sheet: Sheet, rows: list[Row]) -> int:
    """Return which of a sheet's `rows` is the header."""
    rows = rows[:_ROWS_AROUND_HEADER]
    counts = Counter(len(row.cells) for row in reversed(rows))
    width = max(counts, key=counts.__getitem__)
    wide = [row for row in rows if len(row.cells) >= width]

    header = _row_with_keyword(rows, wide, width)
    if header is None:
        starts_with_number = len(wide) > 2 and _has_number(wide[0]) and not _has_number(wide[1])
        if starts_with_number:  # That is a title such as "Plan,2030".
            del wide[0]
        has_numbers = any(map(_has_number, wide))
        header = _above_numbers(sheet, rows, wide) if has_numbers else _above_text(sheet, wide)
    return rows.index(header)


def _row_with_keyword(rows: list[Row], wide: list[Row], width: int) -> Row | None:
    """Return the first row that has ``scenario`` or ``probability`` as the title of a column."""
    later_data = [row for row in wide if _has_number(row)][1:]
    for row, below in zip(rows, [*rows[1:], None], strict=True):
        is_lone_word = len(row.filled) == 1 < width
        is_above_header = below is not None and _has_keyword(below)
        if _has_keyword(row) and not (is_lone_word or is_above_header or row in later_data):
            return row
    return None


def _above_numbers(sheet: Sheet, rows: list[Row], wide: list[Row]) -> Row:
    """Return the header of a table that has numbers."""
    first_data = next(filter(_has_number, wide))
    above = wide[: wide.index(first_data)]
    if not above:
        if first_data is rows[0]:
            cause = "this row has numbers, but no header above it gives the titles of the columns."
            raise sheet.error(first_data, cause)
        return rows[rows.index(first_data) - 1]  # It is too narrow, which is reported later.
    if len(above) > 1:
        upper, lower = above[-2:]
        is_title = len(upper.filled) < len(lower.filled) or _is_prose(upper)
        if not is_title and not _is_set_off(upper, lower):
            raise _two_headers(sheet, upper, lower)
    return above[-1]


def _above_text(sheet: Sheet, wide: list[Row]) -> Row:
    """Return the header of a table that has only text, such as the names of files."""
    if len(wide) > 2:
        first, second = wide[:2]
        if _is_prose(first) and not _is_prose(second):
            return second
        if _is_set_off(first, second):
            raise _two_headers(sheet, first, second)
    return wide[0]


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.filled))


def _is_set_off(upper: Row, lower: Row) -> bool:
    """Return whether there is some other line between two rows."""
    return lower.number > upper.number + 1


def _is_prose(row: Row) -> bool:
    """Return whether a row has words with spaces between them, outside any index."""
    return " " in row.text.partition("[")[0].strip()


def _two_headers(sheet: Sheet, upper: Row, lower: Row) -> InputError:
    return sheet.error(
        upper,
        f"either this line or line {lower.number} may be the header. Delete the one that is a "
        "title or has units, or add a column 'scenario'.",
    )


def _has_keyword(row: Row) -> bool:
    return any(cell.casefold() in (SCENARIO, PROBABILITY) for cell in row.cells)
