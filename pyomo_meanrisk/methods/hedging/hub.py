"""The hub: progressive hedging on risk-adjusted scenario objectives.

Progressive hedging (Rockafellar and Wets 1991) minimizes an expectation. Each iteration solves all
scenarios separately, with multipliers W and a proximal term of weight rho that draw their first
stages toward the average. mpi-sppy does that part, in its *hub*. The hub sends its iterates to the
*spokes*, which run on other MPI ranks and send back bounds.

A risk measure is no expectation, so here we depart from the published method: each scenario's cost
gets a weight, which `scenario_weights` moves after every iteration.

This module solves the subproblems as Pyomo models, which a user's extensions may read and change.
`matrix_ph` solves them for `solve`.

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
from pyomo_meanrisk.problem.pyomo import components
from pyomo_meanrisk.problem.pyomo.excess import reweigh
from pyomo_meanrisk.search.proposals import scales_of
from pyomo_meanrisk.subproblems.solvers.highs import SMALL_MILP
from pyomo_meanrisk.subproblems.solvers.interfaces import dialect_of

from .mpi_windows import making_mpi_progress
from .scenario_weights import ScenarioWeights
from .setting import SETTING_KEY, WheelSetting

#: The time limit of one HiGHS solve. The hub hears signals only between solves.
_MAX_SOLVE_SECONDS = 3.0
#: With n first-stage variables,  rho_i = spread(cost) / (this · n · spread(x_i)²).  The proximal
#: term then stays below the differences in cost, and does not force an early agreement.
_RHO_DIVISOR = 4
#: Costs count as equal if they differ by less than this share of a common decision's regret.
_EQUAL_COST_SHARE = 1e-6


class MeanRiskHub(PHHub):
    """mpi-sppy's hub, which also ends at the time limit, or when `setting.watcher` asks it to."""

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
        if setting.watcher is not None:
            should_end |= setting.watcher.ends_after(self.current_iteration())
        return bool(self.allreduce_or(should_end or setting.clock.stopped))


class MeanRiskPH(PH):
    """mpi-sppy's progressive hedging, kept from breaking Σ p W = 0 and from claiming a bound."""

    @property
    def setting(self) -> WheelSetting:
        """The problem and the options."""
        return self.options[SETTING_KEY]

    def prepare_subproblems(self) -> None:
        """Give each model's cost a slope, and add the other terms of the objective to it."""
        targets = self.setting.formula.targets
        #: For each of this rank's scenarios, the Pyomo block that holds its cost and its slope.
        self._blocks = [reweigh(model, targets) for model in self.local_scenarios.values()]
        self._add_outside_cost()
        _give_all_variables_values(self)

    def set_slopes(self, slopes: Floats) -> None:
        """Set the coefficient of each scenario's cost."""
        for j, block in zip(self.setting.local_indices(self), self._blocks, strict=True):
            block.slope.value = float(slopes[j])

    def scenario_costs(self) -> Floats:
        """Return the cost of every scenario at its latest solution, from all ranks of the hub."""
        sign = self.setting.source.first_stage.sign
        local_costs = [sign * pyo.value(block.outcome) for block in self._blocks]
        return np.concatenate(self.mpicomm.allgather(local_costs))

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
        options = self._options_for_one_solve(solver_options)
        seconds = 0.0
        if not self.setting.clock.stopped:
            # A solve that finds nothing is neither an error nor worth a message.
            keywords |= {"gripe": False, "need_solution": False}
            try:
                seconds = super().solve_one(options, k, s, **keywords)
            except Exception as error:
                raise ScenarioError(f"The solver failed on scenario {k!r}: {error}") from error
        self.claim_no_bound(s)
        return seconds

    def claim_no_bound(self, model: Any) -> None:
        """Tell mpi-sppy that a model's values will do as a solution, but bound nothing."""
        model._mpisppy_data.solution_available = True
        model._mpisppy_data.outer_bound = -math.inf if self.is_minimizing else math.inf

    def _add_outside_cost(self) -> None:
        """Add the first-stage cost that is outside the measure to every scenario's objective."""
        source = self.setting.source
        if source.outside_cost is None:
            return
        coefficients = source.first_stage.sign * source.outside_cost[0]
        for name, model in self.local_scenarios.items():
            first_stage = model._mpisppy_node_list[0].nonant_vardata_list
            self.saved_objectives[name].expr += components.linear(coefficients, first_stage)

    def _options_for_one_solve(self, mpisppy_options: Any) -> dict[str, Any]:
        """Return the solver's options: our defaults, then mpi-sppy's, and last the user's."""
        setting = self.setting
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
    """The extension of progressive hedging that moves the scenarios' weights, and chooses rho."""

    def __init__(self, ph: Any) -> None:
        super().__init__(ph)
        setting: WheelSetting = ph.options[SETTING_KEY]
        self._setting = setting
        self._p = setting.source.probabilities
        sign = setting.source.first_stage.sign
        self._weights = ScenarioWeights(setting.formula, setting.limits, sign, self._p)
        ph.prepare_subproblems()
        ph.set_slopes(self._weights.slopes())

    def post_iter0(self) -> None:
        """Choose rho and take the first ascent step, once every scenario has been solved alone."""
        costs = self.opt.scenario_costs()
        if self.opt.options["choose_rho"]:
            self._choose_rho(costs)
        self._ascend(costs)

    def enditer(self) -> None:
        """Take an ascent step after an iteration of progressive hedging."""
        self._ascend(self.opt.scenario_costs())

    def _ascend(self, costs: Floats) -> None:
        self._weights.ascend(costs)
        self.opt.set_slopes(self._weights.slopes())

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
        cost_scale = scales.cost
        regret = self._regret_of_start(costs)
        if np.ptp(costs) < _EQUAL_COST_SHARE * regret:
            # Where only missing a random target costs anything, the scenarios' own optima are all
            # the same, and say nothing of the size of costs.
            cost_scale = regret
        rhos = cost_scale / (_RHO_DIVISOR * variable_count * scales.x**2)
        for model in models:
            for key, rho in zip(model._mpisppy_data.nonant_indices, rhos.tolist(), strict=True):
                model._mpisppy_model.rho[key] = rho

    def _regret_of_start(self, costs: Floats) -> float:
        """Return the starting decision's expected cost above `costs`, or 0 if there is none."""
        start = self._setting.start.incumbent
        if start is None:
            return 0.0
        sign = self._setting.source.first_stage.sign
        return float(self._p @ (sign * start.upper - costs))


def _give_all_variables_values(ph: Any) -> None:
    """Set variables without a value to 0, so that a model has a cost even if no solve succeeds."""
    for model in ph.local_scenarios.values():
        for variable in model.component_data_objects(pyo.Var):
            if variable.value is None:
                variable.set_value(0, skip_validation=True)
