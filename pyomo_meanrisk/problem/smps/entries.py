"""Find which numbers of the core a data line of the stoch file changes, and to what.

A stoch file has no section for each kind of number, as the core has. The line itself shows it::

    x      demand  1.5      a coefficient, since x is a column
    RHS    demand  20       a right-hand side
    RANGES demand  5        a range
    UP     BND     x  40    a bound, since UP is a bound type

Any of those words may also be the name of a column. It is taken for that if a row follows.
"""

from collections.abc import Iterator

from .core import BOUND_TYPES, FREE, TYPES_WITHOUT_VALUE, Core, bounds, pairs, right_hand_side
from .factors import Address
from .periods import Periods
from .text import Line


class EntryReader:
    """Reads the data lines of a stoch file against the names in the core and in the time file.

    An argument `fields` holds the fields of a line that state the change, which in an INDEP section
    are not all of them.
    """

    def __init__(self, core: Core, periods: Periods) -> None:
        self._core = core
        self._periods = periods

    def with_vector_name(self, line: Line) -> Line:
        """Return the line, with a vector's name put in if it is a bound that leaves that out."""
        kind, *rest = line.fields
        columns = self._core.columns
        if kind.upper() not in BOUND_TYPES or not rest or rest[0] not in columns:
            return line
        is_coefficient = kind in columns and rest[0] in self._core.rows
        has_vector_name = len(rest) > 1 and rest[1] in columns
        if is_coefficient or has_vector_name:
            return line
        return line._replace(fields=[kind, "BND", *rest])

    def opens_outcome(self, line: Line, code: str) -> bool:
        """Return whether a line begins with `code`, SC or BL, and that is not a column's name."""
        fields = line.fields
        if fields[0].upper() != code:
            return False
        core = self._core
        is_coefficient = fields[0] in core.columns and len(fields) > 1 and fields[1] in core.rows
        return not is_coefficient

    def is_bound(self, fields: list[str]) -> bool:
        """Return whether the fields state a bound."""
        if len(fields) < 3 or fields[0].upper() not in BOUND_TYPES:
            return False
        return fields[0] not in self._core.columns or fields[1] not in self._core.rows

    def is_bound_without_value(self, fields: list[str]) -> bool:
        """Return whether the fields state a bound of a type that takes no value, such as FR."""
        return self.is_bound(fields) and fields[0].upper() in TYPES_WITHOUT_VALUE

    def values(self, line: Line, fields: list[str]) -> Iterator[tuple[Address, float]]:
        """Return the address and the stated value of each number that the fields change."""
        if self.is_bound(fields):
            return self._bound_values(line, fields)
        return self._row_values(line, fields)

    def period_in(self, line: Line, fields: list[str]) -> int | None:
        """Return the stage that the only one of the `fields` names, or None if there is none."""
        if not fields:
            return None
        [name] = fields
        if name not in self._periods:
            *earlier, last = self._periods.names
            raise line.error(
                f"unknown period {name!r}: the time file has the stages {', '.join(earlier)} "
                f"and {last}."
            )
        return self._periods.stage_named(name)

    def _bound_values(self, line: Line, fields: list[str]) -> Iterator[tuple[Address, float]]:
        """Yield the bounds that a type, a vector, a column, a value and a period state."""
        column = self._core.column(line, fields[2])
        value = fields[3] if len(fields) > 3 else None
        lower, upper = bounds(line, fields[0].upper(), value)
        if len(fields) > 5:
            raise line.error("expected a bound type, a vector name, a column and a value.")
        self.period_in(line, fields[4:])  # Refuses an unknown period.
        if lower is not None:
            yield ("lower", 0, column), lower
        if upper is not None:
            yield ("upper", 0, column), upper

    def _row_values(self, line: Line, fields: list[str]) -> Iterator[tuple[Address, float]]:
        """Yield the numbers that a column or a vector, and pairs of row and value, state."""
        core = self._core
        ends_with_period = len(fields) in (4, 6) and fields[-1] in self._periods
        if ends_with_period:
            fields = fields[:-1]
        if len(fields) not in (3, 5):
            raise line.error(
                f"expected a column and one or two pairs of row and value: {' '.join(fields)!r}."
            )
        name = fields[0]
        for row_name, value in pairs(fields[1:]):
            row = core.row(line, row_name)
            if row == FREE:
                continue
            if name in core.columns:
                yield ("entries", row, core.columns[name]), line.finite(value)
            elif self._section_of_vector(line, name) == "RHS":
                yield ("rhs", row, 0), right_hand_side(line, core, row, value)
            else:
                core.check_can_have_range(line, row)
                yield ("ranges", row, 0), line.finite(value)

    def _section_of_vector(self, line: Line, name: str) -> str:
        """Return whether a name that is no column means "RHS" or "RANGES".

        Files often spell the right-hand side differently here than in the core. Not every name can
        be accepted, though: a mistyped column would then silently change a right-hand side.
        """
        word = name.upper()
        for section in ("RHS", "RANGES"):
            if word == self._core.vectors.get(section, "").upper():
                return section
        if word.startswith(("RANGE", "RNG")):
            return "RANGES"
        if "RHS" in word or word.startswith("RIGHT") or word == "B":
            return "RHS"
        known = self._core.vectors.get("RHS", "RHS")
        raise line.error(
            f"unknown column {name!r}: it is neither in {self._core.path.name} nor the name of the "
            f"right-hand side, {known!r}."
        )
