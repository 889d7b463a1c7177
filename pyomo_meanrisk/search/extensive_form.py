"""The extensive form: the first stage, the scenarios and the risk measure as one sparse MILP.

For their three measures, these are the models (17), (19) and (21) of Märkert and Schultz (2004).
The columns are the first stage x, each scenario's recourse y_j, and then the auxiliary variables
that linearize the measure and the *caps*, which are the user's limits on risk.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures.linear import Range, lift
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular

from .evaluation import Evaluation
from .objective import Objective

#: With very many scenarios, their probabilities would take the costs down to the solver's
#: tolerances. So the objective is scaled to have costs about as large as with this many.
_UNSCALED_SCENARIOS = 1000


class ExtensiveForm:
    """The extensive form for an objective, with conversions between its points and evaluations.

    `block_angular` holds the scenarios' constraints and costs. `cost_range` has bounds on the
    scenario costs, from which a measure that counts scenarios above a threshold gets its big Ms.
    """

    def __init__(
        self,
        objective: Objective,
        block_angular: BlockAngular,
        has_all_scenarios: bool,
        cost_range: Range | None = None,
    ) -> None:
        self._objective = objective
        #: The scenarios side by side, without the measure.
        self.block_angular = block_angular
        #: Whether the form has every scenario of the problem, and not just a sample.
        self.has_all_scenarios = has_all_scenarios

        doublings = math.floor(math.log2(len(objective.p) / _UNSCALED_SCENARIOS))
        #: The program's objective is this many times the search's. A power of two loses no digits.
        self.scale = 2.0 ** max(doublings, 0)

        program = block_angular.under(objective.formula, objective.p, objective.caps, cost_range)
        program = program.with_leading_cost(objective.outside)
        #: The MILP to give to a solver.
        self.program = replace(
            program, cost=self.scale * program.cost, offset=self.scale * program.offset
        )

    def evaluation(self, z: Floats) -> Evaluation | None:
        """Return the decision in a solver's point `z`, with the costs of the recourse in it.

        Return None if the point breaks a row once its integer variables are rounded.
        """
        constraints = self.block_angular.program
        starts = self.block_angular.starts
        both_stages = constraints.rounded(z[: starts[-1]])
        if len(constraints.violated_rows(both_stages)) > 0:
            return None
        x, *recourse = np.split(both_stages, starts[:-1])
        costs = self.block_angular.scenario_costs(both_stages)
        return Evaluation(
            x,
            lower=np.full(len(costs), -math.inf),  # The recourse need not be optimal.
            upper=costs,
            recourse=dict(enumerate(recourse)),
            magnitude=float(np.abs(both_stages).max(initial=0)),
        )

    def point(self, evaluation: Evaluation) -> Floats | None:
        """Return an evaluated decision as a point of the program, with its auxiliary variables.

        Return None if the second-stage values of some scenario have not been kept.
        """
        objective = self._objective
        scenario_count = len(objective.p)
        recourse = dict(evaluation.recourse)  # A copy, since another thread may change it.
        parts = [evaluation.x]
        for j in range(scenario_count):
            y = recourse.get(j)
            if y is None:
                return None
            parts.append(y)
        both_stages = np.concatenate(parts)

        costs = self.block_angular.scenario_costs(both_stages)
        lifted = lift(objective.formula, costs, objective.p, objective.caps)
        auxiliary = lifted[scenario_count:]  # The lifted point begins with the costs themselves.
        return np.concatenate([both_stages, auxiliary])
