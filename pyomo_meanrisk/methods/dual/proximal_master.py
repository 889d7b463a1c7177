"""The master problem of the proximal bundle method, which chooses the next trial point.

The master maximizes the cutting-plane model of the dual function, less a quadratic penalty on the
distance from the stability center (Kiwiel 1990). Here the model has its own cuts for each *group*
of scenarios that shares a subproblem. The dual variables are the multipliers λ on the groups'
copies of the first stage, the risk weights h of each *hinge* (a term that charges for cost above
the mean or in a tail), and a limit multiplier μ for each *cap* (a limit, as a formula ≤ 0).

The data are::

    t           the step length, in units of cost
    π_g, p_j    the probabilities of group g and of scenario j
    σ_k, c      the usual spread of first-stage variable k, and of the costs
    c_l, b_l    the usual spread of cap l, and the constant of its formula
    x_i, f_i    the first stage and the scenario costs of cut i
    e_i         how far cut i is above its group's model at the center
    r_il        what cut i contributes to the terms of cap l that are sums over scenarios

The variables are steps from the center, scaled so that all are of about the same size::

    u_gk        λ_gk changes by  t π_g u_gk / σ_k
    τ_g         the model of group g gains  t π_g τ_g
    w_j, m      h_j changes by  t p_j w_j / c,  and m is the mean of w (one such block per hinge)
    v_l         μ_l changes by  t v_l / c_l

The quadratic program is::

    maximize    Σ π_g τ_g + Σ b_l v_l / c_l − ½ (Σ π_g u_gk² + Σ p_j w_j² + Σ v_l²)

    subject to  τ_g ≤ e_i / (t π_g) + Σ_k u_gk x_ik / σ_k            for each cut i of group g
                      + Σ_{j in g} p_j (w_j − m) f_ij / (π_g c)
                      + Σ_l v_l r_il / (π_g c_l)
                Σ_g π_g u_g = 0                                       the λ_g keep their sum
                Σ_j p_j w_j = m                                       for each hinge
                0 ≤ h_j ≤ the hinge's charge for scenario j,  μ ≥ 0   after the step

The cut of a ray has 0 in place of τ_g. Only a hinge above the mean has the variable m. The weights
of a tail keep their sum, so there m is 0. If a hinge belongs to cap l, the range of its weights and
the sum of a tail's weights grow with μ_l.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.measures import Hinge
from pyomo_meanrisk.search.proposals import Scales

from .bundle import Bundle, by_group
from .dual_function import DualFunction, DualPoint
from .interior_point import QuadraticProgram, minimize

#: Every bound on a step is widened by this, so that the program has an interior even where a risk
#: weight has no range. The trial point is projected onto the admissible set afterwards.
_BOUND_WIDENING = 1e-9


class MasterSolution(NamedTuple):
    """The trial point that the master problem suggests."""

    #: The trial point, which is admissible.
    point: DualPoint
    #: The model's value at the trial point, less its value at the center.
    predicted_gain: float
    #: The dual of each cut. The duals of a group's points sum to its probability, and are the
    #: weights of those points in a solution of the convexified primal problem.
    cut_weights: Floats


def solve_master(
    bundle: Bundle, dual: DualFunction, *, center: DualPoint, scales: Scales, step_length: float
) -> MasterSolution:
    """Solve the master problem around `center`. A greater `step_length` goes further from it."""
    pool = dual.search.pool
    master = _Master(bundle, dual, center, scales, step_length)
    z, row_duals = pool.call(lambda: minimize(master.program(), pool.clock))
    point = dual.project(master.dual_point(z))

    # The gain is computed at the projected point, so it does not rest on the accuracy of z.
    has_model = np.isfinite(master.model_at_center)
    group_gains = bundle.model_values(dual, point)[has_model] - master.model_at_center[has_model]
    limit_steps = point.limit_multipliers - center.limit_multipliers
    cap_constants = [cap.constant for cap in dual.caps]
    gain = float(group_gains.sum()) + float(limit_steps @ cap_constants)
    if not np.isfinite(gain):
        gain = 0.0

    cut_weights = row_duals[: len(bundle)] / master.objective_scale
    return MasterSolution(point, gain, cut_weights)


class _Block(NamedTuple):
    """One block of the master's variables, with all that the program says about them."""

    #: Matrices that, side by side, are the block's columns in the rows of the cuts.
    in_cuts: list[Any]
    #: The block's equations, in which no other block appears.
    links: Any
    #: The variables' curvature and cost, in an objective that is minimized.
    curvature: Floats
    cost: Floats
    #: The variables' bounds.
    lower: Floats
    upper: Floats


class _CutCoefficients(NamedTuple):
    """The right sides of the cuts, as matrices with one row per cut."""

    #: The coefficients of u.
    of_multipliers: sparse.csr_array
    #: The coefficients of w, which are the same for every hinge.
    of_weights: sparse.csr_array
    #: The constant that has been subtracted from all scenario costs.
    cost_shift: float


class _Master:
    """Builds the quadratic program, and turns its solution into a dual point.

    The variables are in the order u, τ, then w and m of each hinge, and last v.
    """

    def __init__(
        self,
        bundle: Bundle,
        dual: DualFunction,
        center: DualPoint,
        scales: Scales,
        step_length: float,
    ) -> None:
        self._bundle = bundle
        self._dual = dual
        self._center = center
        self._scales = scales
        self._step_length = step_length
        self._p = dual.search.pool.p
        self._group_probabilities = dual.group_probabilities
        self._group_count = len(self._group_probabilities)
        self._hinges = dual.lagrangian(center.limit_multipliers).coupled
        #: The first-stage variables that the box does not fix. Only their multipliers move.
        self._free = np.flatnonzero(dual.box.lower < dual.box.upper)
        #: The scenarios of positive probability. Only their risk weights move.
        self._possible = np.flatnonzero(self._p > 0)
        #: The number of variables u.
        self._multiplier_count = self._group_count * len(self._free)
        #: c_l. A cap on a probability has no unit of cost.
        self._cap_scales = np.array([1.0 if cap.is_chance else scales.cost for cap in dual.caps])

        #: Each group's model at the center, which is +inf if the bundle has no point of the group.
        self.model_at_center = bundle.model_values(dual, center)
        #: The objective is multiplied by this, which brings its probabilities near 1.
        self.objective_scale = self._group_count

    def program(self) -> QuadraticProgram:
        """Return the master problem, as a minimization."""
        coefficients = self._cut_coefficients()
        blocks = [self._multiplier_block(coefficients), self._gain_block()]
        for hinge, weights in zip(self._hinges, self._center.risk_weights, strict=True):
            blocks.append(self._weight_block(coefficients, hinge, weights))

        cuts = sparse.hstack([part for block in blocks for part in block.in_cuts], format="csr")
        no_gain_rows = self._no_gain_rows(column_count=cuts.shape[1])
        links = sparse.block_diag([block.links for block in blocks], format="csr")
        program = QuadraticProgram(
            curvature=self.objective_scale * np.concatenate([block.curvature for block in blocks]),
            cost=self.objective_scale * np.concatenate([block.cost for block in blocks]),
            rows=sparse.vstack([cuts, no_gain_rows], format="csr"),
            row_limits=np.append(self._cut_limits(), np.zeros(no_gain_rows.shape[0])),
            links=links,
            link_values=np.zeros(links.shape[0]),
            lower=np.concatenate([block.lower for block in blocks]),
            upper=np.concatenate([block.upper for block in blocks]),
        )
        if self._dual.caps:
            program = self._with_limit_multipliers(program, coefficients.cost_shift)
        return program

    def dual_point(self, z: Floats) -> DualPoint:
        """Return the center, moved by the scaled steps in the program's solution `z`."""
        center = self._center
        t = self._step_length

        u = z[: self._multiplier_count].reshape(self._group_count, len(self._free))
        multipliers = center.multipliers.copy()
        multipliers[:, self._free] += (
            t * self._group_probabilities[:, None] * u / self._scales.x[self._free]
        )

        risk_weights = []
        for columns, old_weights in zip(self._weight_columns(), center.risk_weights, strict=True):
            weights = old_weights.copy()
            weights[self._possible] += t * self._p[self._possible] * z[columns] / self._scales.cost
            risk_weights.append(weights)

        v = z[len(z) - len(self._cap_scales) :]
        limit_multipliers = center.limit_multipliers + t * v / self._cap_scales
        return DualPoint(multipliers, tuple(risk_weights), limit_multipliers)

    # The blocks of variables

    def _multiplier_block(self, coefficients: _CutCoefficients) -> _Block:
        """Return the block of u, with the links Σ π_g u_g = 0."""
        free_count = len(self._free)
        return _Block(
            in_cuts=[-coefficients.of_multipliers],
            links=sparse.kron(self._group_probabilities[None], sparse.eye_array(free_count)),
            curvature=np.repeat(self._group_probabilities, free_count),
            cost=np.zeros(self._multiplier_count),
            lower=np.full(self._multiplier_count, -np.inf),
            upper=np.full(self._multiplier_count, np.inf),
        )

    def _gain_block(self) -> _Block:
        """Return the block of τ, which appears in the cuts of points but not in those of rays."""
        count = self._group_count
        own_group = sparse.eye_array(count, format="csr")[self._bundle.group]
        is_point = ~self._bundle.is_ray[:, None]
        return _Block(
            in_cuts=[own_group.multiply(is_point)],
            links=sparse.csr_array((0, count)),
            curvature=np.zeros(count),
            cost=-self._group_probabilities,
            lower=np.full(count, -np.inf),
            upper=np.full(count, np.inf),
        )

    def _weight_block(
        self, coefficients: _CutCoefficients, hinge: Hinge, weights: Floats
    ) -> _Block:
        """Return the block of w and m for a `hinge` that has these `weights` at the center."""
        p = self._p[self._possible]
        steps_per_weight = self._scales.cost / self._step_length / p
        room_below = weights[self._possible]
        charges = hinge.caps(self._p)  # The upper bounds on the weights.
        room_above = (charges - weights)[self._possible]
        without_mean = _Block(
            in_cuts=[-coefficients.of_weights],
            links=sparse.csr_array(p[None]),
            curvature=p,
            cost=np.zeros(len(p)),
            lower=-room_below * steps_per_weight - _BOUND_WIDENING,
            upper=room_above * steps_per_weight + _BOUND_WIDENING,
        )
        if not hinge.threshold_is_mean:
            return without_mean

        # Weight on a cost above the mean counts against all scenarios, by way of the variable m.
        mean_in_cuts = sparse.csr_array(coefficients.of_weights.sum(axis=1)[:, None])
        return _Block(
            in_cuts=[*without_mean.in_cuts, mean_in_cuts],
            links=sparse.csr_array(np.append(p, -1.0)[None]),
            curvature=np.append(without_mean.curvature, 0.0),
            cost=np.append(without_mean.cost, 0.0),
            lower=np.append(without_mean.lower, -np.inf),
            upper=np.append(without_mean.upper, np.inf),
        )

    def _weight_columns(self) -> list[slice]:
        """Return the columns of w for each hinge."""
        columns = []
        start = self._multiplier_count + self._group_count
        for hinge in self._hinges:
            end = start + len(self._possible)
            columns.append(slice(start, end))
            start = end + 1 if hinge.threshold_is_mean else end
        return columns

    # The rows

    def _cut_coefficients(self) -> _CutCoefficients:
        """Return the coefficients of u and w in the cuts.

        The links make a shift that is common to all points cancel in the objective. So the points
        are shifted by their medians, which keeps the coefficients small. That needs a point in
        every group.
        """
        bundle = self._bundle
        scenario_group = self._dual.search.pool.group
        is_point = ~bundle.is_ray
        # Like `bundle.costs`, these two have an entry for each scenario of each cut's group.
        scenario_numbers = np.arange(len(scenario_group))
        scenarios = by_group(scenario_numbers, scenario_group).astype(int)[bundle.group]
        p = by_group(self._p, scenario_group)[bundle.group]

        x = bundle.x[:, self._free]
        costs = bundle.costs
        cost_shift = 0.0
        if np.isfinite(self.model_at_center).all():
            x_shift = np.median(x[is_point], axis=0)
            cost_shift = float(np.median(costs[is_point][p[is_point] > 0]))
            x = np.where(is_point[:, None], x - x_shift, x)
            costs = np.where(is_point[:, None], costs - cost_shift, costs)

        free_count = len(self._free)
        of_multipliers = _sparse_rows(
            values=x / self._scales.x[self._free],
            columns=bundle.group[:, None] * free_count + np.arange(free_count),
            column_count=self._multiplier_count,
        )
        of_weights = _sparse_rows(
            values=p * costs / self._group_probabilities[bundle.group, None] / self._scales.cost,
            columns=scenarios,
            column_count=len(scenario_group),
        )
        return _CutCoefficients(of_multipliers, of_weights[:, self._possible], cost_shift)

    def _cut_limits(self) -> Floats:
        """Return e_i / (t π_g) for each cut. For a ray, e_i is its rate of change at the center."""
        bundle = self._bundle
        model = np.where(bundle.is_ray, 0, self.model_at_center[bundle.group])
        errors = bundle.cut_values(self._dual, self._center) - model
        return errors / self._group_probabilities[bundle.group] / self._step_length

    def _no_gain_rows(self, column_count: int) -> sparse.csr_array:
        """Return the rows τ_g ≤ 0 for the groups with no point, whose τ_g no cut would bound."""
        all_gains = sparse.eye_array(
            self._group_count, column_count, k=self._multiplier_count, format="csr"
        )
        return all_gains[np.flatnonzero(np.isinf(self.model_at_center))]

    # The limits

    def _with_limit_multipliers(self, qp: QuadraticProgram, cost_shift: float) -> QuadraticProgram:
        """Return `qp` with the variables v, and with the rows by which they move weights' ranges.

        Each v_l appears in every cut, and the interior-point method would fill its whole matrix
        by eliminating a dense column that has curvature. So v comes twice, with a link that makes
        the two equal. The first copy is in the rows. The second has the curvature and the bound.
        """
        dual = self._dual
        cap_count = len(dual.caps)
        column_count = len(qp.cost)
        p = self._p[self._possible]
        weight_columns = self._weight_columns()

        in_rows = np.zeros((len(qp.row_limits), cap_count))
        in_links = np.zeros((len(qp.link_values), cap_count))
        gains = np.array([cap.constant for cap in dual.caps])
        upper = qp.upper.copy()
        range_rows = []
        range_limits = []

        # The hinges of the caps follow those of the objective.
        hinge_number = len(dual.formula.coupled)
        for cap_number, cap in enumerate(dual.caps):
            cap_scale = self._cap_scales[cap_number]
            contributions = self._bundle.separable_values(dual, cap)
            contributions = contributions / self._group_probabilities[self._bundle.group]
            in_rows[: len(self._bundle), cap_number] = -contributions / cap_scale

            scale_ratio = self._scales.cost / cap_scale
            for hinge in cap.coupled:
                # The weights of a tail sum to μ times `hinge.threshold_cost`. Since that sum now
                # changes, the shift of the costs no longer cancels. The objective makes up for it.
                link_number = len(self._free) + hinge_number
                in_links[link_number, cap_number] = -hinge.threshold_cost * scale_ratio
                gains[cap_number] += hinge.threshold_cost * cost_shift

                # The upper bounds on w grow with v, and so they become rows.
                columns = weight_columns[hinge_number]
                growth = np.zeros((len(p), cap_count))
                charges = hinge.caps(self._p)[self._possible]
                growth[:, cap_number] = charges / p * scale_ratio
                on_weights = sparse.eye_array(len(p), column_count, k=columns.start)
                range_rows.append([on_weights, sparse.csr_array(-growth)])
                range_limits.append(qp.upper[columns])
                upper[columns] = np.inf
                hinge_number += 1

        rows = sparse.block_array([[qp.rows, sparse.csr_array(in_rows)], *range_rows], format="csr")
        rows.resize(rows.shape[0], column_count + 2 * cap_count)
        identity = sparse.eye_array(cap_count)
        links = sparse.block_array(
            [[qp.links, sparse.csr_array(in_links), None], [None, identity, -identity]],
            format="csr",
        )

        zeros = np.zeros(cap_count)
        infinite = np.full(cap_count, np.inf)
        curvature = np.full(cap_count, float(self.objective_scale))
        cost = -self.objective_scale * gains / self._cap_scales
        step_to_zero = -self._center.limit_multipliers * self._cap_scales / self._step_length
        return QuadraticProgram(
            curvature=np.concatenate([qp.curvature, zeros, curvature]),
            cost=np.concatenate([qp.cost, cost, zeros]),
            rows=rows,
            row_limits=np.concatenate([qp.row_limits, *range_limits]),
            links=links,
            link_values=np.append(qp.link_values, zeros),
            lower=np.concatenate([qp.lower, -infinite, step_to_zero - _BOUND_WIDENING]),
            upper=np.concatenate([upper, infinite, infinite]),
        )


def _sparse_rows(values: Floats, columns: Integers, column_count: int) -> sparse.csr_array:
    """Return the sparse matrix whose row i has ``values[i]`` in ``columns[i]``."""
    row_count, entries_per_row = values.shape
    rows = np.repeat(np.arange(row_count), entries_per_row)
    matrix = sparse.csr_array((values.ravel(), (rows, columns.ravel())), (row_count, column_count))
    matrix.eliminate_zeros()
    return matrix
