"""What the second-stage LPs at one first stage x̂ yield: cuts, and feasible recourse."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers


class OptimalityCuts(NamedTuple):
    """Lower bounds on the costs of some scenarios, which are linear in x.

    The cost of ``scenarios[i]`` at any x is at least::

        values[i] + slopes[slope_rows[i]] · (x − x̂)
    """

    scenarios: Integers
    #: The value of each cut at x̂.
    values: Floats
    #: Each cut's row of `slopes`. Cuts that come from one dual solution may have the same row.
    slope_rows: Integers
    #: The slopes, with one column per first-stage variable.
    slopes: Floats

    @classmethod
    def join(cls, parts: list["OptimalityCuts"]) -> "OptimalityCuts":
        """Return the cuts of all `parts` in one object."""
        slope_rows = []
        rows_before = 0
        for part in parts:
            slope_rows.append(part.slope_rows + rows_before)
            rows_before += len(part.slopes)
        return cls(
            scenarios=np.concatenate([part.scenarios for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            slope_rows=np.concatenate(slope_rows),
            slopes=np.concatenate([part.slopes for part in parts]),
        )


class FeasibleRecourse(NamedTuple):
    """Recourse that meets all rows and integrality, and so bounds scenario costs from above."""

    scenarios: Integers
    #: Each scenario's total cost at x̂ with this recourse.
    costs: Floats
    #: The recourse itself, with one row per scenario, if it was asked for.
    recourse: Floats | None
    #: The largest magnitude of a value in the recourse.
    magnitude: float

    @classmethod
    def of(
        cls, scenarios: Integers, costs: Floats, y: Floats, keep_recourse: bool
    ) -> "FeasibleRecourse":
        """Return the record of the recourse `y`, which has one row per scenario."""
        magnitude = float(np.abs(y).max(initial=0))
        return cls(scenarios, costs, y if keep_recourse else None, magnitude)


class FeasibilityCut(NamedTuple):
    """An inequality  slopes·x + constant ≤ 0  that x̂ violates.

    It holds for every x at which the `scenarios` have feasible recourse.
    """

    #: The scenarios whose recourse is infeasible at x̂.
    scenarios: Integers
    #: The slopes, followed by the constant.
    cut: Floats
    #: The first stage nearest to x̂ at which the first of the scenarios is feasible, if known.
    nearest: Floats | None


@dataclass
class LpResults:
    """All that some second-stage LPs have shown. Each list holds its data in several pieces."""

    #: The scenarios that need no further LP at x̂, whatever their outcome was.
    solved: list[Integers] = field(default_factory=list)
    #: Lower bounds on scenario costs. A scenario can get one without being solved.
    optimality_cuts: list[OptimalityCuts] = field(default_factory=list)
    #: Upper bounds on scenario costs, from LP solutions that are integer feasible.
    feasible_recourse: list[FeasibleRecourse] = field(default_factory=list)
    feasibility_cuts: list[FeasibilityCut] = field(default_factory=list)
    #: The scenarios whose LP gave no cut of either kind.
    failed: list[Integers] = field(default_factory=list)
    #: Those of the `failed` scenarios whose LP is unbounded.
    unbounded: list[Integers] = field(default_factory=list)
    #: The number of LPs solved, where a block of scenarios counts once per scenario.
    lps: int = 0

    def renumbered(self, start: int) -> "LpResults":
        """Return these results with `start` added to the number of every scenario."""
        if start == 0:
            return self
        return LpResults(
            solved=[start + scenarios for scenarios in self.solved],
            optimality_cuts=[
                cuts._replace(scenarios=start + cuts.scenarios) for cuts in self.optimality_cuts
            ],
            feasible_recourse=[
                each._replace(scenarios=start + each.scenarios) for each in self.feasible_recourse
            ],
            feasibility_cuts=[
                cut._replace(scenarios=start + cut.scenarios) for cut in self.feasibility_cuts
            ],
            failed=[start + scenarios for scenarios in self.failed],
            unbounded=[start + scenarios for scenarios in self.unbounded],
            lps=self.lps,
        )

    @classmethod
    def join(cls, parts: list["LpResults"]) -> "LpResults":
        """Return the results of all `parts`, with `solved` and `optimality_cuts` concatenated."""
        joined = cls()
        for part in parts:
            joined.solved += part.solved
            joined.optimality_cuts += part.optimality_cuts
            joined.feasible_recourse += part.feasible_recourse
            joined.feasibility_cuts += part.feasibility_cuts
            joined.failed += part.failed
            joined.unbounded += part.unbounded
            joined.lps += part.lps
        if len(joined.solved) > 1:
            joined.solved = [np.concatenate(joined.solved)]
        if len(joined.optimality_cuts) > 1:
            joined.optimality_cuts = [OptimalityCuts.join(joined.optimality_cuts)]
        return joined
