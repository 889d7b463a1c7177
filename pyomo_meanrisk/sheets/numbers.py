"""Read numbers as spreadsheets show them: 1234.5, 1234,5, 1,234.5, 1.234,5, 1 234,5 or 12,5 %.

Most cells can be read in only one way. One such as 1,234 can be read in two, and then the other
numbers of its file have to show which mark is the decimal one.
"""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property

#: What may separate thousands in any notation: spaces of three widths, and the Swiss apostrophes.
_NEUTRAL_GROUPING = " \u00a0\u202f'\u2019"
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
#: A number that needs no thought: it has no mark, or a point that cannot separate thousands.
_PLAIN = re.compile(r"[-+]?(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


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


class AmbiguousNumber(Exception):
    """A cell may be either of two numbers. The message is the rest of a sentence about the cell."""


class Notation:
    """Reads the numbers of one file, whose cells `all_cells` yields."""

    def __init__(self, all_cells: Callable[[], Iterable[str]]) -> None:
        self._all_cells = all_cells
        #: Whether 1.234 has a decimal point if no other number of the file says.
        self.assumes_decimal_point = True

    def read(self, cell: str) -> float | None:
        """Return the number in a cell, or None if it holds text.

        >>> notation = Notation(lambda: ["12,5 %", "1.234", "dry"])
        >>> [notation.read(cell) for cell in ["12,5 %", "1.234", "dry"]]
        [0.125, 1234.0, None]
        """
        if _PLAIN.fullmatch(cell) or _INFINITY.fullmatch(cell):
            return float(cell)
        readings = _readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        marks = self._decimal_marks
        if not marks and "." in cell and self.assumes_decimal_point:
            return readings["."]
        if len(marks) == 1:
            return readings[next(iter(marks))]
        small, large = sorted(readings.values())[:: -1 if readings["."] < 0 else 1]
        raise AmbiguousNumber(
            f"is {cell}, which may be {large:g} or {small:g}, and the file's other numbers do not "
            "show which. Write it without a mark for thousands, or with a fourth decimal."
        )

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of those numbers of the file that can be read in only one way."""
        marks: set[str] = set()
        for cell in set(self._all_cells()):
            readings = _readings(cell)
            if len(readings) == 1:
                marks.update(readings)
        return marks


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
