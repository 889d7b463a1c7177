"""Lay out the LPs of each stage, and find the nodes that have the same future.

Two nodes have the same *future* if their children have the same probabilities, programs and
futures. They then have the same value as a function of their state, and share their cuts. With
independent stages, all nodes of a stage have one future.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family, laid_out
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.trees.families import (
    PADDING,
    columns_with_cost,
    rearranged,
    without_last_digits,
)
from pyomo_meanrisk.problem.trees.tree import Programs, Tree

from .cuts import FutureCuts

#: An LP with at most this many entries and columns takes less time to solve than to hand over.
_TINY_SIZE = 100


class StageLps(NamedTuple):
    """The LPs of one stage. Their columns are the parent's state, the node's own, and θ."""

    programs: Programs
    #: The number of columns in the parent's state.
    incoming: int
    #: The columns that cuts have: the node's state, and then θ.
    cut_columns: Integers
    #: Whether all the LPs are so small that the calls around a solve are most of its time.
    is_tiny: bool

    def rows_of(
        self, cuts: FutureCuts, start: int = 0, stop: int | None = None
    ) -> sparse.csr_array:
        """Return the cuts with the numbers from `start` up to `stop`, as rows of an LP."""
        table = cuts.rows[start:stop]
        rows, columns = np.nonzero(table)
        row_starts = np.searchsorted(rows, np.arange(len(table) + 1)).astype(np.int32)
        arrays = (table[rows, columns], self.cut_columns[columns], row_starts)
        return sparse.csr_array(arrays, (len(table), self.cut_columns[-1] + 1))

    def with_cuts(self, number: int, cuts: FutureCuts | None) -> Program:
        """Return the program with this number under some cuts, with the parent's state free."""
        program = self.programs[number]
        if cuts is None:
            return program
        most_theta = np.inf if cuts.bounds_theta else 0.0
        return replace(
            program,
            matrix=sparse.vstack([program.matrix, self.rows_of(cuts)], format="csr"),
            row_lower=np.append(program.row_lower, cuts.limits),
            row_upper=np.append(program.row_upper, np.full(len(cuts.limits), np.inf)),
            lower=np.append(program.lower[:-1], -most_theta),
            upper=np.append(program.upper[:-1], most_theta),
        )


@dataclass(eq=False)
class Future:
    """The children that some nodes of one stage have in common, and the cuts for them."""

    #: What tells this future from the others of its stage.
    number: int
    #: By child: its probability, the number of its program, and its future, which a leaf lacks.
    probabilities: Floats
    programs: list[int]
    futures: list["Future | None"]
    cuts: FutureCuts


def lay_out(tree: Tree) -> list[StageLps]:
    """Return the LPs of each stage."""
    tree = tree.with_domains_of_earlier_columns()
    stages: list[StageLps] = []
    state = np.zeros(0, dtype=int)
    for t, stage in reversed(list(enumerate(tree.stages))):
        used = np.unique(np.concatenate([state, *map(_used_columns, stage.programs.families)]))
        incoming = used[used < tree.starts[t]]
        columns = np.append(incoming, np.arange(tree.starts[t], tree.starts[t + 1]))
        programs = Programs([_with_theta(family, columns) for family in stage.programs.families])
        cut_columns = np.append(np.searchsorted(columns, state), len(columns))
        is_tiny = all(family.template.size <= _TINY_SIZE for family in programs.families)
        stages.insert(0, StageLps(programs, len(incoming), cut_columns.astype(np.int32), is_tiny))
        state = incoming
    return stages


def future_of_root(tree: Tree, stages: list[StageLps]) -> Future:
    """Return the future of the root, through which all others can be reached."""
    futures: list[Future | None] = [None]
    future_of_node = np.zeros(len(tree.leaves), dtype=int)
    for t in reversed(range(len(stages) - 1)):
        children = tree.stages[t + 1]
        p = children.probabilities
        table = np.column_stack([without_last_digits(p), children.program_of, future_of_node])
        no_cuts = FutureCuts.none(stages[t + 1].incoming)
        distinct: dict[bytes, Future] = {}
        numbers = []
        for start, end in pairwise(tree.child_starts(t).tolist()):
            key = table[start:end].tobytes()
            if key not in distinct:
                distinct[key] = Future(
                    number=len(distinct),
                    probabilities=p[start:end],
                    programs=children.program_of[start:end].tolist(),
                    futures=[futures[number] for number in future_of_node[start:end].tolist()],
                    cuts=no_cuts,
                )
            numbers.append(distinct[key].number)
        futures = list(distinct.values())
        future_of_node = np.array(numbers)
    [root] = futures
    assert root is not None
    return root


def _used_columns(family: Family) -> Integers:
    """Return the columns that some program of a family has in a row or in its cost."""
    matrix = family.largest_magnitudes().matrix
    return np.union1d(matrix.indices[matrix.data > 0], columns_with_cost(family))


def _with_theta(family: Family, columns: Integers) -> Family:
    """Return the family with only these columns, and then θ, which is fixed at 0 and costs 1."""
    family = rearranged(family, np.append(columns, PADDING))
    costs = np.append(np.zeros(len(columns)), 1)
    return family.mapped(shifts=laid_out(family.template, 0.0, cost=costs))
