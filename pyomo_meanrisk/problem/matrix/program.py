"""A mixed-integer linear program in matrix form.

Every solver in the package takes a `Program`: a scenario, the extensive form and a master problem
all are one. In a scenario the first-stage variables x are the leading columns, and the second-stage
variables y follow. A program is immutable. Its methods return variants that share the arrays which
they do not change.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Flags, Floats, Integers

#: How far a row may be violated, in units in which its terms are of an ordinary size. It is a
#: little more than the solvers' own tolerance, so that their solutions pass.
FEASIBILITY = 2e-6
#: How far a value may be from an integer and still count as that integer, as in the solvers.
INTEGRALITY = 1e-6
#: The relative error that a solver's arithmetic leaves in a large value of a continuous variable.
_CONTINUOUS_ERROR = 1e-14
#: The relative error of a term with an integer variable. An integer is exact, so a big M on it
#: earns its row no more room than rounding the sum does.
_INTEGER_ERROR = 1e-15


class Indicators(NamedTuple):
    """Indicator constraints: rows that have a lower limit only while a binary column is 0.

    They stand where a big-M row would, if an M were known.
    """

    #: The row of each indicator constraint.
    rows: Integers
    #: The binary column that switches each row off.
    columns: Integers
    #: The lower limit of each row while its binary is 0.
    limits: Floats


@dataclass(frozen=True, eq=False)
class Program:
    """The program  min cost·z + offset,  row_lower ≤ matrix z ≤ row_upper,  lower ≤ z ≤ upper.

    Programs share their arrays, so nothing may write to one.
    """

    #: The objective coefficient of each column.
    cost: Floats
    #: The constraint matrix, which may store explicit zeros.
    matrix: sparse.csr_array
    #: The limits of each row, infinite where there is none.
    row_lower: Floats
    row_upper: Floats
    #: The bounds of each column, infinite where there is none.
    lower: Floats
    upper: Floats
    #: Whether each column is an integer variable.
    integer: Flags
    #: The constant of the objective.
    offset: float = 0.0
    #: The indicator constraints. Their rows are free in `row_lower`, so code that ignores this
    #: field solves a relaxation.
    indicators: Indicators | None = None

    @property
    def size(self) -> int:
        """The number of entries plus that of columns: about what it takes to store and to load."""
        return self.matrix.nnz + len(self.cost)

    def has_the_shape_of(self, other: "Program") -> bool:
        """Return whether both programs have the same integer columns and sparsity pattern."""
        return (
            np.array_equal(self.integer, other.integer)
            and np.array_equal(self.matrix.indptr, other.matrix.indptr)
            and np.array_equal(self.matrix.indices, other.matrix.indices)
        )

    def within(self, lower: Floats, upper: Floats) -> "Program":
        """Return this program with the bounds of its leading columns replaced."""
        count = len(lower)
        return replace(
            self,
            lower=np.concatenate([lower, self.lower[count:]]),
            upper=np.concatenate([upper, self.upper[count:]]),
        )

    def with_leading_cost(self, cost: Floats) -> "Program":
        """Return this program with `cost` added to the cost of its leading columns."""
        added = np.pad(cost, (0, len(self.cost) - len(cost)))
        return replace(self, cost=self.cost + added)

    def with_cuts(self, cuts: Sequence[Floats]) -> "Program":
        """Return this program with further rows  slopes·x + constant ≤ 0  on its leading columns.

        Each cut is one array: the slopes, followed by the constant.
        """
        if not len(cuts):
            return self
        table = np.array(cuts)
        constants = table[:, -1]
        rows = sparse.csr_array(table[:, :-1])
        rows.resize(len(cuts), len(self.cost))
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, rows], format="csr"),
            row_lower=np.append(self.row_lower, np.full(len(cuts), -np.inf)),
            row_upper=np.append(self.row_upper, -constants),
        )

    def with_rows(self, kept: Flags | Integers) -> "Program":
        """Return this program with only the rows `kept`."""
        return replace(
            self,
            matrix=self.matrix[kept],
            row_lower=self.row_lower[kept],
            row_upper=self.row_upper[kept],
        )

    def reordered(self, columns: Sequence[int], rows: Sequence[int]) -> "Program":
        """Return this program with its columns and its rows in these orders."""
        column_order = np.array(columns, dtype=int)
        row_order = np.array(rows, dtype=int)
        matrix = self.matrix[row_order][:, column_order]
        matrix.sort_indices()
        return Program(
            cost=self.cost[column_order],
            matrix=matrix,
            row_lower=self.row_lower[row_order],
            row_upper=self.row_upper[row_order],
            lower=self.lower[column_order],
            upper=self.upper[column_order],
            integer=self.integer[column_order],
            offset=self.offset,
        )

    def relaxed(self) -> "Program":
        """Return the LP relaxation, which has no integer variables and no indicator constraints."""
        return replace(self, integer=np.zeros(len(self.cost), dtype=bool), indicators=None)

    def with_integers_fixed(self, z: Floats) -> "Program":
        """Return the LP that is left when the integer variables keep their values in `z`."""
        values = self.rounded(z)
        fixed = replace(
            self,
            lower=np.where(self.integer, values, self.lower),
            upper=np.where(self.integer, values, self.upper),
        )
        return fixed.without_indicators().relaxed()

    def without_indicators(self) -> "Program":
        """Return the relaxation that keeps an indicator's row only if its binary is fixed at 0."""
        if self.indicators is None:
            return self
        rows, columns, limits = self.indicators
        is_fixed_at_zero = self.upper[columns] < 0.5
        row_lower = self.row_lower.copy()
        row_lower[rows] = np.where(is_fixed_at_zero, limits, -np.inf)
        return replace(self, row_lower=row_lower, indicators=None)

    def without_objective(self) -> "Program":
        """Return the program that only asks for a feasible point."""
        return replace(self, cost=np.zeros(len(self.cost)), offset=0.0)

    def violated_rows(self, z: Floats) -> Integers:
        """Return the rows that `z` violates by more than `FEASIBILITY` and rounding errors."""
        activity = self.matrix @ z
        violation = np.maximum(self.row_lower - activity, activity - self.row_upper)
        if (violation <= FEASIBILITY).all():
            return np.zeros(0, dtype=int)
        value_errors = np.abs(z) * np.where(self.integer, _INTEGER_ERROR, _CONTINUOUS_ERROR)
        allowed = FEASIBILITY + abs(self.matrix) @ value_errors
        # Negated, so that a violation of NaN counts as broken.
        return np.flatnonzero(~(violation <= allowed))

    def rounded(self, z: Floats) -> Floats:
        """Return a solver's point without its noise: integer where it must be, and in bounds."""
        integral = np.where(self.integer, np.round(z), z)
        # Adding zero turns −0.0 into 0.0.
        return np.clip(integral, self.lower, self.upper) + 0.0


def entry_rows(matrix: sparse.csr_array) -> Integers:
    """Return the row of each stored entry, as ``matrix.indices`` gives its column."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
