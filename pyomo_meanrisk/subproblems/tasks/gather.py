"""Bring the scenarios' programs, or their average, to the leading rank. Nothing is solved here.

Scenarios travel as *families*: one program, and a table of the numbers in which they differ.

The average is the program of the expected-value problem,  min_x f(x, E ξ), where ξ stands for the
numbers that vary. If the recourse matrix W and cost q do not vary, the value of the LP relaxation
is convex in ξ. Jensen's inequality then gives a lower bound on the expected cost:

    f_LP(x, E ξ) ≤ E f(x, ξ)    for all x.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.problem.matrix.family import Family, average
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Span, Task


@dataclass(frozen=True)
class GatherScenarios(Task[list[Family], list[Family]]):
    """Collect the `chosen` scenarios, in order and as families."""

    #: By scenario, whether to collect it.
    chosen: Flags

    def for_rank(self, span: Span) -> "GatherScenarios":
        return GatherScenarios(self.chosen[span.scenarios])

    def run(self, context: RankContext) -> list[Family]:
        return context.local.select(np.flatnonzero(self.chosen))

    def join(self, parts: list[list[Family]]) -> list[Family]:
        return [family for part in parts for family in part]


class _FamilyMean(NamedTuple):
    """The average of one family's scenarios."""

    #: The program that has each number's conditional expectation within the family.
    program: Program
    #: The total probability of the family.
    probability: float
    #: The numbers of q and W, if they are the same in all of its scenarios.
    fixed_recourse: Floats | None


class AverageScenario(Task[list[_FamilyMean], tuple[Program, bool]]):
    """Compute the average program, and whether its LP relaxation bounds the expected cost.

    Only programs of one shape can be averaged. If there are several shapes, the average is over the
    families that have the shape of the most probable family, and it gives no bound.
    """

    def run(self, context: RankContext) -> list[_FamilyMean]:
        local = context.local
        probabilities_by_family = np.split(local.p, local.starts[1:-1])
        means = []
        for scaled, p in zip(local.families, probabilities_by_family, strict=False):
            if not p.any():
                continue
            mean = _FamilyMean(
                program=scaled.family.mean(p),
                probability=float(p.sum()),
                fixed_recourse=_fixed_recourse(scaled.family, local.first),
            )
            means.append(mean)
        return means

    def join(self, parts: list[list[_FamilyMean]]) -> tuple[Program, bool]:
        means = [mean for part in parts for mean in part]
        most_probable = max(means, key=lambda mean: mean.probability)
        alike = [mean for mean in means if mean.program.has_the_shape_of(most_probable.program)]
        gives_bound = len(alike) == len(means) and _have_one_recourse(means)
        return average([(mean.program, mean.probability) for mean in alike]), gives_bound


def _have_one_recourse(means: list[_FamilyMean]) -> bool:
    """Return whether q and W are the same in all scenarios of all these families."""
    reference = means[0].fixed_recourse
    if reference is None:
        return False
    return all(
        mean.fixed_recourse is not None and np.array_equal(mean.fixed_recourse, reference)
        for mean in means
    )


def _fixed_recourse(family: Family, x_count: int) -> Floats | None:
    """Return the numbers of q and W, or None if they vary within the `family`."""
    smallest = _recourse_numbers(family.extreme(np.minimum), x_count)
    largest = _recourse_numbers(family.extreme(np.maximum), x_count)
    return smallest if np.array_equal(smallest, largest) else None


def _recourse_numbers(program: Program, x_count: int) -> Floats:
    """Return the costs and matrix entries of all but the first `x_count` columns, in one array."""
    is_in_w = program.matrix.indices >= x_count
    return np.append(program.cost[x_count:], program.matrix.data[is_in_w])
