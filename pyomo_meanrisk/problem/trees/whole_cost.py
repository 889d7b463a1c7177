"""Turn the expected excess or the CVaR of the whole cost into the expectation of another tree.

Both charge each leaf for its excess over a threshold, which is a target or a variable (Rockafellar
and Uryasev 2000). So the tree gets further columns after each stage's own::

    the root       a threshold t for each term, which is fixed if it is a target
    later stages   the cost so far F, with the row  F = F(parent) + cost(node)
    the leaves     an excess v ≥ 0 for each term, with the row  v ≥ F − t

The root has no F. Its cost is part of the next stage's row, which keeps a binary root binary.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.family import Family, laid_out
from pyomo_meanrisk.problem.matrix.program import Program

from .families import PADDING, columns_with_cost, filled_in, numbered, rearranged
from .tree import Tree


def can_be_an_expectation(formula: Formula) -> bool:
    """Return whether `as_expectation` takes a formula.

    A deviation's threshold depends on all leaves. The worst case does not weigh them by their
    probabilities, and a jump is not convex.
    """
    return not formula.jumps and all(
        not hinge.threshold_is_mean and hinge.tail_level < 1 for hinge in formula.hinges
    )


def as_expectation(tree: Tree, formula: Formula) -> Tree:
    """Return a tree whose least expected cost is the least `formula` of this one's whole cost."""
    if not formula.hinges:
        return tree.changed(lambda _, family: _with_costs_times(family, formula.mean))
    widening = _Widening(tree, formula)
    widened = tree.changed(widening.family)
    pairs = zip(widened.stages, widening.widths, strict=True)
    return replace(widened, stages=[replace(stage, width=width) for stage, width in pairs])


class _Widening:
    """Adds the columns and rows of the module's docstring to the programs of a tree."""

    def __init__(self, tree: Tree, formula: Formula) -> None:
        self._tree = tree
        self._formula = formula
        terms = len(formula.hinges)
        added = [terms, *[1] * (len(tree.stages) - 2), 1 + terms]
        self.widths = [stage.width + more for stage, more in zip(tree.stages, added, strict=True)]
        ends = np.cumsum(self.widths)
        #: For each stage, the path columns that are added to it.
        self._added = [np.arange(end - more, end) for end, more in zip(ends, added, strict=True)]
        #: The old path column in the place of each new one.
        self._old = np.full(ends[-1], PADDING)
        is_old = ~np.isin(np.arange(ends[-1]), np.concatenate(self._added))
        self._old[is_old] = np.arange(tree.starts[-1])

    def family(self, t: int, family: Family) -> Family:
        """Return the new programs of a family of stage `t`."""
        family = rearranged(family, self._old[: self._added[t][-1] + 1])
        if t > 0:
            family = self._with_cost_so_far(t, family)
        family = _with_costs_times(family, self._formula.mean)
        if t == 0:
            return self._with_thresholds(family)
        if t == len(self.widths) - 1:
            return self._with_excesses(family)
        return family

    def _with_cost_so_far(self, t: int, family: Family) -> Family:
        """Add the row  F − F(parent) − the node's cost = the constant of that cost."""
        width = len(family.template.cost)
        cost_so_far = self._added[t][0]
        fixed_entries = np.zeros(width)
        fixed_entries[cost_so_far] = 1
        constant = 0.0
        if t == 1:
            root = self._tree.root
            fixed_entries[: len(root.cost)] = -root.cost
            constant = root.offset
        else:
            fixed_entries[self._added[t - 1][0]] = -1

        # The new row first takes the node's cost as it is. Then it is negated, and gets the rest.
        columns = np.union1d(columns_with_cost(family), np.flatnonzero(fixed_entries))
        origins = numbered(family.template)
        offset = np.array([origins.offset])
        origins = _with_rows(origins, columns[None], origins.cost[None, columns], offset, offset)
        family = filled_in(origins, family)

        old_entries = np.zeros(origins.matrix.nnz - len(columns))
        limit_shifts = np.append(np.zeros(len(origins.row_lower) - 1), constant)
        is_free = np.arange(width) == cost_so_far
        factors = laid_out(origins, 1.0, entries=np.append(old_entries + 1, -np.ones(len(columns))))
        shifts = laid_out(
            origins,
            0.0,
            entries=np.append(old_entries, fixed_entries[columns]),
            row_lower=limit_shifts,
            row_upper=limit_shifts,
            lower=np.where(is_free, -np.inf, 0),
            upper=np.where(is_free, np.inf, 0),
        )
        return family.mapped(factors, shifts)

    def _with_thresholds(self, family: Family) -> Family:
        """Give the root's thresholds their costs and bounds."""
        hinges = self._formula.hinges
        lower, upper = np.array([hinge.threshold_bounds() for hinge in hinges]).T
        costs = np.array([hinge.threshold_cost for hinge in hinges])
        return _with_last_columns(family, costs, lower, upper)

    def _with_excesses(self, family: Family) -> Family:
        """Give a leaf's excesses their costs, and add the rows  t − F + v ≥ 0."""
        hinges = self._formula.hinges
        cost_so_far, *excesses = self._added[-1]
        columns = np.column_stack([self._added[0], np.full(len(hinges), cost_so_far), excesses])
        zeros = np.zeros(len(hinges))
        origins = _with_rows(numbered(family.template), columns, 0 * columns, zeros, zeros)
        shifts = laid_out(
            origins,
            0.0,
            entries=np.append(np.zeros(family.template.matrix.nnz), [1, -1, 1] * len(hinges)),
            row_upper=np.append(np.zeros(len(family.template.row_upper)), zeros + np.inf),
        )
        family = filled_in(origins, family).mapped(shifts=shifts)
        costs = np.array([hinge.scale / (1 - hinge.tail_level) for hinge in hinges])
        return _with_last_columns(family, costs, zeros, zeros + np.inf)


def _with_costs_times(family: Family, factor: float) -> Family:
    return family.mapped(laid_out(family.template, 1.0, cost=factor, offset=factor))


def _with_rows(
    program: Program, columns: Integers, entries: Floats, lower: Floats, upper: Floats
) -> Program:
    """Return a program with further rows. `columns` and `entries` have one row for each."""
    matrix = program.matrix
    count, length = columns.shape
    row_starts = np.append(matrix.indptr, matrix.nnz + length * np.arange(1, count + 1))
    arrays = (
        np.append(matrix.data, entries),
        np.append(matrix.indices, columns).astype(np.int32),
        row_starts.astype(np.int32),
    )
    return replace(
        program,
        matrix=sparse.csr_array(arrays, (matrix.shape[0] + count, matrix.shape[1])),
        row_lower=np.append(program.row_lower, lower),
        row_upper=np.append(program.row_upper, upper),
    )


def _with_last_columns(family: Family, cost: Floats, lower: Floats, upper: Floats) -> Family:
    """Return a family whose last columns, which were padding, have these costs and bounds."""
    before = np.zeros(len(family.template.cost) - len(cost))
    shifts = laid_out(
        family.template,
        0.0,
        cost=np.append(before, cost),
        lower=np.append(before, lower),
        upper=np.append(before, upper),
    )
    return family.mapped(shifts=shifts)
