"""Feasibility cuts, by projecting a first stage onto a scenario's feasible set.

The L-shaped method (Van Slyke and Wets 1969) takes its feasibility cut from an LP that minimizes
the violation of the second-stage rows. We minimize the distance in x instead:

    min Σ_i (up_i + down_i)  subject to  row_lower ≤ T (x̂ + up − down) + W y ≤ row_upper,
                                         x̂ + up − down and y within their bounds,  up, down ≥ 0.

The point  x̂ + up − down  is the one nearest to x̂, in the 1-norm, at which the scenario's LP is
feasible. The cut is the plane that supports the feasible set there, so no other cut is further
from x̂.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.solvers.highs import Highs
from pyomo_meanrisk.subproblems.solvers.lp import Lp

#: A distance up to this is within the solver's tolerance, and gives no cut.
_ZERO_DISTANCE = 1e-9


def feasibility_cut(
    highs: Highs, program: Program, x: Floats
) -> tuple[Floats, Floats | None] | None:
    """Return a feasibility cut that `x` violates, and the nearest feasible first stage.

    `program` is one scenario, with both stages. The cut  slopes·x + constant ≤ 0  is given as its
    slopes followed by its constant. If the scenario is infeasible at every first stage, the cut
    is  1 ≤ 0  and there is no nearest point. The result is None if the scenario is feasible at
    `x`, or if the solver fails.
    """
    x_count = len(x)
    lp = Lp(highs, _projection_lp(program, x))
    solution = lp.solve()
    if solution.infeasible:
        return np.append(np.zeros(x_count), 1.0), None
    if solution.values is None or solution.bound <= _ZERO_DISTANCE:
        return None

    slopes = lp.reduced_costs()[:x_count]
    up, down = np.split(solution.values[len(program.cost) :], 2)
    # The cut passes through the nearest point. A variable that has moved has a slope of ±1, or a
    # steeper one if its bound stopped it. The rows alone then rule out that much more.
    violation = np.abs(slopes) @ (up + down)
    constant = violation - slopes @ x
    return np.append(slopes, constant), x + up - down


def _projection_lp(program: Program, x: Floats) -> Program:
    """Return the LP for the distance from `x` to feasibility, in the columns (x, y, up, down).

    The columns of x stay in the LP, fixed, so that their reduced costs are the slopes of the cut.
    """
    x_count = len(x)
    technology = program.matrix[:, :x_count]
    room_above = np.maximum(program.upper[:x_count] - x, 0)
    room_below = np.maximum(x - program.lower[:x_count], 0)
    with_steps = replace(
        program,
        cost=np.append(np.zeros(len(program.cost)), np.ones(2 * x_count)),
        matrix=sparse.hstack([program.matrix, technology, -technology], format="csr"),
        lower=np.append(program.lower, np.zeros(2 * x_count)),
        upper=np.concatenate([program.upper, room_above, room_below]),
        offset=0.0,
    )
    return with_steps.within(x, x)
