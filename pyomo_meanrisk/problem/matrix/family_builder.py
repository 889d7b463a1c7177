"""Sort scenarios into families as they arrive one by one, and keep only their differences.

A *family* is a set of scenarios with one sparsity pattern, stored as a template and a table of the
numbers that vary. Pyomo gives no entry for a coefficient that happens to be 0, so scenarios of one
model may have different patterns. A family then takes the union of their patterns, with explicit
zeros, as long as that stays sparse.

A *cell* is the position of an entry in the dense matrix: row · width + column.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers

from .family import PARTS, Family, flatten, starts_of, with_numbers
from .program import Program, entry_rows

#: The union of the patterns may have this many times the entries of a scenario. Beyond that, every
#: scenario would store and solve mostly zeros.
_MOST_FILL_FACTOR = 2
#: The union may have this many entries more, so that tiny scenarios always stay in one family.
_FREE_FILL = 100


class FamilyBuilder:
    """Stores the programs of scenarios by their indices, and gives them back as families."""

    def __init__(self) -> None:
        #: For each shape and meaning of a program, the group that the next such program tries.
        self._latest_group: dict[Hashable, _Group] = {}
        #: The group of each scenario, by its index.
        self._group_of: dict[int, _Group] = {}

    def __contains__(self, index: int) -> bool:
        return index in self._group_of

    def __len__(self) -> int:
        return len(self._group_of)

    def add(self, index: int, program: Program, first: int, meaning: Hashable) -> None:
        """Store the program of the scenario `index`, which has `first` first-stage columns.

        Programs of equal `meaning` have the same variables and constraints in the same positions.
        Only those can be in one family.
        """
        key = (program.matrix.shape, program.integer[first:].tobytes(), meaning)
        group = self._latest_group.get(key)
        if group is None or not group.try_to_add(index, program):
            group = _Group(program)
            group.try_to_add(index, program)  # A group always takes its first program.
            self._latest_group[key] = group
        self._group_of[index] = group

    def discard(self, index: int) -> None:
        """Forget the scenario `index`, if it is stored."""
        self._group_of.pop(index, None)

    def are_all_equal(self) -> bool:
        """Return whether all stored scenarios have the same program."""
        groups = set(self._group_of.values())
        return len(groups) == 1 and groups.pop().are_all_equal()

    def families(self, indices: Sequence[int]) -> list[Family]:
        """Return the stored scenarios `indices` as families."""
        members_by_group = defaultdict(list)
        for index in indices:
            members_by_group[self._group_of[index]].append(index)
        return [group.family(members) for group, members in members_by_group.items()]


class _Group:
    """A family in the making: programs that are stored as their differences from the first one."""

    def __init__(self, program: Program) -> None:
        self._first_program = program
        #: The numbers of the first program, as `flatten` lays them out. The matrix entries come
        #: last, so a 0 can be appended for each entry that only a later program has.
        self._numbers = flatten(program)
        #: Where the matrix entries start in `_numbers`.
        self._entries_start = int(starts_of(program)[PARTS.index("entries")])
        #: The cell of each matrix entry in `_numbers`.
        self._cells = _cells(program)
        #: Whether each column is an integer in any of the programs.
        self._integer = program.integer
        #: By scenario index: where it differs from `_numbers`, and its own numbers there.
        self._differences: dict[int, tuple[Integers, Floats]] = {}

    def try_to_add(self, index: int, program: Program) -> bool:
        """Store a program, or return False if its matrix has too little in common with the rest."""
        numbers = flatten(program)
        cells = _cells(program)
        if not np.array_equal(cells, self._cells):
            new_cells = np.setdiff1d(cells, self._cells)
            own_entries = max(self._first_program.matrix.nnz, len(cells))
            if len(self._cells) + len(new_cells) > _MOST_FILL_FACTOR * own_entries + _FREE_FILL:
                return False
            self._cells = np.concatenate([self._cells, new_cells])
            self._numbers = np.concatenate([self._numbers, np.zeros(len(new_cells))])
            entries = self._in_common_pattern(cells, program.matrix.data)
            numbers = np.concatenate([numbers[: self._entries_start], entries])
        changed = np.flatnonzero(numbers != self._numbers).astype(np.int32)
        self._differences[index] = (changed, numbers[changed])
        self._integer = self._integer | program.integer
        return True

    def are_all_equal(self) -> bool:
        """Return whether no program differs from the first."""
        return not any(len(changed) for changed, _ in self._differences.values())

    def family(self, members: list[int]) -> Family:
        """Return the family of the scenarios `members`."""
        places, values = self._varying_numbers(members)

        # Appended entries are out of order. A sparse matrix needs them sorted by their cells.
        entry_order = np.argsort(self._cells)
        order = np.concatenate([np.arange(self._entries_start), self._entries_start + entry_order])
        pattern = _pattern(self._cells[entry_order], self._first_program.matrix.shape)
        shape = replace(self._first_program, matrix=pattern, integer=self._integer)
        template = with_numbers(shape, self._numbers[order])
        sorted_places = np.argsort(order)[places]
        return Family.of(template, np.array(members), sorted_places, values)

    def _in_common_pattern(self, cells: Integers, entries: Floats) -> Floats:
        """Return a value for each of the group's cells: the `entries` at their `cells`, else 0."""
        order = np.argsort(self._cells)
        positions = order[np.searchsorted(self._cells, cells, sorter=order)]
        spread = np.zeros(len(self._cells))
        spread[positions] = entries
        return spread

    def _varying_numbers(self, members: list[int]) -> tuple[Integers, Floats]:
        """Return where any of the `members` differs from `_numbers`, and their values there."""
        differences = [self._differences[index] for index in members]
        varies = np.zeros(len(self._numbers), dtype=bool)
        for changed, _ in differences:
            varies[changed] = True
        places = np.flatnonzero(varies)
        column_of_place = np.cumsum(varies) - 1
        values = np.tile(self._numbers[places], (len(members), 1))
        for row, (changed, numbers) in zip(values, differences, strict=True):
            row[column_of_place[changed]] = numbers
        return places, values


def _cells(program: Program) -> Integers:
    """Return the cell of each stored entry of a program's matrix."""
    matrix = program.matrix
    return entry_rows(matrix) * matrix.shape[1] + matrix.indices


def _pattern(cells: Integers, shape: tuple[int, int]) -> sparse.csr_array:
    """Return a matrix that stores an explicit zero in each of the ascending `cells`."""
    height, width = shape
    rows, columns = np.divmod(cells, max(width, 1))
    row_starts = np.searchsorted(rows, np.arange(height + 1)).astype(np.int32)
    return sparse.csr_array((np.zeros(len(cells)), columns.astype(np.int32), row_starts), shape)
