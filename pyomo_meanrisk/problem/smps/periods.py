"""Read the time file, which says which columns and rows of the core belong to which stage.

SMPS calls a stage a *period*. In the implicit form, each line of PERIODS gives a period's first
column, its first row and its name, and the core has its columns in the order of the periods. In the
explicit form, PERIODS has only the names, and the sections ROWS and COLUMNS give each row and
column its period.

With two periods only the stages of the columns matter, since every row is stated in every scenario.
The names of rows are still checked.
"""

from bisect import bisect_right
from dataclasses import dataclass
from pathlib import Path

from pyomo_meanrisk._common import InputError, some_of

from . import text
from .core import OBJECTIVE, Core
from .text import Line

_SECTIONS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")
#: The words that may follow PERIODS. Older files write LP, IP or MIP for IMPLICIT, and some give
#: the number of periods.
_PERIODS_QUALIFIERS = ("IMPLICIT", "EXPLICIT", "LP", "IP", "MIP")


@dataclass(frozen=True)
class Periods:
    """The content of a time file."""

    #: The names of the periods, in capitals.
    names: tuple[str, ...]
    #: The stage of each of the core's columns, counted from 0.
    column_stages: list[int]
    #: The stage of each of the core's rows.
    row_stages: list[int]

    @property
    def first_stage(self) -> list[int]:
        """The core's numbers of the first-stage columns, in ascending order."""
        return [column for column, stage in enumerate(self.column_stages) if stage == 0]

    @property
    def widths(self) -> list[int]:
        """The number of columns in each stage."""
        return [self.column_stages.count(stage) for stage in range(len(self.names))]

    def stage_named(self, name: str) -> int:
        """Return the stage of one of the periods."""
        return self.names.index(text.keyword(name))

    def __contains__(self, name: str) -> bool:
        return text.keyword(name) in self.names

    def with_name_as_one_field(self, line: Line) -> Line:
        """Return a line of the stoch file in which a period's name that has spaces is one field."""
        for name in self.names:
            if " " not in name:
                continue
            fields = line.fields
            word_count = name.count(" ") + 1
            # No line has its period among its first two fields.
            for start in range(2, len(fields)):
                end = start + word_count
                if text.keyword(" ".join(fields[start:end])) == name:
                    return line._replace(fields=[*fields[:start], name, *fields[end:]])
        return line


def read_periods(path: Path, core: Core) -> Periods:
    """Read a time file in the implicit or the explicit form."""
    lines, periods_header = _lines_by_section(path)
    periods = lines["PERIODS"]
    if len(periods) < 2:
        last_line = periods[-1] if periods else periods_header
        raise last_line.error("PERIODS must list at least two stages.")

    is_explicit = bool(lines["ROWS"] or lines["COLUMNS"])
    names = tuple(_period_name(line, core, is_explicit) for line in periods)
    for stage, name in enumerate(names):
        if name in names[:stage]:
            raise periods[stage].error("two periods have the same name.")
    if is_explicit:
        column_stages = _explicit_column_stages(core, names, lines)
        return Periods(
            names, column_stages, _explicit_row_stages(core, names, lines, column_stages)
        )
    return Periods(
        names, _implicit_column_stages(core, periods), _implicit_row_stages(core, periods)
    )


def _lines_by_section(path: Path) -> tuple[dict[str, list[Line]], Line]:
    """Return the data lines of each section of a time file, and the header line of PERIODS."""
    lines: dict[str, list[Line]] = {"PERIODS": [], "ROWS": [], "COLUMNS": []}
    periods_header = Line.start_of(path)
    section = ""
    for line in text.read(path, _SECTIONS, needs_end=False):
        if line.header is not None:
            section = line.header
            if section == "PERIODS":
                periods_header = line
                _check_periods_header(line)
        elif section in lines:
            lines[section].append(line)
        else:
            raise line.error(f"expected the section PERIODS, got {line.fields[0]!r}.")
    return lines, periods_header


def _check_periods_header(line: Line) -> None:
    """Refuse an unknown word after PERIODS."""
    for word in line.fields[1:]:
        if word.upper() not in _PERIODS_QUALIFIERS and not word.isdigit():
            raise line.error(f"expected the number of stages, IMPLICIT or EXPLICIT, got {word!r}.")


def _period_name(line: Line, core: Core, is_explicit: bool) -> str:
    """Return the name on a line of PERIODS. It may have spaces, and follow a column and a row."""
    fields = line.fields
    has_column_and_row = len(fields) > 2 and (not is_explicit or fields[0] in core.columns)
    words = fields[2:] if has_column_and_row else fields
    return text.keyword(" ".join(words))


def _implicit_column_stages(core: Core, periods: list[Line]) -> list[int]:
    """Return the stage of each column, given the lines with the `periods`' first columns."""
    starts = []
    for line in periods:
        line.expect_at_least("a column, a row and a period", 3)
        starts.append(core.column(line, line.fields[0]))
    if starts[0] != 0:
        first_column = next(iter(core.columns))
        raise periods[0].error(
            f"the first period must start at the core's first column, {first_column!r}."
        )
    for stage in range(1, len(periods)):
        if starts[stage] <= starts[stage - 1]:
            raise periods[stage].error("a period must start at a later column than the one before.")
    return [bisect_right(starts, column) - 1 for column in range(len(core.columns))]


def _implicit_row_stages(core: Core, periods: list[Line]) -> list[int]:
    """Return the stage of each row, given the lines with the `periods`' first rows."""
    position_of = {name: position for position, name in enumerate(core.rows)}
    starts = []
    for line in periods:
        core.row(line, line.fields[1])  # Refuses an unknown row.
        starts.append(position_of[line.fields[1]])
    starts[0] = 0  # Files name the objective here, or the first row after it.
    for stage in range(1, len(periods)):
        if starts[stage] < starts[stage - 1] and len(periods) > 2:
            raise periods[stage].error(
                "a period cannot start at an earlier row than the one before."
            )
    constraints = (name for name, row in core.rows.items() if row >= 0)
    return [bisect_right(starts, position_of[name]) - 1 for name in constraints]


def _explicit_row_stages(
    core: Core, names: tuple[str, ...], lines: dict[str, list[Line]], column_stages: list[int]
) -> list[int]:
    """Return the stage that ROWS gives to each row, or else the stage of its latest column."""
    stages = [0] * len(core.row_types)
    for row, column in core.entries:
        if row != OBJECTIVE:
            stages[row] = max(stages[row], column_stages[column])
    stated: dict[int, int] = {}
    for line in lines["ROWS"]:
        row_name, stage = _name_and_stage(line, names)
        row = core.row(line, row_name)
        if row < 0:
            continue
        if stated.setdefault(row, stage) != stage and len(names) > 2:
            raise line.error(f"the row {row_name!r} is in two periods.")
        stages[row] = stage
    return stages


def _explicit_column_stages(
    core: Core, names: tuple[str, ...], lines: dict[str, list[Line]]
) -> list[int]:
    """Return the stage that COLUMNS gives to each column. `names` are those of the periods."""
    stage_of: dict[int, int] = {}
    for line in lines["COLUMNS"]:
        column_name, stage = _name_and_stage(line, names)
        stored = stage_of.setdefault(core.column(line, column_name), stage)
        if stored != stage:
            raise line.error(f"the column {column_name!r} is in two periods.")

    missing = [name for name, column in core.columns.items() if column not in stage_of]
    if missing:
        path = lines["PERIODS"][0].path
        raise InputError(f"{path}: no period is given for column {some_of(missing)}.")
    return [stage_of[column] for column in range(len(core.columns))]


def _name_and_stage(line: Line, names: tuple[str, ...]) -> tuple[str, int]:
    """Return the row or column on a line of the explicit form, and its stage."""
    line.expect_at_least("a name and a period", 2)
    period = " ".join(line.fields[1:])
    if text.keyword(period) not in names:
        raise line.error(f"unknown period {period!r}.")
    return line.fields[0], names.index(text.keyword(period))
