"""Progressive hedging whose subproblems are solved on matrices, by all of the hub's workers.

Pyomo's solver interfaces are not thread-safe, and are deaf while they solve. So in the wheel that
`solve` runs, the hub loads the scenarios into a *pool*, as the spokes do. mpi-sppy still keeps the
multipliers W, the average first stage and rho, on Pyomo models that only hold values. Those are in
the user's units, and the pool's numbers are scaled.

With integer recourse, the first iterations solve only the LP relaxations. They are many times
quicker, so the xhat spoke soon has proposals that nearly agree.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.search.proposals import scales_of
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.tasks.proximal import ProximalTerm, SolveProximal

from .cylinder_search import CylinderSearch, multipliers_by_group
from .hub import MeanRiskPH

#: The iterations on LP relaxations. Together they take about as long as one on MILPs.
_LP_ITERATIONS = 20
#: Under an iteration limit, they are at most this share of it.
_LP_SHARE_OF_LIMIT = 0.5


class MatrixPH(MeanRiskPH):
    """The hub's algorithm where no extension of the user's needs the Pyomo models solved."""

    def prepare_subproblems(self) -> None:
        """Set up what passes between the iterations."""
        count = len(self.setting.source.names)
        self._slopes = np.ones(count)
        #: Each scenario's cost at its latest solution.
        self._costs = np.zeros(count)
        #: The spread of the scenarios' own optima, once the first rank has those.
        self._spread: Floats | None = None

    def set_slopes(self, slopes: Floats) -> None:
        """Set the coefficient of each scenario's cost."""
        self._slopes = slopes

    def scenario_costs(self) -> Floats:
        """Return the cost of every scenario at its latest solution."""
        return self._costs

    def solve_loop(self, *_arguments: Any, **_keywords: Any) -> None:
        """Solve all subproblems. A scenario that gets no solution keeps its last one."""
        models = list(self.local_scenarios.values())
        local_multipliers = np.array([_values_of(model, "W") for model in models])
        multipliers = self._cylinder_search.gather(local_multipliers)
        solutions = self._cylinder_search.lead(partial(self._solve, multipliers=multipliers))
        for model in models:
            self.claim_no_bound(model)
        if solutions is None:
            return

        x, costs = solutions
        self._costs = np.where(np.isfinite(costs), costs, self._costs)
        for index, model in zip(self.setting.local_indices(self), models, strict=True):
            if np.isfinite(x[index]).all():
                variables = model._mpisppy_data.nonant_indices.values()
                for variable, value in zip(variables, x[index].tolist(), strict=True):
                    variable.set_value(value, skip_validation=True)

    def post_loops(self, extensions: Any = None) -> None:
        """Release the threads. The models have no second-stage values to report on."""
        self._cylinder_search.executor.close()

    def _create_solvers(self, presolve: bool = True) -> None:
        """Give the Pyomo models no solvers."""
        for model in self.local_scenarios.values():
            model._solver_plugin = None

    def _prox_is_quadratic(self) -> bool:
        """Return False, so that mpi-sppy does not ask the models' solvers what they can do."""
        return False

    @cached_property
    def _cylinder_search(self) -> CylinderSearch:
        return CylinderSearch(self.spcomm)

    def _solve(self, search: Search, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return each of the user's scenarios' first stage and cost. This is for the first rank."""
        pool = search.pool
        units = pool.units
        outside_cost = pool.source.outside_cost
        if outside_cost is not None:
            multipliers = multipliers + outside_cost[0]
        targets = Formula(0.0, self.setting.formula.targets)
        lp_iterations = min(_LP_ITERATIONS, _LP_SHARE_OF_LIMIT * self.options["PHIterLimit"])
        task = SolveProximal(
            separable=targets.in_units(units.sign, units.cost, units.shift).separable,
            term=self._proximal_term(search),
            slopes=np.bincount(pool.merged, pool.probabilities * self._slopes).astype(float),
            multipliers=multipliers_by_group(pool, multipliers, units.cost),
            relaxed=pool.integer_recourse and self._PHIter < lp_iterations,
        )
        x, costs = pool.run(task)

        if self._spread is None:
            proposals = np.where(np.isfinite(x), x, 0.0)[pool.group]
            self._spread = scales_of(pool.first_stage.box, proposals, pool.p, costs, pool.p).x
        x_by_scenario = x[pool.group[pool.merged]] * units.first_stage
        return x_by_scenario, units.sign * units.outcomes(costs[pool.merged])

    def _proximal_term(self, search: Search) -> ProximalTerm:
        """Return the proximal term in the pool's units. The first iteration has none."""
        units = search.pool.units
        if self._spread is None:
            zeros = np.zeros(len(units.first_stage))
            return ProximalTerm(center=zeros, rho=zeros, spread=zeros + 1)
        model = next(iter(self.local_scenarios.values()))  # All have the same average and rho.
        return ProximalTerm(
            center=_values_of(model, "xbars") / units.first_stage,
            rho=_values_of(model, "rho") * units.first_stage**2 / units.cost,
            spread=self._spread,
        )


def _values_of(model: Any, name: str) -> Floats:
    """Return the values of one of mpi-sppy's parameters, by first-stage variable."""
    parameter = getattr(model._mpisppy_model, name)
    return np.array([parameter[key].value for key in model._mpisppy_data.nonant_indices], float)
