"""The numbers of a family's second-stage LPs, computed for many scenarios at a time.

A family is a set of scenarios whose programs differ only in their numbers. At the first stage x,
the cost of scenario k is  c_k·x + d_k  plus the optimal value of

    min q_k·y  subject to  row_lower_k − T_k x ≤ W_k y ≤ row_upper_k − T_k x,
                           lower_k ≤ y ≤ upper_k.

W is the recourse matrix, and T the technology matrix.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Flags, Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family, is_first_stage_row
from pyomo_meanrisk.problem.matrix.program import FEASIBILITY, Program, entry_rows
from pyomo_meanrisk.subproblems.solvers.request import Solution

#: HiGHS's dual feasibility tolerance. A dual value or reduced cost within it counts as 0.
DUAL_TOLERANCE = 1e-7
#: A value of an LP solution counts as integer within this distance. It allows only for rounding
#: errors, because the LP's cost is then taken for the cost of the rounded solution.
_INTEGER_TOLERANCE = 1e-9
#: The rounding error of a computed value, relative to it. It matters only for very large values.
_RELATIVE_ROUNDING_ERROR = 1e-15
#: A scaled cost above this is a penalty: a variable that misses its bound by the solver's tolerance
#: then changes the scenario's cost by more than noise.
_PENALTY_COST = 100.0


class RecourseBounds(NamedTuple):
    """The bounds of some scenarios' LPs at one first stage x, with one row per scenario."""

    #: The bounds on W y, from which T x has been subtracted.
    row_lower: Floats
    row_upper: Floats
    #: The bounds on y. They have a single row if they are the same in the whole family.
    lower: Floats
    upper: Floats

    def select(self, which: slice | Flags) -> "RecourseBounds":
        """Return the bounds of some of the scenarios."""
        lower = self.lower
        upper = self.upper
        has_one_row_per_scenario = len(lower) == len(self.row_lower)
        if has_one_row_per_scenario:
            lower = lower[which]
            upper = upper[which]
        return RecourseBounds(self.row_lower[which], self.row_upper[which], lower, upper)


class SecondStage:
    """The second stage of a family, split into W, T and the bounds.

    Methods take `scenarios` by their numbers in the family. Their two-dimensional arguments and
    results have one row for each of those scenarios.
    """

    def __init__(self, family: Family, x_count: int) -> None:
        template = family.template
        parts = family.parts
        self.family = family
        #: The number of first-stage variables, which are the family's leading columns.
        self.x_count = x_count
        #: The family's rows that are in the LP: all but the first-stage rows.
        self.rows = np.flatnonzero(~is_first_stage_row(family, x_count))
        #: Which recourse variables are integer.
        self.integer = template.integer[x_count:]
        largest_recourse_costs = family.largest_magnitudes().cost[x_count:]
        #: Whether some cost is so high that a solver's tolerance on its variable matters.
        self.has_penalties = bool((largest_recourse_costs > _PENALTY_COST).any())
        height = len(self.rows)
        width = len(self.integer)
        #: The shape of W.
        self.shape = (height, width)

        # For each entry of the family's matrix: its row in the LP, its column, and its value.
        family_row = entry_rows(template.matrix)
        row = np.searchsorted(self.rows, family_row)
        column = template.matrix.indices
        value = template.matrix.data

        w_entries = np.flatnonzero(column >= x_count)
        self._w_entries = w_entries
        row_starts = np.searchsorted(row[w_entries], np.arange(height + 1)).astype(np.int32)
        #: The recourse matrix W of the family's first scenario.
        self.matrix = sparse.csr_array(
            (value[w_entries], column[w_entries] - x_count, row_starts), self.shape
        )

        # T is stored as a sparse matrix of the entries that all scenarios have in common, and a
        # table of those that vary.
        varying = parts["entries"]
        is_in_t = column[varying.at] < x_count
        #: For each entry of W, whether it differs between scenarios.
        self.varies_in_w = np.isin(w_entries, varying.at)
        #: The rows of the entries of T that vary.
        self.t_rows = row[varying.at[is_in_t]]
        #: The columns of the entries of T that vary.
        self.t_columns = column[varying.at[is_in_t]]
        #: Each scenario's values of the entries of T that vary.
        self.t_values = varying.values[:, is_in_t]
        is_common = np.isin(family_row, self.rows) & (column < x_count)
        is_common[varying.at] = False
        self._common_t = sparse.csr_array(
            (value[is_common], (row[is_common], column[is_common])), (height, x_count)
        )
        self._common_t_transposed = self._common_t.T.tocsr()

        #: Whether W and q are the same in all scenarios, so that every dual solution suits all.
        self.has_fixed_recourse = bool(is_in_t.all() and (parts["cost"].at < x_count).all())
        #: Whether the bounds on y differ between scenarios.
        self.bounds_vary = any((parts[side].at >= x_count).any() for side in ("lower", "upper"))

    def bounds(self, scenarios: Integers, x: Floats) -> RecourseBounds:
        """Return the bounds of the scenarios' LPs at the first stage `x`."""
        table = self.family.table
        t_times_x = self._common_t @ x
        if len(self.t_rows):
            varying_terms = self.t_values[scenarios] * x[self.t_columns]
            t_times_x = t_times_x + scatter_add(varying_terms, self.t_rows, len(t_times_x))
        with_own_bounds = scenarios if self.bounds_vary else scenarios[:1]
        return RecourseBounds(
            row_lower=table("row_lower", scenarios)[:, self.rows] - t_times_x,
            row_upper=table("row_upper", scenarios)[:, self.rows] - t_times_x,
            lower=table("lower", with_own_bounds)[:, self.x_count :],
            upper=table("upper", with_own_bounds)[:, self.x_count :],
        )

    def program(self, scenarios: Integers, bounds: RecourseBounds) -> Program:
        """Return the scenarios' LPs as one LP with a block-diagonal matrix."""
        count = len(scenarios)
        height, width = self.shape
        matrix = self.matrix

        # Every block has the pattern of W, so the CSR arrays are shifted copies of those of W.
        block = np.arange(count, dtype=np.int32)[:, None]
        values = self.family.table("entries", scenarios)[:, self._w_entries].ravel()
        columns = (matrix.indices + width * block).ravel()
        row_starts = matrix.indptr[:-1] + matrix.nnz * block
        row_starts = np.append(row_starts, np.int32(count * matrix.nnz))
        return Program(
            cost=self.family.table("cost", scenarios)[:, self.x_count :].ravel(),
            matrix=sparse.csr_array((values, columns, row_starts), (count * height, count * width)),
            row_lower=bounds.row_lower.ravel(),
            row_upper=bounds.row_upper.ravel(),
            lower=np.broadcast_to(bounds.lower, (count, width)).ravel(),
            upper=np.broadcast_to(bounds.upper, (count, width)).ravel(),
            integer=np.zeros(count * width, dtype=bool),
        )

    def costs(self, scenarios: Integers, x: Floats, y: Floats) -> Floats:
        """Return each scenario's total cost  c·x + q·y + d."""
        cost = self.family.table("cost", scenarios)
        first_stage_costs = cost[:, : self.x_count] @ x
        recourse_costs = np.einsum("kn,kn->k", cost[:, self.x_count :], y)
        offsets = self.family.table("offset", scenarios)[:, 0]
        return first_stage_costs + recourse_costs + offsets

    def cut_slopes(self, scenarios: Integers, duals: Floats) -> Floats:
        """Return the slopes  c − Tᵀπ  of the optimality cuts that the row `duals` π give."""
        first_stage_cost = self.family.table("cost", scenarios)[:, : self.x_count]
        slopes = first_stage_cost - (self._common_t_transposed @ duals.T).T
        if len(self.t_rows):
            varying_terms = self.t_values[scenarios] * duals[:, self.t_rows]
            slopes -= scatter_add(varying_terms, self.t_columns, self.x_count)
        return slopes

    def activities(self, scenarios: Integers, y: Floats) -> Floats:
        """Return each scenario's row activities W y."""
        if self.has_fixed_recourse:
            return (self.matrix @ y.T).T
        entries = self.family.table("entries", scenarios)[:, self._w_entries]
        terms = entries * y[:, self.matrix.indices]
        return scatter_add(terms, entry_rows(self.matrix), self.shape[0])

    def solve_without_variables(self, bounds: RecourseBounds) -> Solution:
        """Solve an LP that has no recourse variables, for which HiGHS would give no answer."""
        activities = np.zeros(bounds.row_lower.shape)
        if is_within(activities, bounds.row_lower, bounds.row_upper).all():
            return Solution(0.0, np.zeros(0))
        return Solution(np.inf)

    def rounded(self, y: Floats) -> Floats:
        """Return the recourse `y` with its integer variables rounded."""
        return np.where(self.integer, np.round(y), y)

    def is_integer(self, y: Floats) -> Flags:
        """Return for each row of `y` whether its integer variables have integer values."""
        values = y[:, self.integer]
        return np.abs(values - np.round(values)).max(axis=1, initial=0) <= _INTEGER_TOLERANCE


def is_within(
    values: Floats, lower: Floats, upper: Floats, tolerance: float = FEASIBILITY
) -> Flags:
    """Return for each row of `values` whether all of it lies between `lower` and `upper`."""
    violations = np.maximum(lower - values, values - upper)
    rounding_errors = _RELATIVE_ROUNDING_ERROR * np.abs(values)
    return (violations - rounding_errors).max(axis=1, initial=0) <= tolerance


def scatter_add(values: Floats, columns: Integers, width: int) -> Floats:
    """Return a table of this `width`, with each ``values[k, i]`` added into ``[k, columns[i]]``."""
    height = len(values)
    flat_positions = columns + width * np.arange(height)[:, None]
    sums = np.bincount(flat_positions.ravel(), values.ravel(), width * height)
    # Without any values, bincount returns integers.
    return sums.astype(float, copy=False).reshape(height, width)
