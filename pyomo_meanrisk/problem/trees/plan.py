"""A plan: a value for every variable of every node of a tree."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, entry_rows

from .tree import Tree

#: A plan is read in pieces of about this many numbers, which keeps the temporary arrays small.
_NUMBERS_PER_PIECE = 500_000
#: Beyond `FEASIBILITY`, a row may be off by this share of its terms, which is rounding.
_RELATIVE_ERROR = 1e-13


@dataclass(frozen=True, eq=False)
class Plan:
    """The values of the nodes' own columns. Nodes with the same values may share them."""

    #: For each stage, a table with one column per variable of a node.
    tables: list[Floats]
    #: For each stage, each node's row in that table.
    rows: list[Integers]

    @classmethod
    def by_node(cls, tables: list[Floats]) -> "Plan":
        """Return the plan whose tables have one row per node."""
        return cls(tables, [np.arange(len(table)) for table in tables])

    @property
    def root(self) -> Floats:
        """The values of the root's columns."""
        return self.tables[0][self.rows[0][0]]

    def on_paths(self, tree: Tree, t: int, nodes: Integers) -> Floats:
        """Return the values of the path columns of some nodes of stage `t`, one row per node."""
        paths = tree.paths_to(t, nodes)
        return np.hstack([self.tables[s][self.rows[s][paths[s]]] for s in range(t + 1)])

    def of_scenario(self, tree: Tree, index: int) -> Floats:
        """Return the values of one scenario, in the order of its own program's columns."""
        path = self.on_paths(tree, len(tree.stages) - 1, tree.leaves[[index]])[0]
        return path[tree.layouts[tree.layout_of[index]].columns]

    def cut_to(self, tree: Tree) -> "Plan":
        """Return the plan without the columns that have been added to the stages of `tree`."""
        pairs = zip(self.tables, tree.stages, strict=True)
        return Plan([table[:, : stage.width] for table, stage in pairs], self.rows)

    def rounded(self, tree: Tree) -> "Plan":
        """Return a solver's plan without its noise: integer where it must be, and in bounds."""
        tables = []
        for t, stage in enumerate(tree.stages):
            table = self.tables[t].copy()
            own = slice(tree.starts[t], None)
            rows, nodes = np.unique(self.rows[t], return_index=True)
            for family, where, ks in stage.programs.by_family(stage.program_of[nodes]):
                values = table[rows[where]]
                values = np.where(family.template.integer[own], np.round(values), values)
                lower = family.table("lower", ks)[:, own]
                table[rows[where]] = np.clip(values, lower, family.table("upper", ks)[:, own])
            tables.append(table)
        return Plan(tables, self.rows)

    def leaf_costs(self, tree: Tree) -> Floats:
        """Return the whole cost of the path to each leaf."""
        costs = np.zeros(1)
        for t, stage in enumerate(tree.stages):
            costs = costs[stage.parents]
            for family, nodes, ks in _pieces(tree, t):
                terms = family.table("cost", ks) * self.on_paths(tree, t, nodes)
                costs[nodes] += terms.sum(axis=1) + family.table("offset", ks)[:, 0]
        return costs

    def is_feasible(self, tree: Tree) -> bool:
        """Return whether every node's rows and bounds hold, within a solver's tolerance."""
        for t in range(len(tree.stages)):
            for family, nodes, ks in _pieces(tree, t):
                values = self.on_paths(tree, t, nodes)
                own = slice(tree.starts[t], None)
                is_within_bounds = _are_within(
                    values[:, own],
                    lower=family.table("lower", ks)[:, own],
                    upper=family.table("upper", ks)[:, own],
                    magnitudes=np.abs(values[:, own]),
                )
                if not is_within_bounds or not _rows_hold(family, ks, values):
                    return False
        return True


def with_decision(tree: Tree, lower: Floats, upper: Floats) -> Tree:
    """Return the tree with its root within bounds that fix some variables, or all.

    A row of the root is dropped if it has only fixed variables, and holds to `FEASIBILITY`. A
    solver is stricter, and would refuse a decision for the rounding of its digits.
    """
    root = tree.root.within(lower, upper)
    is_fixed = lower == upper
    values = np.where(is_fixed, lower, 0.0)
    is_settled = abs(root.matrix) @ ~is_fixed == 0
    is_settled[root.violated_rows(values)] = False
    relaxed = replace(
        root,
        row_lower=np.where(is_settled, -np.inf, root.row_lower),
        row_upper=np.where(is_settled, np.inf, root.row_upper),
    )
    return tree.with_root(relaxed)


def _pieces(tree: Tree, t: int) -> Iterator[tuple[Family, Integers, Integers]]:
    """Yield some nodes of stage `t` at a time, after their family and before their places in it."""
    stage = tree.stages[t]
    for family, nodes, ks in stage.programs.by_family(stage.program_of):
        step = 1 + _NUMBERS_PER_PIECE // (1 + family.template.size)
        for start in range(0, len(nodes), step):
            yield family, nodes[start : start + step], ks[start : start + step]


def _rows_hold(family: Family, ks: Integers, values: Floats) -> bool:
    """Return whether each of the programs `ks` has its rows met by its row of `values`."""
    matrix = family.template.matrix
    terms = family.table("entries", ks) * values[:, matrix.indices]
    cells = (np.arange(matrix.nnz), entry_rows(matrix))
    sums_by_row = sparse.csr_array((np.ones(matrix.nnz), cells), (matrix.nnz, matrix.shape[0]))
    return _are_within(
        terms @ sums_by_row,
        lower=family.table("row_lower", ks),
        upper=family.table("row_upper", ks),
        magnitudes=np.abs(terms) @ sums_by_row,
    )


def _are_within(values: Floats, lower: Floats, upper: Floats, magnitudes: Floats) -> bool:
    """Return whether values, which are sums of terms of these `magnitudes`, meet their limits."""
    room = FEASIBILITY + _RELATIVE_ERROR * magnitudes
    return bool(((values >= lower - room) & (values <= upper + room)).all())
