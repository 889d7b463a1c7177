"""A primal-dual interior-point method for the bundle method's master problem.

This is the predictor-corrector method of Mehrotra (1992), for a convex quadratic program with a
diagonal Hessian. It departs from the original in its simpler starting point, and in taking one
step length for the primal and the dual variables, as is usual for quadratic programs.

The master has a variable for every scenario and first-stage variable, and highspy's only QP solver
is an active-set method, whose work grows with the square of that number at least. Here the Newton
matrix is block-diagonal by scenario with a thin border, and factors in linear time in its given
order.

The method returns the point that it has reached, optimal or not. The master only suggests where to
evaluate the dual function next, so no bound depends on the accuracy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.subproblems.parallel.clock import Clock

#: A point is optimal once the mean product of slack and dual is below this, and it is feasible.
_COMPLEMENTARITY_TOLERANCE = 1e-8
#: A point is feasible once no residual is above this.
_FEASIBILITY_TOLERANCE = 100 * _COMPLEMENTARITY_TOLERANCE
#: Below this complementarity the method stops, feasible or not. So near the boundary, the Newton
#: matrix is too ill-conditioned for further progress.
_MIN_COMPLEMENTARITY = _COMPLEMENTARITY_TOLERANCE**1.5
#: An inexact answer does no harm, so a program that converges slowly is given up after this.
_MAX_ITERATIONS = 40
#: A step in the duals beyond this size shows that the method diverges.
_MAX_DUAL_STEP = 1e30
#: A step goes this fraction of the way to the boundary, so that slacks and duals stay positive.
_FRACTION_TO_BOUNDARY = 0.995
#: Mehrotra's exponent, which turns the predictor's progress into the centering parameter.
_CENTERING_EXPONENT = 3
#: Added to the diagonal of the Newton matrix, so that it can be factored without pivoting.
_REGULARIZATION = 1e-10
#: Up to this order, sparse matrices cost more in overhead than they save, and a dense
#: factorization is still too small for the BLAS to start threads of its own.
_MAX_DENSE_ORDER = 99
#: About what an iteration takes at least, for a clock that counts work.
_SECONDS_PER_ITERATION = 3e-4
#: About what each entry of the rows adds to an iteration, for the same clock.
_SECONDS_PER_ENTRY = 3e-7


class QuadraticProgram(NamedTuple):
    """A convex quadratic program in the variables z::

        minimize    ½ Σ curvature·z² + cost·z
        subject to  rows·z ≤ row_limits,   links·z = link_values,   lower ≤ z ≤ upper

    A variable is *curved* if its curvature is positive, and *flat* if that is zero. Flat variables
    must have no bounds. The rows should be in block order, and only the links may be dense.
    """

    curvature: Floats
    cost: Floats
    rows: sparse.csr_array
    row_limits: Floats
    links: sparse.csr_array
    link_values: Floats
    lower: Floats
    upper: Floats


class _Variables(NamedTuple):
    """A point of the primal-dual method, or a direction in which to move one."""

    #: The variables of the program.
    z: Floats
    #: The slacks of the inequalities, which are the rows and then the finite bounds.
    slacks: Floats
    #: The duals of the inequalities.
    duals: Floats
    #: The duals of the links.
    link_duals: Floats

    def moved(self, direction: "_Variables", length: float) -> "_Variables":
        """Return this point plus `length` times `direction`."""
        return _Variables(
            z=self.z + length * direction.z,
            slacks=self.slacks + length * direction.slacks,
            duals=self.duals + length * direction.duals,
            link_duals=self.link_duals + length * direction.link_duals,
        )


class _Residuals(NamedTuple):
    """How far a point is from satisfying the linear optimality conditions."""

    #: The gradient of the Lagrangian in z.
    stationarity: Floats
    #: The left side of each inequality, plus its slack, less its limit.
    inequalities: Floats
    #: The left side of each link, less its value.
    links: Floats


def minimize(qp: QuadraticProgram, clock: Clock) -> tuple[Floats, Floats]:
    """Solve `qp` as far as the `clock` allows, and return z and the duals of the rows."""
    system = _NewtonSystem(qp)
    point = system.starting_point()
    for _ in range(_MAX_ITERATIONS):
        clock.charge(_SECONDS_PER_ITERATION + _SECONDS_PER_ENTRY * qp.rows.nnz)
        residuals = system.residuals(point)
        products = point.slacks * point.duals
        complementarity = float(np.mean(products))
        if _has_converged(complementarity, residuals) or clock.stopped:
            break

        # The predictor is the Newton direction toward products of zero.
        try:
            system.factor(point)
            predictor = system.direction(point, residuals, product_change=-products)
        except (RuntimeError, np.linalg.LinAlgError):
            break  # The matrix is singular, so the point so far is the best there is.

        # The further the predictor could go, the less centering is needed.
        predicted = point.moved(predictor, min(_distance_to_boundary(point, predictor), 1))
        reduction = np.mean(predicted.slacks * predicted.duals) / complementarity
        centering = reduction**_CENTERING_EXPONENT

        # The corrector aims at the central path, and makes up for the predictor's quadratic error.
        quadratic_error = predictor.slacks * predictor.duals
        product_change = centering * complementarity - products - quadratic_error
        corrector = system.direction(point, residuals, product_change)
        if not np.isfinite(corrector.z).all() or np.abs(corrector.duals).max() > _MAX_DUAL_STEP:
            break

        length = min(_FRACTION_TO_BOUNDARY * _distance_to_boundary(point, corrector), 1)
        point = point.moved(corrector, length)
    return point.z, point.duals[: len(qp.row_limits)]


def _has_converged(complementarity: float, residuals: _Residuals) -> bool:
    """Return whether a point is optimal, or as near to that as the method can get."""
    if complementarity < _MIN_COMPLEMENTARITY:
        return True
    infeasibility = max(np.abs(residual).max(initial=0) for residual in residuals)
    return complementarity < _COMPLEMENTARITY_TOLERANCE and infeasibility < _FEASIBILITY_TOLERANCE


def _distance_to_boundary(point: _Variables, direction: _Variables) -> float:
    """Return the step length at which the first slack or dual reaches zero."""
    return min(
        _ratio_test(point.slacks, direction.slacks),
        _ratio_test(point.duals, direction.duals),
    )


def _ratio_test(values: Floats, changes: Floats) -> float:
    """Return the largest multiple of `changes` that can be added to `values` and leave them ≥ 0."""
    falling = changes < 0
    return float(np.min(-values[falling] / changes[falling], initial=np.inf))


class _Operator(NamedTuple):
    """A sparse or dense matrix with its transpose, which is then formed only once."""

    matrix: Any
    transpose: Any


class _NewtonSystem:
    """The Newton equations of a quadratic program's optimality conditions.

    The slacks, the duals of the bounds and the curved variables have diagonal blocks, and are
    eliminated. What remains is the symmetric *reduced system*::

        ⎡ A D⁻¹ Aᵀ + S    −B     A D⁻¹ Eᵀ ⎤  ⎡ step in the rows' duals    ⎤
        ⎢     −Bᵀ          0       −Fᵀ    ⎥  ⎢ step in the flat variables ⎥  =  right side
        ⎣ E D⁻¹ Aᵀ        −F     E D⁻¹ Eᵀ ⎦  ⎣ step in the links' duals   ⎦

    The rows are [A B] and the links are [E F], on the curved and the flat variables. D is the
    curvature plus dual / slack of each variable's bounds, and S is slack / dual of the rows. The
    system is factored in this order. The links are dense, and so they come last.
    """

    def __init__(self, qp: QuadraticProgram) -> None:
        self._qp = qp
        self._is_curved = qp.curvature > 0
        variable_count = len(qp.cost)
        row_count = len(qp.row_limits)
        flat_count = int((~self._is_curved).sum())
        order = row_count + flat_count + len(qp.link_values)
        self._is_dense = max(order, variable_count) <= _MAX_DENSE_ORDER

        # The three parts of the reduced system. The rows are also the first of the inequalities.
        self._row_part = slice(0, row_count)
        self._flat_part = slice(row_count, row_count + flat_count)
        self._link_part = slice(row_count + flat_count, None)

        # The finite bounds become inequalities, which follow the rows.
        identity = sparse.eye_array(variable_count, format="csr")
        has_upper = np.isfinite(qp.upper)
        has_lower = np.isfinite(qp.lower)
        bound_rows = sparse.vstack([identity[has_upper], -identity[has_lower]], format="csr")
        self._bound_part = slice(row_count, None)
        self._bound_rows = self._operator(bound_rows)
        self._variable_of_bound = bound_rows.indices
        self._inequalities = self._operator(sparse.vstack([qp.rows, bound_rows], format="csr"))
        self._limits = np.concatenate([qp.row_limits, qp.upper[has_upper], -qp.lower[has_lower]])
        self._links = self._operator(qp.links)

        # The constraints, with one row for each unknown of the reduced system.
        empty_rows = sparse.csr_array((flat_count, variable_count))
        constraints = sparse.vstack([qp.rows, empty_rows, qp.links], format="csr")
        #: A and E.
        self._on_curved = self._operator(constraints[:, self._is_curved])
        into_flat_part = sparse.eye_array(flat_count, order, k=row_count)
        on_flat = self._operator(constraints[:, ~self._is_curved] @ into_flat_part)
        #: −B, −F and their transposes, which are the same in every iteration.
        self._flat_blocks = -(on_flat.matrix + on_flat.transpose)

        #: The diagonal of D⁻¹, as of the last call of `factor`.
        self._inverse_curvature: Floats
        #: Solves the reduced system for a right side, as of the last call of `factor`.
        self._solve_reduced: Callable[[Floats], Any]

    def starting_point(self) -> _Variables:
        """Return z = 0, with slacks of at least 1 and duals that make every product 1."""
        slacks = np.maximum(self._limits, 1.0)
        return _Variables(
            z=np.zeros(len(self._qp.cost)),
            slacks=slacks,
            duals=1 / slacks,
            link_duals=np.zeros(len(self._qp.link_values)),
        )

    def residuals(self, point: _Variables) -> _Residuals:
        """Return the residuals of the linear optimality conditions at `point`."""
        qp = self._qp
        stationarity = (
            qp.curvature * point.z
            + qp.cost
            + self._inequalities.transpose @ point.duals
            + self._links.transpose @ point.link_duals
        )
        return _Residuals(
            stationarity=stationarity,
            inequalities=self._inequalities.matrix @ point.z + point.slacks - self._limits,
            links=self._links.matrix @ point.z - qp.link_values,
        )

    def factor(self, point: _Variables) -> None:
        """Form the reduced system at `point`, and prepare to solve it."""
        bound_terms = (point.duals / point.slacks)[self._bound_part]
        barrier = np.bincount(self._variable_of_bound, bound_terms, minlength=len(point.z))
        self._inverse_curvature = 1 / (self._qp.curvature + barrier)[self._is_curved]

        diagonal = np.full(self._flat_blocks.shape[0], _REGULARIZATION)
        diagonal[self._row_part] += (point.slacks / point.duals)[self._row_part]
        diagonal[self._flat_part] = -_REGULARIZATION  # The pivots of this part are negative.

        on_curved = self._on_curved
        if self._is_dense:
            normal = (on_curved.matrix * self._inverse_curvature) @ on_curved.transpose
            matrix = normal + self._flat_blocks + np.diag(diagonal)
            self._solve_reduced = partial(np.linalg.solve, matrix)
        else:
            scaled = on_curved.matrix @ sparse.diags_array(self._inverse_curvature)
            normal = scaled @ on_curved.transpose
            matrix = sparse.csc_array(normal + self._flat_blocks + sparse.diags_array(diagonal))
            # Neither reordering nor pivoting, which would spoil the block structure.
            factors = splu(matrix, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._solve_reduced = factors.solve

    def direction(
        self, point: _Variables, residuals: _Residuals, product_change: Floats
    ) -> _Variables:
        """Return the Newton direction that removes the `residuals` of the factored `point`.

        To first order, it also changes each product of slack and dual by `product_change`.
        """
        is_curved = self._is_curved
        slacks = point.slacks
        duals = point.duals

        # Eliminate the bounds, and then the curved variables.
        bound_terms = ((product_change + duals * residuals.inequalities) / slacks)[self._bound_part]
        gradient = residuals.stationarity + self._bound_rows.transpose @ bound_terms
        row_terms = (residuals.inequalities + product_change / duals)[self._row_part]
        right_side = np.concatenate([row_terms, gradient[~is_curved], residuals.links])
        right_side -= self._on_curved.matrix @ (self._inverse_curvature * gradient[is_curved])

        solution = self._solve_reduced(right_side)

        # Substitute back for all that was eliminated.
        z_step = np.empty(len(gradient))
        curved_gradient = gradient[is_curved] + self._on_curved.transpose @ solution
        z_step[is_curved] = -self._inverse_curvature * curved_gradient
        z_step[~is_curved] = solution[self._flat_part]
        slack_step = -residuals.inequalities - self._inequalities.matrix @ z_step
        dual_step = (product_change - duals * slack_step) / slacks
        dual_step[self._row_part] = solution[self._row_part]
        return _Variables(
            z=z_step, slacks=slack_step, duals=dual_step, link_duals=solution[self._link_part]
        )

    def _operator(self, matrix: sparse.csr_array) -> _Operator:
        """Store `matrix` and its transpose, as dense arrays if the program is small."""
        if self._is_dense:
            dense = matrix.toarray()
            return _Operator(dense, dense.T)
        return _Operator(matrix, matrix.T.tocsr())
