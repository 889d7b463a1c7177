"""What is known of the scenario costs of one first-stage decision.

The cost f_j(x) of scenario j at the decision x is the optimal value of an LP or a MILP. It need
not be known exactly, so an `Evaluation` keeps a proven lower bound and the cost of a feasible
recourse for each scenario. Neither depends on the risk measure.
"""

from dataclasses import dataclass, field

import numpy as np

from pyomo_meanrisk._common import Flags, Floats, Integers

from .tolerances import NOISE

#: A cost is settled once its bounds differ by no more than this share of it, which allows for
#: rounding errors in large costs, plus `_SETTLED_ABSOLUTE`.
_SETTLED_RELATIVE = 1e-9
#: Well below the noise, so that what is left open does not show in the objective.
_SETTLED_ABSOLUTE = NOISE / 10


@dataclass(eq=False)
class Evaluation:
    """Lower and upper bounds on each scenario's cost at one decision."""

    #: The first-stage decision.
    x: Floats
    #: Proven lower bounds on the costs; +inf for a scenario with infeasible recourse.
    lower: Floats
    #: The costs of feasible recourse; +inf where none has been found.
    upper: Floats
    #: The second-stage values behind `upper`, by distinct scenario, where they have been kept.
    recourse: dict[int, Floats | None] = field(default_factory=dict)
    #: Whether the scenarios' LP relaxations have been solved at this decision.
    has_had_lps: bool = False
    #: Whether the MILP of every open scenario has been solved, at least up to a node limit.
    has_had_milps: bool = False
    #: Whether the continuous variables have been optimized with the integer ones fixed.
    polished: bool = False
    #: An upper bound on the magnitudes of the second-stage values behind `upper`.
    magnitude: float = 0.0

    @classmethod
    def blank(cls, x: Floats, count: int) -> "Evaluation":
        """Return an evaluation of `x` that knows nothing yet of its `count` scenarios."""
        return cls(x, lower=np.full(count, -np.inf), upper=np.full(count, np.inf))

    def raise_lower(self, bounds: Floats, where: Integers | slice = slice(None)) -> None:
        """Note proven lower `bounds` on the costs of the scenarios `where`, or of all scenarios.

        A feasible cost overrules a bound that noise has put above it.
        """
        best_bounds = np.maximum(self.lower[where], bounds)
        self.lower[where] = np.minimum(best_bounds, self.upper[where])

    def stays_below(self, magnitude: float) -> bool:
        """Return whether all values of both stages are smaller in magnitude than `magnitude`."""
        largest_in_first_stage = float(np.abs(self.x).max(initial=0))
        return max(self.magnitude, largest_in_first_stage) < magnitude

    @property
    def open(self) -> Flags:
        """For each scenario, whether its cost is not settled yet."""
        # As a product, the relative tolerance leaves an infinite cost infinite, and not NaN.
        shrunk = self.upper * (1 - _SETTLED_RELATIVE * np.sign(self.upper))
        has_gap = self.lower < shrunk - _SETTLED_ABSOLUTE
        return (self.lower != self.upper) & (np.isinf(self.upper) | has_gap)
