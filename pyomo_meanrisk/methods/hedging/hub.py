"""The hub: progressive hedging on risk-adjusted scenario objectives.

Progressive hedging (Rockafellar and Wets 1991) minimizes an expectation. Each iteration solves all
scenarios separately, with multipliers W and a proximal term of weight rho that draw their first
stages toward the average. mpi-sppy does that part, in its *hub*. The hub sends its iterates to the
*spokes*, which run on other MPI ranks and send back bounds.

A convex risk measure is no expectation, but it is the maximum of Σ q_j f_j(x) over a set of
risk-adjusted probabilities q. So the optimum is a saddle point. Here we depart from the published
method: scenario j minimizes (q_j / p_j) f_j, and after each iteration q takes a projected ascent
step. That needs no threshold variable in the first stage.

The measure is a multiple of the mean plus some *hinges*: terms that charge for cost above the mean
or in a tail. Each hinge is a maximum of linear functions of the costs, and its *risk weights* h
choose one of those. So q is that multiple of p, plus the slopes that each hinge has at its h. The
ascent step moves h, and projects it back onto the hinge's set of admissible weights.

The hub only steers. Its scenario objectives are surrogates, so it reports no bound and no incumbent
of its own, and a solve that finds no solution leaves the scenario's last one in place.
"""

import math
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from mpisppy.cylinders.hub import PHHub
from mpisppy.extensions.extension import Extension
from mpisppy.opt.ph import PH

from pyomo_meanrisk._common import Floats, ScenarioError
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.pyomo import components
from pyomo_meanrisk.problem.pyomo.excess import reweigh
from pyomo_meanrisk.search.proposals import scales_of, spread
from pyomo_meanrisk.subproblems.solvers.highs import SMALL_MILP
from pyomo_meanrisk.subproblems.solvers.interfaces import dialect_of

from .mpi_windows import making_mpi_progress
from .setting import SETTING_KEY, WheelSetting

#: The least value of q_j / p_j. A scenario whose cost had no weight would report an arbitrary cost.
_MIN_SLOPE = 1e-3
#: A cost that is one standard deviation off moves its risk weight by this fraction of the hinge's
#: scale times its probability. So a weight crosses its range in a few iterations, and not in one.
_ASCENT_STEP = 0.3
#: The time limit of one HiGHS solve. The hub hears signals only between solves.
_MAX_SOLVE_SECONDS = 3.0
#: With n first-stage variables,  rho_i = spread(cost) / (this · n · spread(x_i)²).  The proximal
#: term then stays below the differences in cost, and does not force an early agreement.
_RHO_DIVISOR = 4


class MeanRiskHub(PHHub):
    """mpi-sppy's hub, which also ends at the time limit, or when `setting.watch` asks it to."""

    def main(self) -> None:
        """Run progressive hedging, while answering the spokes' reads."""
        # HiGHS refuses a run whose thread count differs from that of earlier runs on this thread.
        highspy.Highs.resetGlobalScheduler(True)
        try:
            with making_mpi_progress(self.fullcomm):
                super().main()
        finally:
            highspy.Highs.resetGlobalScheduler(True)

    def is_converged(self, screen_trace: bool = True) -> bool:
        """Return whether the hub and its spokes should end. All its ranks get the same answer."""
        setting: WheelSetting = self.opt.options[SETTING_KEY]
        should_end = super().is_converged(screen_trace)
        if setting.watch is not None and self.cylinder_rank == 0:
            iteration = self.current_iteration()
            should_end |= setting.watch(self.BestOuterBound, self.BestInnerBound, iteration)
        return bool(self.allreduce_or(should_end or setting.clock.stopped))


class MeanRiskPH(PH):
    """mpi-sppy's progressive hedging, kept from breaking Σ p W = 0 and from claiming a bound."""

    def Update_W(self, verbose: bool) -> None:
        """Update the multipliers, after averaging each variable's rho over the scenarios.

        With a rho that differs between scenarios, the multipliers would no longer sum to zero.
        """
        models = list(self.local_scenarios.values())
        rho_parameters = [
            [model._mpisppy_model.rho[key] for key in model._mpisppy_data.nonant_indices]
            for model in models
        ]
        rho_values = np.array([[rho.value for rho in row] for row in rho_parameters])
        p = np.array([model._mpisppy_probability for model in models])
        averages = self.mpicomm.allreduce(p @ rho_values)
        for row in rho_parameters:
            for rho, average in zip(row, averages.tolist(), strict=True):
                rho.value = average
        super().Update_W(verbose)

    def solve_one(self, solver_options: Any, k: str, s: Any, **keywords: Any) -> float:
        """Solve the model `s` of the scenario named `k`, and return the seconds that it took."""
        setting: WheelSetting = self.options[SETTING_KEY]
        options = self._options_for_one_solve(solver_options)
        seconds = 0.0
        if not setting.clock.stopped:
            # A solve that finds nothing is neither an error nor worth a message.
            keywords |= {"gripe": False, "need_solution": False}
            try:
                seconds = super().solve_one(options, k, s, **keywords)
            except Exception as error:
                raise ScenarioError(f"The solver failed on scenario {k!r}: {error}") from error
        # The model's last values will do as a solution, and its objective bounds nothing.
        s._mpisppy_data.solution_available = True
        s._mpisppy_data.outer_bound = -math.inf if self.is_minimizing else math.inf
        return seconds

    def _options_for_one_solve(self, mpisppy_options: Any) -> dict[str, Any]:
        """Return the solver's options: our defaults, then mpi-sppy's, and last the user's."""
        setting: WheelSetting = self.options[SETTING_KEY]
        solver_name = self.options["solver_name"]
        options: dict[str, Any] = {}
        if setting.solver == "highs":
            options.update(SMALL_MILP)
            options["time_limit"] = min(_MAX_SOLVE_SECONDS, setting.clock.remaining)
        options.update(dialect_of(solver_name).options)
        options.update(mpisppy_options or {})
        options.update(setting.solver_options or {})
        if "highs" in solver_name:
            options.setdefault("threads", setting.workers)
        return options


class RiskAdjustment(Extension):
    """The extension of progressive hedging that ascends in the risk weights, and chooses rho."""

    def __init__(self, ph: Any) -> None:
        super().__init__(ph)
        self._setting: WheelSetting = ph.options[SETTING_KEY]
        source = self._setting.source
        formula = self._setting.formula
        self._p = source.probabilities
        #: 1 where the models minimize a cost, and −1 where they maximize a profit.
        self._sign = source.first_stage.sign
        #: The terms that q stands for. An excess over a fixed target separates by scenario, and
        #: goes into the models as it is.
        self._weighted_terms = Formula(formula.mean, formula.coupled)
        #: For each hinge of those terms, one weight per scenario.
        self._risk_weights = [
            hinge.project(np.zeros_like(self._p), self._p) for hinge in formula.coupled
        ]
        #: The scenario costs of the last iteration.
        self._previous_costs: Floats | None = None
        #: For each of this rank's scenarios, the Pyomo block that holds its cost and its slope.
        self._blocks = [reweigh(model, formula.targets) for model in ph.local_scenarios.values()]

        self._add_outside_cost(ph)
        _give_all_variables_values(ph)
        self._set_slopes()

    def post_iter0(self) -> None:
        """Choose rho and take the first ascent step, once every scenario has been solved alone."""
        costs = self._gather_costs()
        if self.opt.options["choose_rho"]:
            self._choose_rho(costs)
        self._ascend(costs)

    def enditer(self) -> None:
        """Take an ascent step after an iteration of progressive hedging."""
        self._ascend(self._gather_costs())

    def _add_outside_cost(self, ph: Any) -> None:
        """Add the first-stage cost that is outside the measure to every scenario's objective."""
        outside_cost = self._setting.source.outside_cost
        if outside_cost is None:
            return
        coefficients = self._sign * outside_cost[0]
        for name, model in ph.local_scenarios.items():
            first_stage = model._mpisppy_node_list[0].nonant_vardata_list
            ph.saved_objectives[name].expr += components.linear(coefficients, first_stage)

    def _gather_costs(self) -> Floats:
        """Return the cost of every scenario at its latest solution, from all ranks of the hub."""
        local_costs = [self._sign * pyo.value(block.outcome) for block in self._blocks]
        return np.concatenate(self.opt.mpicomm.allgather(local_costs))

    def _ascend(self, costs: Floats) -> None:
        """Move risk weight toward the scenarios whose `costs` are above the mean.

        With the costs f of this iteration, f' of the last, and the standard deviation σ of f::

            g = 2 f − f'
            h ← project(h + _ASCENT_STEP · scale · p · (g − E g) / σ)
        """
        p = self._p
        # An optimistic gradient step, which damps the circling of plain descent and ascent.
        extrapolated = costs
        if self._previous_costs is not None:
            extrapolated = 2 * costs - self._previous_costs
        self._previous_costs = costs

        _, deviations = spread(costs[:, None], p)
        standard_deviation = float(deviations[0]) or 1.0
        direction = (extrapolated - p @ extrapolated) / standard_deviation
        self._risk_weights = [
            hinge.project(weights + _ASCENT_STEP * hinge.scale * p * direction, p)
            for hinge, weights in zip(self._weighted_terms.hinges, self._risk_weights, strict=True)
        ]
        self._set_slopes()

    def _set_slopes(self) -> None:
        """Set the coefficient of each local scenario's cost to q_j / p_j."""
        p = self._p
        q, _ = self._weighted_terms.minorant(self._risk_weights, p)
        for j, block in zip(self._setting.local_indices(self.opt), self._blocks, strict=True):
            slope = float(q[j] / p[j]) if p[j] > 0 else 0.0
            block.slope.value = max(slope, _MIN_SLOPE)

    def _choose_rho(self, costs: Floats) -> None:
        """Set rho so that the penalty for a usual disagreement is a part of the costs' spread."""
        models = list(self.opt.local_scenarios.values())
        local_first_stages = [
            [variable.value for variable in model._mpisppy_data.nonant_indices.values()]
            for model in models
        ]
        first_stages = np.concatenate(self.opt.mpicomm.allgather(local_first_stages))
        box = self._setting.source.first_stage.box
        scales = scales_of(box, first_stages, self._p, costs, self._p)
        variable_count = len(scales.x)
        rhos = scales.cost / (_RHO_DIVISOR * variable_count * scales.x**2)
        for model in models:
            for key, rho in zip(model._mpisppy_data.nonant_indices, rhos.tolist(), strict=True):
                model._mpisppy_model.rho[key] = rho


def _give_all_variables_values(ph: Any) -> None:
    """Set variables without a value to 0, so that a model has a cost even if no solve succeeds."""
    for model in ph.local_scenarios.values():
        for variable in model.component_data_objects(pyo.Var):
            if variable.value is None:
                variable.set_value(0, skip_validation=True)
