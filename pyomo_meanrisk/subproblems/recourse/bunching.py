"""Bunching: solve many scenarios with the optimal basis of one.

A *family* is a set of scenarios that differ only in their numbers. Under fixed recourse, its LPs
have the same matrix W and cost q, and differ only in their bounds. An optimal basis of one scenario
is then dual feasible in all, and optimal in each scenario in which its basic solution is within the
bounds. Testing that takes a few matrix products for all scenarios together. See Birge and Louveaux,
*Introduction to Stochastic Programming*, section 5.4.

The textbook's LP has equations and nonnegative variables. Ours has two bounds on each row and
variable, so a basis also records at which bound each nonbasic one is. The loop that chooses the
bases is `FamilySolver.bunch`.
"""

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers

from .second_stage import DUAL_TOLERANCE, RecourseBounds, is_within

#: Bases are inverted as dense matrices, so LPs with more rows than this go without bunching.
MAX_BUNCHING_ROWS = 300
#: Bunching goes on while a basis solves at least this many scenarios, on a moving average. Below
#: that, inverting and testing a basis is not worth the LPs that it saves.
MIN_BUNCH_SIZE = 4
#: How far a basic solution may violate a bound. It is stricter than the solver's own tolerance,
#: since a scenario that fails the test only costs an LP.
_PRIMAL_TOLERANCE = 1e-8


class Basis:
    """The optimal basis of one scenario, ready to be applied to the others of its family."""

    def __init__(
        self,
        cost: Floats,
        dense_matrix: Floats,
        basic_variables: Integers,
        bounds: RecourseBounds,
        y: Floats,
        duals: Floats,
    ) -> None:
        """Invert the basis of an LP with these `bounds`, optimal solution `y` and row `duals`.

        `cost` is q, and `dense_matrix` is W. `basic_variables` is in HiGHS's form: the index of
        each basic column, and −1 − i for each row i whose slack is basic.
        """
        self._matrix = dense_matrix
        self._basic_columns = basic_variables[basic_variables >= 0]
        slack_rows = -1 - basic_variables[basic_variables < 0]
        is_tight = np.ones(len(dense_matrix), dtype=bool)
        is_tight[slack_rows] = False
        #: The nonbasic rows. They hold as equations, and are as many as the basic columns.
        self._tight_rows = np.flatnonzero(is_tight)

        activities = dense_matrix @ y
        row_is_at_lower = _is_at_lower(activities, bounds.row_lower[0], bounds.row_upper[0], duals)
        self._tight_row_is_at_lower = row_is_at_lower[is_tight]
        reduced_costs = cost - duals @ dense_matrix
        self._column_is_at_lower = _is_at_lower(y, bounds.lower[0], bounds.upper[0], reduced_costs)

        basis_matrix = dense_matrix[np.ix_(self._tight_rows, self._basic_columns)]
        self._inverse_transposed = np.linalg.inv(basis_matrix).T

    def solve(self, bounds: RecourseBounds, count: int) -> tuple[Flags, Floats]:
        """Return in which of `count` LPs with these `bounds` the basis is feasible, and their y.

        With the basic columns B and the nonbasic ones N of the tight rows of W, and the bounds b at
        which those rows hold, a basic solution is  y_B = B⁻¹ (b − N y_N).  Its values are moved
        onto any bound that they miss by a tolerance.
        """
        tight = self._tight_rows

        # Nonbasic variables are at a bound, or at 0 if that bound is infinite.
        nonbasic_y = np.where(self._column_is_at_lower, bounds.lower, bounds.upper)
        nonbasic_y[:, self._basic_columns] = 0
        nonbasic_y[np.isinf(nonbasic_y)] = 0
        right_sides = np.where(
            self._tight_row_is_at_lower, bounds.row_lower[:, tight], bounds.row_upper[:, tight]
        )
        y = np.broadcast_to(nonbasic_y, (count, nonbasic_y.shape[1])).copy()

        # A tight row whose bound is infinite gives NaN, and its scenario then fails the tests.
        with np.errstate(invalid="ignore"):
            residuals = right_sides - nonbasic_y @ self._matrix[tight].T
            y[:, self._basic_columns] = residuals @ self._inverse_transposed
            activities = y @ self._matrix.T
            meets_bounds = is_within(y, bounds.lower, bounds.upper, _PRIMAL_TOLERANCE)
            meets_rows = is_within(
                activities, bounds.row_lower, bounds.row_upper, _PRIMAL_TOLERANCE
            )
        return meets_bounds & meets_rows, np.clip(y, bounds.lower, bounds.upper)


def _is_at_lower(values: Floats, lower: Floats, upper: Floats, duals: Floats) -> Flags:
    """Return whether each nonbasic variable or row is to stay at its lower bound, not its upper.

    The sign of its dual value decides, since dual feasibility requires that side. If the dual
    value is 0, either side will do, and we take the nearer one.
    """
    lower_is_nearer = values - lower <= upper - values
    return np.where(np.abs(duals) > DUAL_TOLERANCE, duals > 0, lower_is_nearer)
