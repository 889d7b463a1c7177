"""The extensive form of a tree: the programs of all nodes and the measure, as one sparse MILP.

The nodes' own columns come first, stage by stage and node by node. Their rows come in the same
order. The measure adds a free variable V for each node, and states the recursion

    V(node) = cost(node) + ρ(V of its children)       for a nested measure, or
    V(node) = cost(node) + V(its parent)              for one of the whole cost.

In the first case the objective is V(root). In the second, the leaves' V are the scenario costs of
the linear models in `measures.linear`. The expectation needs no such variables.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Cap, Formula
from pyomo_meanrisk.measures.linear import Range, linearize
from pyomo_meanrisk.problem.matrix.program import Indicators, Program, entry_rows

from .families import columns_with_cost
from .plan import Plan
from .tree import Tree

#: A vector, or a number that stands for a vector of equal entries.
_Numbers = Floats | float


class TreeForm:
    """Builds an extensive form. It starts with the nodes' columns and rows, and no objective."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        sizes = [len(stage) * stage.width for stage in tree.stages]
        #: Where the columns of each stage start.
        self._starts = np.cumsum([0, *sizes])
        self._lower = [np.zeros(self._starts[-1])]
        self._upper = [np.zeros(self._starts[-1])]
        self._integer = [np.zeros(self._starts[-1], dtype=bool)]
        self._width = int(self._starts[-1])
        self._row_lower = [np.zeros(0)]
        self._row_upper = [np.zeros(0)]
        self._height = 0
        #: The rows, the columns and the values of the matrix entries.
        self._entries: list[tuple[Integers, Integers, Floats]] = []
        #: The columns and the coefficients of the objective's terms, and its constant.
        self._objective: list[tuple[Integers, Floats]] = []
        self._constant = 0.0
        self._indicators: Indicators | None = None
        #: For each stage, the nodes, the columns and the coefficients of the cost terms.
        self._cost_terms: list[list[tuple[Integers, Integers, Floats]]] = []
        #: For each stage, the constant of each node's cost.
        self._offsets: list[Floats] = []
        #: Whether the form has the variables V, in whose rows the costs are coefficients.
        self.has_costs_in_rows = False
        for t in range(len(tree.stages)):
            self._add_nodes(t)

    def minimize_expectation(self, weight: float = 1.0) -> None:
        """Add a multiple of the expected cost to the objective."""
        weights = np.array([weight])
        for t, stage in enumerate(self._tree.stages):
            weights = weights[stage.parents] * stage.probabilities
            for nodes, columns, coefficients in self._cost_terms[t]:
                self._objective.append((columns, weights[nodes] * coefficients))
            self._constant += float(weights @ self._offsets[t])

    def minimize_nested(self, formulas: Sequence[Formula]) -> None:
        """Add the nested measure that has these formulas, one for each stage but the last."""
        if not any(formula.hinges for formula in formulas):
            self.minimize_expectation()
            return
        values, definitions = self._add_value_variables()
        self._objective.append((values[0], np.ones(1)))
        for t, formula in enumerate(formulas):
            children = self._tree.stages[t + 1]
            p = children.probabilities
            of_parents = definitions[t][children.parents]
            self._add_entries(of_parents, values[t + 1], -formula.mean * p)
            for hinge in formula.hinges:
                thresholds = self._add_columns(len(values[t]), lower=-np.inf)
                excesses = self._add_columns(len(children), lower=0.0)
                self._add_entries(definitions[t], thresholds, -hinge.threshold_cost)
                self._add_entries(of_parents, excesses, -hinge.caps(p))
                # excess ≥ V(child) − threshold
                rows = self._add_rows(np.zeros(len(children)), np.inf)
                self._add_entries(rows, excesses, 1.0)
                self._add_entries(rows, values[t + 1], -1.0)
                self._add_entries(rows, thresholds[children.parents], 1.0)
                if hinge.threshold_is_mean:
                    rows = self._add_rows(np.zeros(len(thresholds)), 0.0)
                    self._add_entries(rows, thresholds, 1.0)
                    self._add_entries(rows[children.parents], values[t + 1], -p)

    def add_whole_cost(self, formula: Formula, caps: Sequence[Cap], known: Range | None) -> None:
        """Add a formula of the leaves' whole costs to the objective, and the `caps` on them.

        `known` is a range of those costs, from which a term that is not convex gets its big Ms.
        """
        self.minimize_expectation(formula.mean)
        self._constant += formula.constant
        if not formula.nonlinear and not caps:
            return
        values, definitions = self._add_value_variables()
        for t in range(1, len(values)):
            self._add_entries(definitions[t], values[t - 1][self._tree.stages[t].parents], -1.0)

        risk = linearize(replace(formula, mean=0.0), self._tree.leaf_probabilities, caps, known)
        own = slice(len(values[-1]), None)
        added = self._add_columns(len(risk.cost[own]), risk.lower[own], risk.upper[own])
        self._integer[-1] = risk.integer[own]
        columns = np.concatenate([values[-1], added])
        rows = self._add_rows(risk.row_lower, risk.row_upper)
        matrix = risk.matrix
        self._add_entries(rows[entry_rows(matrix)], columns[matrix.indices], matrix.data)
        self._objective.append((columns, risk.cost))
        if len(risk.switched) > 0:
            switched_rows, binaries = risk.switched.T
            limits = risk.row_lower[switched_rows]
            self._indicators = Indicators(rows[switched_rows], columns[binaries], limits)

    def program(self) -> Program:
        """Return the program as it has been built so far."""
        cost = np.zeros(self._width)
        for columns, coefficients in self._objective:
            np.add.at(cost, columns, coefficients)
        rows, columns, entries = map(np.concatenate, zip(*self._entries, strict=True))
        row_lower = np.concatenate(self._row_lower)
        if self._indicators is not None:
            row_lower[self._indicators.rows] = -np.inf
        return Program(
            cost=cost,
            matrix=sparse.csr_array((entries, (rows, columns)), (self._height, self._width)),
            row_lower=row_lower,
            row_upper=np.concatenate(self._row_upper),
            lower=np.concatenate(self._lower),
            upper=np.concatenate(self._upper),
            integer=np.concatenate(self._integer),
            offset=self._constant,
            indicators=self._indicators,
        )

    def _add_nodes(self, t: int) -> None:
        """Set the bounds of the columns of stage `t`, add its rows, and note its costs."""
        stage = self._tree.stages[t]
        heights = np.array([len(each.template.row_lower) for each in stage.programs.families])
        node_heights = heights[stage.programs.family_of(stage.program_of)]
        first_rows = np.cumsum(node_heights) - node_heights
        height = int(node_heights.sum())
        row_lower = np.zeros(height)
        row_upper = np.zeros(height)
        own = np.arange(self._tree.starts[t], self._tree.starts[t + 1])
        cost_terms = []
        offsets = np.zeros(len(stage))
        for family, nodes, ks in stage.programs.by_family(stage.program_of):
            columns = self._columns_of(t, nodes, own)
            self._lower[0][columns] = family.table("lower", ks)[:, own]
            self._upper[0][columns] = family.table("upper", ks)[:, own]
            self._integer[0][columns] = family.template.integer[own]

            matrix = family.template.matrix
            rows = first_rows[nodes, None] + np.arange(matrix.shape[0])
            row_lower[rows] = family.table("row_lower", ks)
            row_upper[rows] = family.table("row_upper", ks)
            self._add_entries(
                self._height + rows[:, entry_rows(matrix)],
                self._columns_of(t, nodes, matrix.indices),
                family.table("entries", ks),
            )

            with_cost = columns_with_cost(family)
            cost_terms.append(
                (
                    np.repeat(nodes, len(with_cost)),
                    self._columns_of(t, nodes, with_cost).ravel(),
                    family.table("cost", ks)[:, with_cost].ravel(),
                )
            )
            offsets[nodes] = family.table("offset", ks)[:, 0]
        self._add_rows(row_lower, row_upper)
        self._cost_terms.append(cost_terms)
        self._offsets.append(offsets)

    def _columns_of(self, t: int, nodes: Integers, path_columns: Integers) -> Integers:
        """Return where some path columns are for each of these nodes of stage `t`."""
        tree = self._tree
        stages = np.searchsorted(tree.starts, path_columns, side="right") - 1
        widths = np.diff(tree.starts)[stages]
        in_first_node = self._starts[stages] + path_columns - np.array(tree.starts)[stages]
        ancestors = np.column_stack(tree.paths_to(t, nodes))
        return in_first_node + ancestors[:, stages] * widths

    def _add_value_variables(self) -> tuple[list[Integers], list[Integers]]:
        """Add each node's V and its row  V − cost = 0. Return those columns and rows by stage."""
        self.has_costs_in_rows = True
        values = []
        definitions = []
        for cost_terms, offsets in zip(self._cost_terms, self._offsets, strict=True):
            values.append(self._add_columns(len(offsets), lower=-np.inf))
            definitions.append(self._add_rows(offsets, offsets))
            self._add_entries(definitions[-1], values[-1], 1.0)
            for nodes, columns, coefficients in cost_terms:
                self._add_entries(definitions[-1][nodes], columns, -coefficients)
        return values, definitions

    def _add_columns(self, count: int, lower: _Numbers, upper: _Numbers = np.inf) -> Integers:
        """Add continuous columns, and return their numbers."""
        self._lower.append(np.broadcast_to(lower, count))
        self._upper.append(np.broadcast_to(upper, count))
        self._integer.append(np.zeros(count, dtype=bool))
        self._width += count
        return np.arange(self._width - count, self._width)

    def _add_rows(self, lower: Floats, upper: _Numbers) -> Integers:
        """Add rows without entries, and return their numbers."""
        self._row_lower.append(lower)
        self._row_upper.append(np.broadcast_to(upper, len(lower)))
        self._height += len(lower)
        return np.arange(self._height - len(lower), self._height)

    def _add_entries(self, rows: Integers, columns: Integers, entries: _Numbers) -> None:
        """Add those entries that are not 0. The three arguments have one shape."""
        values = np.broadcast_to(entries, rows.shape)
        is_kept = values != 0
        self._entries.append(
            (rows[is_kept].astype(np.int32), columns[is_kept].astype(np.int32), values[is_kept])
        )


def plan_in(point: Floats, tree: Tree) -> Plan:
    """Return the plan in a point of the tree's extensive form."""
    tables = []
    start = 0
    for stage in tree.stages:
        end = start + len(stage) * stage.width
        tables.append(point[start:end].reshape(len(stage), stage.width))
        start = end
    return Plan.by_node(tables)


def path_program(tree: Tree, leaf: int) -> Program:
    """Return the program of the path to one leaf, whose columns are the path columns."""
    form = TreeForm(tree.restricted_to(np.array([leaf])))
    form.minimize_expectation()
    return form.program()
