"""Make a tree from scenarios that each have a program of their whole path.

A variable belongs to the node that lists it, and otherwise to the leaf. A row belongs to the node
of its latest variable. All scenarios through a node must agree on its rows and bounds.

They need not agree on a variable's cost, since a price may become known only after the decision.
A cost is booked in the first stage in which they do agree. The objective's constant is the leaf's.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, InputError, Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.program import Program, entry_rows

from .families import PADDING, node_family, rearranged, without_last_digits
from .paths import Path, PathGroup
from .stage_nodes import StageNodes, nodes_by_stage
from .tree import Layout, Programs, Stage, Tree, check_size

#: Two scenarios agree on a number if their values differ by this share, which is rounding.
_ROUNDING = 3e-11


def assemble(
    groups: Sequence[PathGroup],
    names: Sequence[str],
    probabilities: Floats,
    row_lists: Container[str],
) -> Tree:
    """Return the tree of all scenarios, and refuse it if it is inconsistent.

    `row_lists` names the ConstraintLists, in which a row's name says nothing about its meaning.
    """
    assembly = _Assembly(groups, names, probabilities, row_lists)
    try:
        return assembly.tree()
    except InputError:
        # The scenarios may only have added the rows of several stages to a list in another order.
        split = assembly.groups_with_equal_row_stages()
        if len(split) > len(groups):
            with suppress(InputError):
                return _Assembly(split, names, probabilities, row_lists).tree()
        raise


class _NodeData(NamedTuple):
    """A node's program as one scenario states it."""

    scenario: int
    program: Program


class _Assembly:
    """The scenarios of one tree, with their columns in the order of the path."""

    def __init__(
        self,
        groups: Sequence[PathGroup],
        names: Sequence[str],
        probabilities: Floats,
        row_lists: Container[str],
    ) -> None:
        self._groups = groups
        self._names = names
        self._paths: list[Path] = [()] * len(names)
        self._group_of = np.zeros(len(names), dtype=int)
        for number, group in enumerate(groups):
            self._group_of[group.family.members] = number
            for index, path in zip(group.family.members.tolist(), group.paths, strict=True):
                self._paths[index] = path
        self._nodes_by_stage = nodes_by_stage(self._paths, names, probabilities)

        stage_count = len(self._nodes_by_stage)
        columns = [_with_all_stages(group.columns, stage_count) for group in groups]
        self._widths = [max(len(each[t]) for each in columns) for t in range(stage_count)]
        check_size([len(stage_nodes.parents) for stage_nodes in self._nodes_by_stage], self._widths)
        self._stage_of_column = np.repeat(np.arange(stage_count), self._widths)
        #: For each group, its own column in the place of each path column.
        self._columns = [_padded(each, self._widths) for each in columns]
        self._families = [
            rearranged(group.family, own) for group, own in zip(groups, self._columns, strict=True)
        ]
        self._rows = self._rows_by_stage(row_lists)

    def tree(self) -> Tree:
        """Return the tree."""
        cost_stages = self._cost_stages()
        stages = [self._stage(t, cost_stages) for t in range(len(self._nodes_by_stage))]
        layouts = []
        for columns, rows in zip(self._columns, self._rows, strict=True):
            real = np.flatnonzero(columns != PADDING)
            layouts.append(Layout(real[np.argsort(columns[real])], rows))
        return Tree(stages, self._nodes_by_stage[-1].node_of, layouts, self._group_of)

    def groups_with_equal_row_stages(self) -> list[PathGroup]:
        """Split the groups, so that the members of each have their k-th rows in the same stage."""
        split = []
        for group, family in zip(self._groups, self._families, strict=True):
            if len(family.parts["entries"].at) == 0:
                split.append(group)
                continue
            positions_by_stages = defaultdict(list)
            for position in range(len(family)):
                stages = self._stages_of_rows(family.select(np.array([position])))
                positions_by_stages[tuple(stages)].append(position)
            for positions in positions_by_stages.values():
                members = group.family.select(np.array(positions))
                paths = [group.paths[position] for position in positions]
                split.append(group._replace(family=members, paths=paths))
        return split

    def _rows_by_stage(self, row_lists: Container[str]) -> list[list[Integers]]:
        """Return, for each group, the rows of each stage.

        A coefficient that happens to be 0 can hide a row's latest variable from some scenarios. So
        a row has the latest stage that any scenario gives to its name.
        """
        own_stages = [self._stages_of_rows(family) for family in self._families]
        latest: dict[str, int] = {}
        for group, stages in zip(self._groups, own_stages, strict=True):
            for name, stage in zip(group.labels.rows, stages, strict=True):
                if name.rpartition("[")[0] not in row_lists:
                    latest[name] = max(stage, latest.get(name, stage))

        last = len(self._nodes_by_stage) - 1
        rows = []
        for group, stages in zip(self._groups, own_stages, strict=True):
            pairs = zip(group.labels.rows, stages, strict=True)
            common = np.array([latest.get(name, stage) for name, stage in pairs], dtype=int)
            common[common < 0] = last
            rows.append([np.flatnonzero(common == t) for t in range(last + 1)])
        return rows

    def _stages_of_rows(self, family: Family) -> list[int]:
        """Return the stage of each row's latest variable, and −1 for a row without any."""
        matrix = family.largest_magnitudes().matrix
        is_used = matrix.data > 0
        stages = np.full(matrix.shape[0], -1)
        stage_of_entry = self._stage_of_column[matrix.indices]
        np.maximum.at(stages, entry_rows(matrix)[is_used], stage_of_entry[is_used])
        return stages.tolist()

    def _cost_stages(self) -> Integers:
        """Return for each path column the first stage, from its own on, that knows its cost."""
        stages = self._stage_of_column.copy()
        varies = np.zeros(len(stages), dtype=bool)
        for family in self._families:
            varies[family.parts["cost"].at] = True
            varies |= family.template.cost != self._families[0].template.cost
        columns = np.flatnonzero(varies & (stages < len(self._nodes_by_stage) - 1))

        costs = np.zeros((len(self._names), len(columns)))
        for family in self._families:
            only_costs = rearranged(family, columns, rows=np.zeros(0, dtype=int))
            costs[family.members] = only_costs.table("cost", np.arange(len(family)))
        costs = without_last_digits(costs)
        for t, stage_nodes in enumerate(self._nodes_by_stage):
            is_known = (costs == costs[stage_nodes.scenario_of[stage_nodes.node_of]]).all(axis=0)
            stages[columns[(stages[columns] == t) & ~is_known]] += 1
        return stages

    def _stage(self, t: int, cost_stages: Integers) -> Stage:
        """Return one stage, in which each node has the program of its first scenario."""
        stage_nodes = self._nodes_by_stage[t]
        start = sum(self._widths[:t])
        own = range(start, start + self._widths[t])
        is_last = t == len(self._nodes_by_stage) - 1

        families = []
        stated_by = np.zeros(len(self._names), dtype=int)
        program_count = 0
        for paths, rows in zip(self._families, self._rows, strict=True):
            family = node_family(paths, own, rows[t], cost_stages == t, has_constant=is_last)
            distinct, positions = family.distinct()
            families.append(distinct)
            stated_by[family.members] = program_count + positions
            program_count += len(distinct)
        stated = Programs(families)
        self._check_agreement(t, stage_nodes, stated, stated_by)

        used, program_of = np.unique(stated_by[stage_nodes.scenario_of], return_inverse=True)
        return Stage(
            parents=stage_nodes.parents,
            probabilities=stage_nodes.probabilities,
            program_of=program_of,
            scenario_of=stage_nodes.scenario_of,
            programs=Programs([family.select(ks) for family, _, ks in stated.by_family(used)]),
            width=len(own),
        )

    def _check_agreement(
        self, t: int, stage_nodes: StageNodes, stated: Programs, stated_by: Integers
    ) -> None:
        """Refuse two scenarios that state different programs for a node of stage `t`."""
        first_of = stage_nodes.scenario_of[stage_nodes.node_of]
        compared = set()
        for other in np.flatnonzero(stated_by != stated_by[first_of]).tolist():
            first = int(first_of[other])
            numbers = (int(stated_by[first]), int(stated_by[other]))
            if numbers in compared:
                continue
            compared.add(numbers)
            difference = self._difference(
                t, _NodeData(first, stated[numbers[0]]), _NodeData(other, stated[numbers[1]])
            )
            if difference is not None:
                node = "the root" if t == 0 else f"the node {self._paths[first][t - 1].key!r}"
                raise InputError(
                    f"Scenarios {self._names[first]!r} and {self._names[other]!r} share {node}, "
                    f"but disagree on {difference}. A node's rows and bounds can use only the data "
                    "that is known there. Correct the data, or move a variable to a later stage."
                )

    def _difference(self, t: int, one: _NodeData, other: _NodeData) -> str | None:
        """Name something in which two programs of a node differ, beyond the order of the rows."""
        is_alike = _are_close(_domains(one.program), _domains(other.program)).all(axis=0)
        differing = np.flatnonzero(~is_alike)
        if len(differing) > 0:
            group = self._group_of[one.scenario]
            column = self._columns[group][differing[0]]
            return f"the bounds or the domain of {self._groups[group].labels.column(column)}"

        for this, that in ((one, other), (other, one)):
            k = _unmatched_row(this.program, that.program)
            if k is not None:
                group = self._group_of[this.scenario]
                return f"its row {self._groups[group].labels.rows[self._rows[group][t][k]]}"
        return None


def _with_all_stages(columns: list[Integers], stage_count: int) -> list[Integers]:
    """Return the columns by stage of a path that may be short. Its leaf goes to the last stage."""
    *of_nodes, of_leaf = columns
    missing = [np.zeros(0, dtype=int)] * (stage_count - len(columns))
    return [*of_nodes, *missing, of_leaf]


def _padded(columns: list[Integers], widths: list[int]) -> Integers:
    """Return the columns of all stages in one array, each stage's filled up to its width."""
    parts = [
        np.pad(own, (0, width - len(own)), constant_values=PADDING)
        for own, width in zip(columns, widths, strict=True)
    ]
    return np.concatenate(parts)


def _domains(program: Program) -> Floats:
    """Return the lower bounds, the upper bounds and the integrality, as three rows."""
    return np.array([program.lower, program.upper, program.integer])


def _are_close(one: Floats, other: Floats) -> Flags:
    return np.isclose(one, other, rtol=_ROUNDING, atol=0)


def _unmatched_row(program: Program, other: Program) -> int | None:
    """Return the first row of a program that the `other` does not have, if there is one."""
    exact = set()
    by_columns = defaultdict(list)
    for columns, numbers in _row_contents(other):
        exact.add((columns, numbers.tobytes()))
        by_columns[columns].append(numbers)
    for k, (columns, numbers) in enumerate(_row_contents(program)):
        if (columns, numbers.tobytes()) in exact:
            continue
        if not any(_are_close(numbers, each).all() for each in by_columns[columns]):
            return k
    return None


def _row_contents(program: Program) -> Iterator[tuple[bytes, Floats]]:
    """Yield for each row a key for its columns, and its entries followed by its two limits."""
    matrix = program.matrix.copy()
    matrix.eliminate_zeros()
    for k, (start, end) in enumerate(pairwise(matrix.indptr.tolist())):
        limits = [program.row_lower[k], program.row_upper[k]]
        columns = matrix.indices[start:end].astype(int)
        yield columns.tobytes(), np.append(matrix.data[start:end], limits)
