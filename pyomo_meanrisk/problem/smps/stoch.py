"""Read the stoch file, which says how numbers of the core are distributed.

It may have three kinds of section, in any mix:

- SCENARIOS. A line ``SC name parent probability period`` opens a scenario. The lines after it state
  how the scenario differs from its parent, where the parent ROOT is the core.
- BLOCKS. A line ``BL name period probability`` opens one realization of a random vector. Later
  realizations of a block state only how they differ from its first.
- INDEP. A line ``column row value period probability`` is one outcome of one random number. For a
  continuous distribution, its two parameters stand in place of the value and the probability.

The periods may be left out. A section's header may name a mode: its values REPLACE those of the
core, which is the default, or ADD to them, or MULTIPLY them.

The result is a list of independent *factors*, each with outcomes that exclude each other.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import text
from .continuous import SAMPLERS, ContinuousVariable, read_parameters
from .core import INTEGER_TYPES, Core
from .entries import EntryReader
from .factors import Address, Factor, Outcome
from .periods import Periods
from .text import Line

_SECTIONS = ("STOCH", "NAME", "SCENARIOS", "INDEP", "BLOCKS")
_MODES = ("REPLACE", "ADD", "MULTIPLY")


def read_stoch(path: Path, core: Core, periods: Periods) -> list[Factor]:
    """Read a stoch file. Columns that it makes integer in every scenario are marked in `core`."""
    return _StochReader(core, periods).read(path)


class _IntegerBounds(NamedTuple):
    """The bounds of type BV, LI or UI that the stoch file gives to one continuous column."""

    #: The first line with such a bound, and its factor.
    line: Line
    factor: Factor
    #: All outcomes with such a bound.
    outcomes: set[Outcome]


class _StochReader:
    """Collects the factors line by line. Each section has a method that reads one of its lines."""

    def __init__(self, core: Core, periods: Periods) -> None:
        self._core = core
        self._periods = periods
        self._entries = EntryReader(core, periods)
        #: The factors, by a key that is the same for all lines of one factor.
        self._factors: dict[object, Factor] = {}
        #: The outcomes of SCENARIOS, by name.
        self._scenarios: dict[str, Outcome] = {}
        #: The one factor that may change each random number.
        self._factor_of: dict[Address, Factor] = {}
        #: The bounds that would make a continuous column integer, by column.
        self._integer_bounds: dict[int, _IntegerBounds] = {}

        #: What the header of the current section says.
        self._mode = "REPLACE"
        self._distribution = "DISCRETE"
        #: The outcome that data lines now belong to, with its factor.
        self._current: tuple[Factor, Outcome] | None = None
        #: The type of the line that last set each bound in the current outcome.
        self._bound_types: dict[Address, str] = {}

    def read(self, path: Path) -> list[Factor]:
        """Read the whole file. One without random numbers gives one factor with one outcome."""
        readers = {
            "SCENARIOS": self._read_scenario_line,
            "INDEP": self._read_independent_line,
            "BLOCKS": self._read_block_line,
        }
        section = ""
        line = Line.start_of(path)
        for line in text.read(path, _SECTIONS):
            if line.header:
                section = line.header
                if section in readers:
                    self._read_header(line)
            elif section in readers:
                joined = self._periods.with_name_as_one_field(line)
                readers[section](self._entries.with_vector_name(joined))
            else:
                raise line.error(f"expected SCENARIOS, INDEP or BLOCKS, got {line.fields[0]!r}.")
        self._mark_integer_columns()
        if not self._factors:
            return [Factor(title="", line=line, outcomes=[Outcome(name="", probability=1.0)])]
        return list(self._factors.values())

    def _read_header(self, line: Line) -> None:
        """Read the distribution and the mode from a line such as ``INDEP NORMAL ADD``."""
        words = [word.upper() for word in line.fields[1:]]
        self._distribution = "DISCRETE"
        if words and words[0] not in _MODES:
            self._distribution = words.pop(0)
        supported = ["DISCRETE", *SAMPLERS] if line.header == "INDEP" else ["DISCRETE"]
        if self._distribution not in supported:
            raise line.error(
                f"the distribution {self._distribution} is not supported here: {line.header} takes "
                f"{', '.join(supported)}. Sample it into scenarios first."
            )
        if len(words) > 1 or (words and words[0] not in _MODES):
            raise line.error(f"expected REPLACE, ADD or MULTIPLY, got {' '.join(words)!r}.")
        self._mode = words[0] if words else "REPLACE"
        self._current = None

    def _read_scenario_line(self, line: Line) -> None:
        """Read a line of SCENARIOS, which opens a scenario or changes the current one."""
        if not self._entries.opens_outcome(line, "SC"):
            self._record_changes(line, line.fields)
            return
        line.expect("SC, a name, a parent, a probability and a period", 4, 5)
        name = line.fields[1].strip("'\"")
        parent = line.fields[2].strip("'\"")
        if name in self._scenarios:
            raise line.error(f"the scenario {name!r} is listed twice.")
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise line.error(f"unknown parent scenario {parent!r}: a parent must come first.")
        period = self._entries.period_in(line, line.fields[4:])
        probability = _probability(line, line.fields[3])
        outcome = Outcome(name, probability, parent=self._scenarios.get(parent), period=period)
        self._scenarios[name] = outcome
        self._begin_outcome(line, outcome, key="SCENARIOS", title="SCENARIOS")

    def _read_block_line(self, line: Line) -> None:
        """Read a line of BLOCKS, which opens a realization or changes the current one."""
        if not self._entries.opens_outcome(line, "BL"):
            self._record_changes(line, line.fields)
            return
        line.expect("BL, a name, a period and a probability", 3, 4)
        period = self._entries.period_in(line, line.fields[2:-1])
        name = line.fields[1]
        key = ("BL", name)
        first_realization = self._factors[key].outcomes[0] if key in self._factors else None
        probability = _probability(line, line.fields[-1])
        outcome = Outcome("", probability, parent=first_realization, period=period)
        self._begin_outcome(line, outcome, key=key, title=f"block {name}")

    def _read_independent_line(self, line: Line) -> None:
        """Read a line of INDEP, which is one outcome, or a whole continuous distribution."""
        is_discrete = self._distribution == "DISCRETE"
        # The fields that state the change come first. A period may follow, and then a last number.
        before_last = line.fields[:-1]
        size = self._size_of_change(before_last)
        last = "a probability" if is_discrete else "a second value"
        line.expect(f"a column, a row, a value, a period and {last}", size + 1, size + 2)
        period = self._entries.period_in(line, before_last[size:])
        change = before_last[:size]
        addresses = tuple(address for address, _ in self._entries.values(line, change))
        title = " ".join(change[:-1])

        if is_discrete:
            outcome = Outcome("", _probability(line, line.fields[-1]), period=period)
            # A number in a free row has no address, and its lines are matched by their names.
            self._begin_outcome(line, outcome, key=addresses or title, title=title)
        else:
            self._begin_outcome(line, Outcome("", 1.0), key=line.number, title=title)
            variable = self._continuous_variable(line, change, addresses)
            self._factors[line.number].continuous = variable
        self._record_changes(line, change)

    def _size_of_change(self, fields: list[str]) -> int:
        """Return how many of an INDEP line's `fields`, given without the last, state the change."""
        if not self._entries.is_bound(fields):
            return 3  # A column, a row and a value.
        if len(fields) == 3 and self._entries.is_bound_without_value(fields):
            return 3  # A type, a vector and a column.
        return 4  # A type, a vector, a column and a value.

    def _continuous_variable(
        self, line: Line, change: list[str], addresses: tuple[Address, ...]
    ) -> ContinuousVariable:
        """Return the random variable with which an INDEP line sets the numbers at `addresses`."""
        if self._entries.is_bound_without_value(change):
            raise line.error(f"a bound of type {change[0]} has no value that could be random.")
        parameters = read_parameters(self._distribution, line, change[-1], line.fields[-1])
        core_values = np.array([self._core.number(*address) for address in addresses])
        shifts = core_values if self._mode == "ADD" else np.zeros(len(addresses))
        scales = core_values if self._mode == "MULTIPLY" else np.ones(len(addresses))
        return ContinuousVariable(self._distribution, line, parameters, shifts, scales)

    def _begin_outcome(self, line: Line, outcome: Outcome, key: object, title: str) -> None:
        """Add an outcome to the factor `key`, which is made if need be, and make it current."""
        if key not in self._factors:
            self._factors[key] = Factor(title, line)
        factor = self._factors[key]
        factor.outcomes.append(outcome)
        outcome.line = line
        self._current = (factor, outcome)
        self._bound_types = {}

    def _record_changes(self, line: Line, fields: list[str]) -> None:
        """Add the changes that these fields of a line state to the current outcome."""
        if self._current is None:
            raise line.error("an entry comes before the first SC or BL line of its section.")
        factor, outcome = self._current
        for address, value in self._entries.values(line, fields):
            owner = self._factor_of.setdefault(address, factor)
            if owner is not factor:
                raise line.error(f"this number is random already, from line {owner.line.number}.")
            if self._mode != "REPLACE" and not self._entries.is_bound_without_value(fields):
                value = self._combined_with_core(line, address, value)
            kind = address[0]
            if kind in ("lower", "upper"):
                self._note_bound(line, address, factor, outcome)
            stored = outcome.changes.setdefault(address, value)
            if stored != value:
                raise line.error("this number has a second value in one outcome.")

    def _combined_with_core(self, line: Line, address: Address, value: float) -> float:
        """Return the core's number at `address` plus or times `value`, as the mode says."""
        base = self._core.number(*address)
        result = base + value if self._mode == "ADD" else base * value
        if not (math.isfinite(result) or result == base):
            raise line.error(
                f"{self._mode} by {value:g} on the core's value {base:g} gives no usable number."
            )
        return result

    def _note_bound(self, line: Line, address: Address, factor: Factor, outcome: Outcome) -> None:
        """Let a bound replace one of another type, as UP does after FR, and note integer types."""
        bound_type = line.fields[0].upper()
        if self._bound_types.get(address, bound_type) != bound_type:
            del outcome.changes[address]
        self._bound_types[address] = bound_type

        _, _, column = address
        if bound_type in INTEGER_TYPES and column not in self._core.integer:
            if column not in self._integer_bounds:
                self._integer_bounds[column] = _IntegerBounds(line, factor, set())
            self._integer_bounds[column].outcomes.add(outcome)

    def _mark_integer_columns(self) -> None:
        """Let BV, LI and UI make a column integer, which they have to in every scenario or none."""
        for column, (line, factor, outcomes) in self._integer_bounds.items():
            for outcome in factor.outcomes:  # Parents come first, so children can inherit.
                if outcome not in outcomes and outcome.parent not in outcomes:
                    raise line.error(
                        f"a scenario cannot make the column {line.fields[2]!r} integer unless all "
                        "do. Make it integer in the core, or use LO and UP."
                    )
                outcomes.add(outcome)
            self._core.integer.add(column)


def _probability(line: Line, field: str) -> float:
    """Return a field as a probability."""
    value = line.finite(field)
    if value < 0:
        raise line.error(f"the probability {field} is negative.")
    return value
