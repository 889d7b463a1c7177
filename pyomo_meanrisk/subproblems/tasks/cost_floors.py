"""The optimality cuts that take no LP: those of the dual solution 0.

Without its rows, a scenario's recourse costs least with each variable at its cheaper bound::

    f_j(x)  ≥  c_j·x + d_j + Σ_k min(q_jk · lower_jk, q_jk · upper_jk)

In a model of investment and operation, that says that operating costs are not negative. It keeps
the master bounded, which a few cuts from points with too little capacity would not.
"""

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task


class CostFloors(Task[Floats, Floats]):
    """Compute one row per distinct scenario: the cut's slopes, then its constant or −inf."""

    def run(self, context: RankContext) -> Floats:
        local = context.local
        x_count = local.first
        floors = np.empty((len(local.p), x_count + 1))
        for j in range(len(local.p)):
            program = local.own_program(j)
            q = program.cost[x_count:]
            cheaper_bounds = np.select(
                [q > 0, q < 0], [program.lower[x_count:], program.upper[x_count:]]
            )
            floors[j] = np.append(program.cost[:x_count], program.offset + q @ cheaper_bounds)
        return floors

    def join(self, parts: list[Floats]) -> Floats:
        return np.vstack(parts)
