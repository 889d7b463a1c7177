"""A scenario tree, with a mixed-integer linear program at each node.

Stages are counted from 0, and all leaves are in the last one. A shorter branch is filled up with
nodes that have no variables.

All nodes of a stage have equally many columns, of which any spare ones are fixed at 0. A node's
program is over the *path columns*: those of the root, those of the next stage, and so on up to its
own. Its rows and its costs may use any of them. Bounds and integrality count only for its own.

Nodes with the same numbers share one program, so a tree with independent stages stays small.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import MAX_SCENARIOS, Floats, InputError, Integers
from pyomo_meanrisk.problem.matrix.family import Family, laid_out
from pyomo_meanrisk.problem.matrix.program import Program

#: The most variables of all nodes together. One plan for them takes 2 GB.
MAX_VARIABLES = 250_000_000
#: The most nodes of all stages together. It binds where a long chain of nodes ends each branch.
MAX_NODES = 4 * MAX_SCENARIOS
#: Of a larger size, a message gives only the order.
_LARGEST_SPELLED_SIZE = 10**15


def check_size(node_counts: Sequence[int], widths: Sequence[int]) -> None:
    """Refuse a tree that is too large, given the nodes of each stage and the columns of each."""
    variables = sum(count * width for count, width in zip(node_counts, widths, strict=True))
    sizes = (
        (node_counts[-1], MAX_SCENARIOS, "scenarios"),
        (sum(node_counts), MAX_NODES, "nodes"),
        (variables, MAX_VARIABLES, "variables over all nodes"),
    )
    for size, limit, what in sizes:
        if size > limit:
            is_huge = size > _LARGEST_SPELLED_SIZE
            shown = f"about 1e{math.log10(size):.0f}" if is_huge else f"{size:,}"
            raise InputError(
                f"The tree has {shown} {what}, and the limit is {limit:,}. Give it fewer "
                "branches or fewer stages."
            )


def check_size_of_leaves(count: int, width: int) -> None:
    """Refuse a tree whose `count` leaves are too large, as the `width` of one already shows."""
    if count * width > MAX_VARIABLES:
        raise InputError(
            f"The tree has {count:,} scenarios with {width:,} variables in their last stage, and "
            f"the limit is {MAX_VARIABLES:,} variables over all nodes. Give it fewer branches."
        )


class Programs:
    """Numbered programs, which are stored as families. The numbers run on from one to the next."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.families = families
        #: The number of each family's first program.
        self.starts = np.cumsum([0, *map(len, families)])

    def __getitem__(self, number: int) -> Program:
        f = int(self.family_of(np.array(number)))
        return self.families[f].program(number - self.starts[f])

    def family_of(self, numbers: Integers) -> Integers:
        """Return the position of each program's family."""
        return np.searchsorted(self.starts, numbers, side="right") - 1

    def by_family(self, numbers: Integers) -> Iterator[tuple[Family, Integers, Integers]]:
        """Yield each family, where its programs are in `numbers`, and where they are in it."""
        families = self.family_of(numbers)
        order = np.argsort(families, kind="stable")
        present, starts = np.unique(families[order], return_index=True)
        for f, where in zip(present.tolist(), np.split(order, starts[1:]), strict=False):
            yield self.families[f], where, numbers[where] - self.starts[f]


@dataclass(frozen=True, eq=False)
class Stage:
    """The nodes of one stage. Each array has an entry per node."""

    #: Each node's parent in the stage before, in ascending order. The root has the parent 0.
    parents: Integers
    #: Each node's probability, given its parent.
    probabilities: Floats
    #: The number of each node's program.
    program_of: Integers
    #: The scenario in whose names a node's columns and rows are shown.
    scenario_of: Integers
    programs: Programs
    #: The number of columns that each node has of its own.
    width: int

    def __len__(self) -> int:
        return len(self.parents)


class Layout(NamedTuple):
    """Where the tree has the columns and rows of a scenario's own program."""

    #: The path column of each of the scenario's columns.
    columns: Integers
    #: For each stage, the scenario's rows that its node has.
    rows: list[Integers]


@dataclass(frozen=True, eq=False)
class Tree:
    """The stages of a problem that minimizes, and the place of each scenario in them."""

    stages: list[Stage]
    #: The leaf of each scenario.
    leaves: Integers
    #: The layouts that occur, and the number of each scenario's.
    layouts: list[Layout]
    layout_of: Integers

    @cached_property
    def starts(self) -> list[int]:
        """The first path column of each stage, and then the number of all path columns."""
        return np.cumsum([0, *(stage.width for stage in self.stages)]).tolist()

    @property
    def root(self) -> Program:
        """The program of the root."""
        root = self.stages[0]
        return root.programs[int(root.program_of[0])]

    @cached_property
    def leaf_probabilities(self) -> Floats:
        """The probability of each leaf."""
        probabilities = np.ones(1)
        for stage in self.stages:
            probabilities = probabilities[stage.parents] * stage.probabilities
        return probabilities

    @cached_property
    def size(self) -> int:
        """The matrix entries plus the columns of all nodes: the size of the extensive form."""
        size = 0
        for stage in self.stages:
            for family, nodes, _ in stage.programs.by_family(stage.program_of):
                size += len(nodes) * (family.template.matrix.nnz + stage.width)
        return size

    @property
    def has_later_integers(self) -> bool:
        """Whether a node other than the root has an integer variable."""
        return any(
            family.template.integer[start:].any()
            for stage, start in zip(self.stages[1:], self.starts[1:], strict=False)
            for family in stage.programs.families
        )

    def child_starts(self, t: int) -> Integers:
        """Return the first child of each node of stage `t`, and then the number of all children."""
        return np.searchsorted(self.stages[t + 1].parents, np.arange(len(self.stages[t]) + 1))

    def paths_to(self, t: int, nodes: Integers) -> list[Integers]:
        """Return, for each stage up to `t`, the nodes on the paths to these `nodes` of stage t."""
        paths = [nodes]
        for stage in reversed(self.stages[1 : t + 1]):
            paths.insert(0, stage.parents[paths[0]])
        return paths

    def restricted_to(self, leaves: Integers) -> "Tree":
        """Return the paths to some ascending `leaves` as a tree, whose scenarios are those leaves.

        A node must keep all its children or just one, which then has the probability 1.
        """
        stages = []
        kept_parents = np.zeros(1, dtype=int)
        paths = self.paths_to(len(self.stages) - 1, leaves)
        for stage, on_paths in zip(self.stages, paths, strict=True):
            kept = np.unique(on_paths)
            parents = np.searchsorted(kept_parents, stage.parents[kept])
            is_only_child = np.bincount(parents)[parents] == 1
            restricted = replace(
                stage,
                parents=parents,
                probabilities=np.where(is_only_child, 1.0, stage.probabilities[kept]),
                program_of=stage.program_of[kept],
                scenario_of=stage.scenario_of[kept],
            )
            stages.append(restricted)
            kept_parents = kept
        layout_of = self.layout_of[stages[-1].scenario_of]
        return Tree(stages, np.arange(len(leaves)), self.layouts, layout_of)

    def changed(self, change: Callable[[int, Family], Family]) -> "Tree":
        """Return the tree in which ``change(t, family)`` replaces each family of each stage t."""
        stages = []
        for t, stage in enumerate(self.stages):
            families = [change(t, family) for family in stage.programs.families]
            stages.append(replace(stage, programs=Programs(families)))
        return replace(self, stages=stages)

    def with_domains_of_earlier_columns(self) -> "Tree":
        """Return the tree whose programs give earlier columns their stage's widest domains."""
        integer = np.ones(self.starts[-1], dtype=bool)
        lower = np.full(self.starts[-1], np.inf)
        upper = -lower
        for t, stage in enumerate(self.stages):
            own = slice(self.starts[t], self.starts[t + 1])
            for family in stage.programs.families:
                lower[own] = np.minimum(lower[own], family.extreme(np.minimum).lower[own])
                upper[own] = np.maximum(upper[own], family.extreme(np.maximum).upper[own])
                integer[own] &= family.template.integer[own]

        def with_domains(t: int, family: Family) -> Family:
            end = self.starts[t + 1]
            is_earlier = np.arange(end) < self.starts[t]
            new = laid_out(
                family.template,
                np.nan,
                lower=np.where(is_earlier, lower[:end], np.nan),
                upper=np.where(is_earlier, upper[:end], np.nan),
            )
            family = family.rewritten(lambda old, at: np.where(np.isnan(new[at]), old, new[at]))
            flags = np.where(is_earlier, integer[:end], family.template.integer)
            return replace(family, template=replace(family.template, integer=flags))

        return self.changed(with_domains)

    def with_root(self, root: Program) -> "Tree":
        """Return the tree with another program at its root."""
        first = replace(
            self.stages[0],
            programs=Programs([Family.only(root)]),
            program_of=np.zeros(1, dtype=int),
        )
        return replace(self, stages=[first, *self.stages[1:]])
