"""Read numbers as spreadsheets show them: 1234.5, 1234,5, 1,234.5, 1.234,5, 1 234,5 or 12,5 %.

Most cells can be read in only one way. One such as 1,234 can be read in two, and then the other
values of its table have to show which mark is the decimal one.
"""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property

#: What may separate thousands in any notation: spaces of three widths, and the Swiss apostrophes.
_NEUTRAL_GROUPING = " \u00a0\u202f'\u2019"
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


def _pattern(decimal_mark: str, other_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number, with the parts that `_read` takes from it."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{other_mark}{_NEUTRAL_GROUPING}][0-9]{{3}})+"
    return re.compile(
        rf"(?P<sign>[-+\u2212]?)(?=[{decimal_mark}]?[0-9])"
        rf"(?P<whole>{grouped}|[0-9]*)(?:[{decimal_mark}](?P<fraction>[0-9]*))?"
        r"(?P<exponent>[eE][-+]?[0-9]{1,4})?\s*(?P<percent>%?)"
    )


#: The pattern of a number, by its decimal mark.
_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
#: Finds a line that is more than digits with a sign, an exponent and this decimal mark.
_NOT_PLAIN = {
    mark: re.compile(rf"^(?![-+]?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][-+]?[0-9]+)?$)", re.MULTILINE)
    for mark in _PATTERNS
}
#: Finds a line whose one mark may be a decimal one, or may separate thousands.
_AMBIGUOUS = re.compile(r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}(?![0-9])", re.MULTILINE)


class AmbiguousNumber(Exception):
    """A cell may be either of two numbers. The message is the rest of a sentence about the cell."""


class Notation:
    """Reads the numbers of one table. `all_cells` yields its values, without names and titles.

    `assumes_decimal_point` says whether 1.234 has one if no other value shows that.
    """

    def __init__(
        self, all_cells: Callable[[], Iterable[str]], assumes_decimal_point: bool = True
    ) -> None:
        self._all_cells = all_cells
        self._assumes_decimal_point = assumes_decimal_point

    def read(self, cell: str) -> float | None:
        """Return the number in a cell, or None if it holds text.

        >>> notation = Notation(lambda: ["12,5 %", "1.234", "dry"])
        >>> [notation.read(cell) for cell in ["12,5 %", "1.234", "dry"]]
        [0.125, 1234.0, None]
        """
        if _INFINITY.fullmatch(cell):
            return float(cell)
        readings = _readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        mark = self._decimal_mark("." if "." in cell else ",")
        if mark is not None:
            return readings[mark]
        small, large = sorted(readings.values(), key=abs)
        raise AmbiguousNumber(
            f"is {cell}, which may be {large:g} or {small:g}, and the table's other values do not "
            "show which. Write it without a mark for thousands, or with a fourth decimal."
        )

    def read_plain_column(self, cells: list[str]) -> list[float] | None:
        """Return the numbers in many cells at once, or None if some cell needs `read`."""
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if text.count("\n") >= len(cells) or _NOT_PLAIN[mark].search(text):
            return None
        if _AMBIGUOUS.search(text) and self._decimal_mark(mark) != mark:
            return None
        return list(map(float, text.replace(",", ".").split("\n")))

    def _decimal_mark(self, mark_in_cell: str) -> str | None:
        """Return the decimal mark with which to read an ambiguous cell, if one is known."""
        if len(self._shown_marks) == 1:
            return self._shown_marks[0]
        if not self._shown_marks and mark_in_cell == "." and self._assumes_decimal_point:
            return "."
        return None

    @cached_property
    def _shown_marks(self) -> list[str]:
        """The decimal marks of those values that can be read in only one way."""

        def is_shown(mark: str, other: str) -> bool:
            # A cell shows a decimal mark by having it, or by having the other one twice.
            cells = (cell for cell in self._all_cells() if mark in cell or cell.count(other) > 1)
            return any(list(_readings(cell)) == [mark] for cell in cells)

        return [mark for mark, other in [(".", ","), (",", ".")] if is_shown(mark, other)]


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number in either notation."""
    return bool(_INFINITY.fullmatch(cell) or _readings(cell))


def _readings(cell: str) -> dict[str, float]:
    """Return the value of a cell under each decimal mark with which it is a number."""
    matches = {mark: pattern.fullmatch(cell) for mark, pattern in _PATTERNS.items()}
    return {mark: _read(match) for mark, match in matches.items() if match is not None}


def _read(match: re.Match[str]) -> float:
    """Return the float nearest to a number that one of the `_PATTERNS` has matched."""
    sign = "" if match["sign"] in ("", "+") else "-"
    whole = re.sub(r"\D", "", match["whole"])
    number = Decimal(f"{sign}0{whole}.{match['fraction'] or 0}{match['exponent'] or ''}")
    return float(number.scaleb(-2) if match["percent"] else number)
