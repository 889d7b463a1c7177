"""Read the core file: the deterministic program, in the MPS format.

    ROWS      a type and a name: N is free, L is ≤, G is ≥ and E is =
    COLUMNS   a column, and one or two pairs of row and coefficient
    RHS       a vector's name, and one or two pairs of row and right-hand side
    RANGES    likewise, with the width that makes a row two-sided
    BOUNDS    a type, a vector's name, a column, and for most types a value

The objective is the first N row, unless OBJNAME names another. Columns between the markers INTORG
and INTEND are integer. The name of a vector may be left out.

We have a reader of our own because it must name the line of each fault, and drop no entry.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from pyomo_meanrisk._common import InputError

from . import text
from .text import Line

#: The row number that stands for the objective.
OBJECTIVE = -1
#: The row number of any further N row, which restricts nothing.
FREE = -2

_SECTIONS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
#: For each bound type that takes no value, the lower and upper bound that it sets. None sets none.
_BOUNDS_WITHOUT_VALUE = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (0.0, 1.0),
}
#: For each bound type that takes a value, whether that becomes the lower and the upper bound.
_SIDES_SET_BY_VALUE = {
    "LO": (True, False),
    "LI": (True, False),
    "UP": (False, True),
    "UI": (False, True),
    "FX": (True, True),
}
BOUND_TYPES = (*_SIDES_SET_BY_VALUE, *_BOUNDS_WITHOUT_VALUE)
TYPES_WITHOUT_VALUE = tuple(_BOUNDS_WITHOUT_VALUE)
#: The bound types that also make their column an integer.
INTEGER_TYPES = ("BV", "LI", "UI")


@dataclass
class Core:
    """The content of a core file, with rows and columns numbered in the file's order.

    It holds only the numbers that the file states. `number` supplies the defaults of MPS.
    """

    path: Path
    #: 1 if the objective is minimized, and −1 if it is maximized.
    sign: int = 1
    #: Each row's number by its name. N rows have the numbers `OBJECTIVE` and `FREE`.
    rows: dict[str, int] = field(default_factory=dict)
    #: "L", "G" or "E", by row number.
    row_types: list[str] = field(default_factory=list)
    #: Each column's number by its name.
    columns: dict[str, int] = field(default_factory=dict)
    #: The coefficients by (row, column), with those of the objective.
    entries: dict[tuple[int, int], float] = field(default_factory=dict)
    #: The right-hand sides and the ranges, by row.
    rhs: dict[int, float] = field(default_factory=dict)
    ranges: dict[int, float] = field(default_factory=dict)
    #: The bounds, by column.
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    #: The integer columns.
    integer: set[int] = field(default_factory=set)
    #: The columns between integer markers that have no bound. A bound in the stoch file lifts
    #: their upper bound of 1, as one in the core would.
    binary_by_default: set[int] = field(default_factory=set)
    #: The name of the vector in each of RHS, RANGES and BOUNDS.
    vectors: dict[str, str] = field(default_factory=dict)

    def number(self, kind: str, row: int, column: int, default: float | None = None) -> float:
        """Return one number of the `kind` "entries", "rhs", "ranges", "lower" or "upper".

        If the file does not state it, this is `default`, or else the default of MPS.
        """
        if default is None:
            default = math.inf if kind == "upper" else 0.0
        if kind == "entries":
            return self.entries.get((row, column), default)
        key = row if kind in ("rhs", "ranges") else column
        return getattr(self, kind).get(key, default)

    def describe(self, kind: str, row: int, column: int) -> str:
        """Return in words which number of the core the arguments of `number` mean."""
        row_name = next((name for name, number in self.rows.items() if number == row), "")
        column_name = list(self.columns)[column]
        return {
            "entries": f"the coefficient of {column_name!r} in {row_name!r}",
            "rhs": f"the right-hand side of {row_name!r}",
            "ranges": f"the range of {row_name!r}",
            "lower": f"the lower bound of {column_name!r}",
            "upper": f"the upper bound of {column_name!r}",
        }[kind]

    def row(self, line: Line, name: str) -> int:
        """Return the number of the row `name`, or refuse the `line` that names it."""
        if name not in self.rows:
            raise line.error(f"unknown row {name!r}: {self.path.name} does not list it under ROWS.")
        return self.rows[name]

    def column(self, line: Line, name: str) -> int:
        """Return the number of the column `name`, or refuse the `line` that names it."""
        if name not in self.columns:
            raise line.error(
                f"unknown column {name!r}: {self.path.name} does not list it under COLUMNS."
            )
        return self.columns[name]

    def check_can_have_range(self, line: Line, row: int) -> None:
        """Refuse the `line` if it gives a range to the objective, or to a row that is free."""
        if row == OBJECTIVE or math.isinf(self.rhs.get(row, 0)):
            raise line.error("a row without a finite right-hand side cannot have a range.")


def pairs(fields: list[str]) -> Iterator[tuple[str, str]]:
    """Return the pairs (row, value), given fields that alternate between the two."""
    return zip(fields[::2], fields[1::2], strict=True)


def bounds(line: Line, kind: str, value: str | None) -> tuple[float | None, float | None]:
    """Return the lower and upper bound that a line of type `kind` sets; None for one it leaves."""
    if kind in _BOUNDS_WITHOUT_VALUE:
        return _BOUNDS_WITHOUT_VALUE[kind]
    if value is None:
        raise line.error(f"the {kind} bound has no value.")
    number = line.limit(value)
    sets_lower, sets_upper = _SIDES_SET_BY_VALUE[kind]
    lower = number if sets_lower else None
    upper = number if sets_upper else None
    if lower == math.inf or upper == -math.inf:
        raise line.error(f"no value can meet the {kind} bound {value}.")
    return lower, upper


def right_hand_side(line: Line, core: Core, row: int, value: str) -> float:
    """Return a right-hand side, which may be infinite only on the side that frees its row."""
    number = line.limit(value)
    if math.isinf(number) and row >= 0 and row not in core.ranges:
        type_that_is_freed = "L" if number > 0 else "G"
        if core.row_types[row] == type_that_is_freed:
            return number
    return line.finite(value)


def read_core(path: Path) -> Core:
    """Read a core file."""
    return _CoreReader(path).read()


class _CoreReader:
    """Fills a `Core` line by line. Each section has a method that reads one of its data lines."""

    def __init__(self, path: Path) -> None:
        self._core = Core(path)
        self._objective_name: str | None = None
        #: Whether the last marker was INTORG, so that new columns are integer.
        self._is_between_markers = False

    def read(self) -> Core:
        """Read the whole file."""
        readers = {
            "OBJSENSE": self._read_sense,
            "OBJSENS": self._read_sense,
            "OBJNAME": self._read_objective_name,
            "ROWS": self._read_row,
            "COLUMNS": self._read_column,
            "RHS": self._read_rhs,
            "RANGES": self._read_range,
            "BOUNDS": self._read_bound,
        }
        core = self._core
        section = ""
        for line in text.read(core.path, _SECTIONS):
            if line.header:
                section = line.header
                # OBJSENSE and OBJNAME may have their data on the header line.
                if section.startswith("OBJ") and len(line.fields) > 1:
                    readers[section](line._replace(fields=line.fields[1:]))
            elif section in readers:
                readers[section](line)
            else:
                raise line.error(f"expected a section such as ROWS, got {line.fields[0]!r}.")

        if OBJECTIVE not in core.rows.values():
            raise InputError(
                f"{core.path}: there is no objective row {self._objective_name or 'of type N'}."
            )
        if not core.columns:
            raise InputError(f"{core.path}: there are no COLUMNS.")
        # A column between integer markers is binary unless it has a bound of its own.
        core.binary_by_default = core.integer - core.lower.keys() - core.upper.keys()
        for column in core.binary_by_default:
            core.upper[column] = 1.0
        return core

    def _read_sense(self, line: Line) -> None:
        word = text.keyword(" ".join(line.fields))
        if word not in text.SENSES:
            raise line.error(f"OBJSENSE must be MIN or MAX, got {word!r}.")
        self._core.sign = text.SENSES[word]

    def _read_objective_name(self, line: Line) -> None:
        line.expect("the name of the objective row", 1)
        if self._core.rows:
            raise line.error("OBJNAME must come before ROWS.")
        self._objective_name = line.fields[0]

    def _read_row(self, line: Line) -> None:
        """Read a line such as ``G demand``."""
        line.expect("a row type and a name without spaces", 2)
        core = self._core
        kind = line.fields[0].upper()
        name = line.fields[1]
        if kind not in ("N", "L", "G", "E"):
            raise line.error(f"unknown row type {kind!r}: it must be N, L, G or E.")
        if name in core.rows:
            raise line.error(f"the row {name!r} is listed twice.")
        if kind == "N":
            if self._objective_name is None:
                self._objective_name = name
            core.rows[name] = OBJECTIVE if name == self._objective_name else FREE
        else:
            core.rows[name] = len(core.row_types)
            core.row_types.append(kind)

    def _read_column(self, line: Line) -> None:
        """Read a line such as ``x cost 4 demand 1``, or a marker: ``m 'MARKER' 'INTORG'``."""
        line.expect("a column and one or two pairs of row and value", 3, 5)
        core = self._core
        fields = line.fields
        if text.keyword(fields[1]) == "MARKER" and fields[1] not in core.rows:
            marker = text.keyword(fields[2])
            if marker not in ("INTORG", "INTEND"):
                raise line.error(f"the marker {fields[2]} is not supported.")
            self._is_between_markers = marker == "INTORG"
            return
        column = core.columns.setdefault(fields[0], len(core.columns))
        if self._is_between_markers:
            core.integer.add(column)
        for row_name, value in pairs(fields[1:]):
            row = core.row(line, row_name)
            coefficient = line.finite(value)
            if row == FREE:
                continue
            stored = core.entries.setdefault((row, column), coefficient)
            if stored != coefficient:
                raise line.error(f"column {fields[0]!r} has a second value in row {row_name!r}.")

    def _read_rhs(self, line: Line) -> None:
        core = self._core
        for row, value in self._vector_entries(line, "RHS", core.rhs):
            core.rhs[row] = right_hand_side(line, core, row, value)

    def _read_range(self, line: Line) -> None:
        core = self._core
        for row, value in self._vector_entries(line, "RANGES", core.ranges):
            core.check_can_have_range(line, row)
            core.ranges[row] = line.limit(value)

    def _vector_entries(
        self, line: Line, section: str, stored: dict[int, float]
    ) -> Iterator[tuple[int, str]]:
        """Yield each row number and value of a line such as ``rhs demand 20``.

        A value that contradicts one that is already `stored` is refused.
        """
        line.expect("a vector name and one or two pairs of row and value", 2, 3, 4, 5)
        fields = line.fields
        has_vector_name = len(fields) % 2 == 1
        if has_vector_name:
            self._check_one_vector(line, section, fields[0])
            fields = fields[1:]
        for row_name, value in pairs(fields):
            row = self._core.row(line, row_name)
            if row in stored and stored[row] != line.limit(value):
                raise line.error(f"row {row_name!r} has a second value under {section}.")
            if row != FREE:
                yield row, value

    def _read_bound(self, line: Line) -> None:
        """Read a line such as ``UP bnd x 40``."""
        core = self._core
        kind = line.fields[0].upper()
        if kind not in BOUND_TYPES:
            raise line.error(f"the bound type {kind!r} is unknown or not supported.")
        line.expect("a bound type, a vector name, a column and a value", 2, 3, 4)
        fields = line.fields[1:]
        if self._begins_with_vector_name(kind, fields):
            self._check_one_vector(line, "BOUNDS", fields[0])
            fields = fields[1:]
        column = core.column(line, fields[0])
        value = fields[1] if len(fields) > 1 else None
        lower, upper = bounds(line, kind, value)
        if lower is not None:
            core.lower[column] = lower
        if upper is not None:
            core.upper[column] = upper
        if kind in INTEGER_TYPES:
            core.integer.add(column)

    def _begins_with_vector_name(self, kind: str, fields: list[str]) -> bool:
        """Return whether the `fields` after a bound's type begin with the name of a vector."""
        if len(fields) != 2:
            return len(fields) == 3
        # Two fields are a vector and a column, or a column and a value.
        columns = self._core.columns
        if fields[1] not in columns:
            return False
        return kind in _BOUNDS_WITHOUT_VALUE or fields[0] not in columns

    def _check_one_vector(self, line: Line, section: str, name: str) -> None:
        """Note the name of a section's vector. Refuse a second one, which would be dropped."""
        first = self._core.vectors.setdefault(section, name)
        if name.upper() != first.upper():
            raise line.error(
                f"{section} has a second vector, {name!r}, beside {first!r}. Keep one."
            )
