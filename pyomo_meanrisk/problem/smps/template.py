"""Turn the core into a `Program`, and outcomes of the stoch file into changes of its numbers.

All scenarios of an SMPS problem form one *family*: the core as a template, and a table of the
numbers that vary. The template has an explicit zero for each coefficient that only the stoch file
states.

MPS and `Program` differ in their terms. A right-hand side and a range together give a row's two
limits, and the default of one bound depends on the other. So a number that the files do not state
is carried as NaN, until the functions at the end of this module apply the conventions of MPS.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import PARTS, Family, starts_of
from pyomo_meanrisk.problem.matrix.labels import Labels
from pyomo_meanrisk.problem.matrix.program import Program, entry_rows

from .core import OBJECTIVE, Core
from .factors import Address, Factor


class Template:
    """The core with the columns `first_stage` in front, from which scenarios are made."""

    def __init__(self, core: Core, first_stage: list[int], factors: list[Factor]) -> None:
        self._core = core
        self._factors = factors
        #: 1 if the objective is minimized, and −1 if it is maximized.
        self.sign = core.sign
        self._row_types = np.array(core.row_types, dtype=str)

        in_first_stage = set(first_stage)
        second_stage = [k for k in range(len(core.columns)) if k not in in_first_stage]
        #: The core's column for each column of the program.
        self._core_columns = first_stage + second_stage
        #: The program's column for each column of the core.
        self._program_columns = np.argsort(self._core_columns).tolist()
        column_names = list(core.columns)
        #: The names, which are the same in all scenarios.
        self.labels = Labels(
            first_stage=[column_names[k] for k in first_stage],
            recourse=[column_names[k] for k in second_stage],
            rows=[name for name, row in core.rows.items() if row >= 0],
            fixed={},
        )

        #: For each factor, the numbers that any of its outcomes changes.
        self._random = [_changed_addresses(factor) for factor in factors]
        #: How many random numbers one scenario has.
        self.width = sum(map(len, self._random))
        #: How many numbers the tables of all outcomes have. Even a small sample is drawn from them.
        self.table_size = sum(
            len(factor.outcomes) * len(addresses)
            for factor, addresses in zip(factors, self._random, strict=True)
        )

    def family(self, members: Integers, choices: list[Integers]) -> Family:
        """Return the scenarios `members`.

        `choices` has one array per factor. For a discrete factor it holds each scenario's outcome,
        and for a continuous one it has a row per scenario with the values that were drawn.
        """
        drawn: dict[Address, Floats] = {}
        for addresses, table, chosen in zip(self._random, self._tables, choices, strict=True):
            is_continuous = chosen.ndim > 1
            values = chosen if is_continuous else table[chosen]
            drawn.update(zip(addresses, values.T, strict=True))

        by_place = self._program_numbers(drawn)
        places = np.array(list(by_place), dtype=int)
        table = np.empty((len(members), len(places)), order="F")  # It is filled column by column.
        for k, values in enumerate(by_place.values()):
            table[:, k] = values
        return Family.of(self._program, members, places, table)

    def _program_numbers(self, drawn: dict[Address, Floats]) -> dict[int, Floats]:
        """Translate the scenarios' values of numbers in the core to numbers of the program.

        The result is keyed by each number's place in ``flatten(program)``.
        """

        def value(address: Address) -> Floats:
            return drawn[address] if address in drawn else np.array(_stated(self._core, address))

        start = dict(zip(PARTS, starts_of(self._program).tolist(), strict=False))
        numbers: dict[int, Floats] = {}
        for (kind, row, core_column), values in drawn.items():
            column = self._program_columns[core_column]
            if row == OBJECTIVE and kind == "rhs":
                numbers[start["offset"]] = -self.sign * values
            elif row == OBJECTIVE:
                numbers[start["cost"] + column] = self.sign * values
            elif kind == "entries":
                numbers[start["entries"] + self._entry_positions[row, column]] = values
            elif kind in ("rhs", "ranges"):
                rhs = value(("rhs", row, 0))
                ranges = value(("ranges", row, 0))
                row_lower, row_upper = _row_limits(self._row_types[row], rhs, ranges)
                numbers[start["row_lower"] + row] = row_lower
                numbers[start["row_upper"] + row] = row_upper
            else:
                lower = value(("lower", 0, core_column))
                upper = value(("upper", 0, core_column))
                numbers[start["lower"] + column] = _lower_bound(lower, upper)
                numbers[start["upper"] + column] = _upper_bound(lower, upper)
        return numbers

    @cached_property
    def _tables(self) -> list[Floats]:
        """For each factor, the values of its random numbers, with one row per outcome."""
        tables = []
        for factor, addresses in zip(self._factors, self._random, strict=True):
            column_of = {address: k for k, address in enumerate(addresses)}
            core_values = [_stated(self._core, address) for address in addresses]
            table = np.tile(core_values, (len(factor.outcomes), 1))
            for row, outcome in zip(table, factor.outcomes, strict=True):
                changes = outcome.all_changes()
                row[[column_of[address] for address in changes]] = list(changes.values())
            tables.append(table)
        return tables

    @cached_property
    def _program(self) -> Program:
        """The core as a program that minimizes."""
        rows = range(len(self._row_types))
        columns = self._core_columns
        cost = np.array([_stated(self._core, ("entries", OBJECTIVE, k)) for k in columns])
        lower = np.array([_stated(self._core, ("lower", 0, k)) for k in columns])
        upper = np.array([_stated(self._core, ("upper", 0, k)) for k in columns])
        rhs = np.array([_stated(self._core, ("rhs", row, 0)) for row in rows])
        ranges = np.array([_stated(self._core, ("ranges", row, 0)) for row in rows])
        row_lower, row_upper = _row_limits(self._row_types, rhs, ranges)
        return Program(
            cost=self.sign * cost,
            matrix=self._matrix(),
            row_lower=row_lower,
            row_upper=row_upper,
            lower=_lower_bound(lower, upper),
            upper=_upper_bound(lower, upper),
            integer=np.array([k in self._core.integer for k in columns]),
            # By MPS convention, the objective's right-hand side is minus its constant.
            offset=-self.sign * _stated(self._core, ("rhs", OBJECTIVE, 0)),
        )

    def _matrix(self) -> sparse.csr_array:
        """Return the core's matrix, with an explicit zero for each random entry that it lacks."""
        zeros = {
            (row, column): 0.0
            for addresses in self._random
            for kind, row, column in addresses
            if kind == "entries"
        }
        with_objective = zeros | self._core.entries
        entries = {cell: value for cell, value in with_objective.items() if cell[0] != OBJECTIVE}
        cells = [(row, self._program_columns[column]) for row, column in entries]
        rows, columns = np.array(cells, dtype=np.int32).reshape(-1, 2).T
        values = np.array(list(entries.values()))
        shape = (len(self._row_types), len(self._core_columns))
        return sparse.csr_array((values, (rows, columns)), shape)

    @cached_property
    def _entry_positions(self) -> dict[tuple[int, int], int]:
        """The position of each entry in the data of the program's matrix, by row and column."""
        matrix = self._program.matrix
        cells = zip(entry_rows(matrix).tolist(), matrix.indices.tolist(), strict=True)
        return {cell: position for position, cell in enumerate(cells)}


def effect_of(address: Address, changes: Mapping[Address, float], core: Core) -> tuple[float, ...]:
    """Return what the number at an address comes to in the core with some `changes`.

    For a range that is both limits of its row, and for a bound both bounds of its column.
    """

    def value(of: Address) -> Floats:
        return np.array(changes.get(of, _stated(core, of)))

    kind, row, column = address
    if kind == "ranges":
        limits = _row_limits(np.array(core.row_types[row]), value(("rhs", row, 0)), value(address))
        return tuple(map(float, limits))
    if kind in ("lower", "upper"):
        lower = value(("lower", 0, column))
        upper = value(("upper", 0, column))
        return float(_lower_bound(lower, upper)), float(_upper_bound(lower, upper))
    return (changes.get(address, core.number(*address)),)


def _stated(core: Core, address: Address) -> float:
    """Return a number of the core.

    It is NaN for a missing range, and for a missing bound whose default depends on the other.
    """
    kind, row, column = address
    if kind == "upper" and column in core.binary_by_default:
        return np.nan
    default = np.nan if kind in ("ranges", "lower") else None
    return core.number(kind, row, column, default)


def _changed_addresses(factor: Factor) -> list[Address]:
    """Return the numbers that any outcome of a factor changes, in the order of first mention."""
    return list({address: None for outcome in factor.outcomes for address in outcome.changes})


def _lower_bound(lower: Floats, upper: Floats) -> Floats:
    """Return the lower bounds. A missing one is 0, or −inf below a negative upper bound."""
    default = np.where(upper < 0, -np.inf, 0.0)
    return np.where(np.isnan(lower), default, lower)


def _upper_bound(lower: Floats, upper: Floats) -> Floats:
    """Return the upper bounds. A column between integer markers is binary if it has no bound."""
    default = np.where(np.isnan(lower), 1.0, np.inf)
    return np.where(np.isnan(upper), default, upper)


def _row_limits(types: Floats, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """Return the lower and upper limits of rows of the `types` L, G and E.

    A range reaches down from the right-hand side of an L row, up from that of a G row, and by its
    sign from that of an E row.
    """
    default_width = np.where(types == "E", 0, np.inf)
    width = np.where(np.isnan(ranges), default_width, np.abs(ranges))
    reaches_down = (types == "L") | ((types == "E") & (ranges < 0))
    finite_rhs = np.where(np.isinf(rhs), 0, rhs)  # Avoids inf − inf in a row that is free.
    lower = np.where(reaches_down, finite_rhs - width, rhs)
    upper = np.where(reaches_down, rhs, finite_rhs + width)
    return lower, upper
