"""The cuts that stand for a node's future, as rows over its state and its variable θ."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.subproblems.cost_unit import power_of_two

#: A point meets a cut that it misses by no more than this, the tolerance of the solver.
_ABSOLUTE_TOLERANCE = 1e-7
#: Beyond that it may miss by this share of the cut's limit, which is rounding.
_RELATIVE_TOLERANCE = 1e-12
#: A slope below this is noise in the duals, and the solver would drop it.
_LEAST_SLOPE = 1e-9
#: A feasibility cut is scaled up by this, so that a state which meets it to the solver's tolerance
#: is well within the tolerance of the LP that the cut comes from.
_FEASIBILITY_SCALE = 100
#: A steeper optimality cut is scaled down to this slope. The solver's tolerance on the sign of its
#: dual, times a penalty's slope, would otherwise end an LP far above its optimum.
_STEEPEST_SLOPE = 2.0**10
#: It is divided by at most this, so that the solver still sees the coefficient of θ.
_GREATEST_DIVISOR = 2.0**24


class FutureCuts(NamedTuple):
    """The constraints  rows · (state, θ) ≥ limits. New cuts go at the end, and none is removed."""

    #: The coefficient of θ is positive in an optimality cut, and 0 in a feasibility cut.
    rows: Floats
    limits: Floats
    #: Whether there is an optimality cut. Until then θ is fixed at 0, and an LP proves nothing.
    bounds_theta: bool

    @classmethod
    def none(cls, state_size: int) -> "FutureCuts":
        """Return no cuts, for a state with this many columns."""
        return cls(np.zeros((0, state_size + 1)), np.zeros(0), bounds_theta=False)

    def with_optimality_cut(self, state: Floats, value: float, slopes: Floats) -> "FutureCuts":
        """Return the cuts with  θ ≥ value + slopes · (s − state),  for any state s."""
        slopes = np.where(np.abs(slopes) < _LEAST_SLOPE, 0, slopes)
        limit = value - float(slopes @ state)
        steepness = np.abs(slopes).max(initial=0) / _STEEPEST_SLOPE
        divisor = power_of_two(np.clip(steepness, 1, _GREATEST_DIVISOR))
        cuts = self._with_row(np.append(-slopes, 1) / divisor, limit / divisor)
        return cuts._replace(bounds_theta=True)

    def with_feasibility_cut(self, cut: Floats) -> "FutureCuts":
        """Return the cuts with  slopes · s + constant ≤ 0,  given the slopes and the constant."""
        scaled = _FEASIBILITY_SCALE * cut
        return self._with_row(np.append(-scaled[:-1], 0), scaled[-1])

    def are_met(self, point: Floats, since: int) -> bool:
        """Return whether a point (state, θ) meets all cuts from the number `since` on."""
        limits = self.limits[since:]
        room = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * np.abs(limits)
        return bool((self.rows[since:] @ point >= limits - room).all())

    def least_theta(self, state: Floats) -> float:
        """Return the least θ that the optimality cuts allow at a state."""
        needed = self.limits - self.rows[:, :-1] @ state
        of_theta = self.rows[:, -1]
        has_theta = of_theta > 0
        return float((needed[has_theta] / of_theta[has_theta]).max(initial=-math.inf))

    def _with_row(self, row: Floats, limit: float) -> "FutureCuts":
        return self._replace(rows=np.vstack([self.rows, row]), limits=np.append(self.limits, limit))
