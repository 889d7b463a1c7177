"""Phase 2 of loading: merge identical scenarios, and scale the rows and columns.

Identical scenarios in one *family* (a template program, and the numbers in which its scenarios
differ) become one distinct scenario with the sum of their probabilities. Scenarios on different
ranks are not compared.

The first-stage columns get the scales that the ranks have agreed on in phase 1. Each family scales
its second-stage columns and its rows by itself. Scaling a column changes its cost coefficient, so
only now can the ranks report the costs from which phase 3 chooses the unit of cost.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.numerics.scaling import Scaled, scaled
from pyomo_meanrisk.problem.source import as_array
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task

from .staging import sample_families, staging_of

#: A rank reports about this many magnitudes of cost coefficients at most. That is enough to take a
#: quantile from, and keeps the messages to the leading rank small.
_MOST_MAGNITUDES = 100


class MergedScenarios(NamedTuple):
    """What one rank reports after phase 2. Costs are of scaled columns, in the user's unit."""

    #: For each of the user's scenarios on this rank, the rank's distinct one that stands for it.
    representatives: Integers
    #: The probability of each distinct scenario.
    p: Floats
    #: The constant in the objective of each distinct scenario.
    offsets: Floats
    #: A selection of the distinct magnitudes of the nonzero cost coefficients, in ascending order.
    cost_magnitudes: Floats
    #: For each first-stage variable, the greatest magnitude of its cost.
    first_stage_costs: Floats


@dataclass(frozen=True)
class MergeAndScale(Task[MergedScenarios, list[MergedScenarios]]):
    """Merge each rank's identical scenarios, and scale their rows and columns."""

    #: The first stage that the scenarios of all ranks have in common.
    first_stage: FirstStage
    #: The probabilities of the user's scenarios, on all ranks.
    probabilities: Floats
    #: The base-2 logarithm of each first-stage variable's typical magnitude.
    first_stage_sizes: Floats

    def run(self, context: RankContext) -> MergedScenarios:
        """Turn this rank's families from phase 1 into scaled ones, and report on their costs."""
        # The source would otherwise build every scenario of every rank to learn these two.
        context.source.set_survey(self.first_stage, self.probabilities)

        staging = staging_of(context)
        merged = np.full(len(self.probabilities), -1)
        distinct_count = 0
        while staging.sized_families:
            context.clock.check()
            family, sizes = staging.sized_families.pop(0)
            distinct, positions = family.distinct()
            merged[family.members] = distinct_count + positions
            distinct_count += len(distinct)
            staging.scaled_families.append(self._scale(distinct, sizes))

        indices = as_array(context.indices)
        representatives = merged[indices]
        staging.merged = merged
        staging.p = np.bincount(representatives, weights=self.probabilities[indices]).astype(float)

        families = [each.family for each in staging.scaled_families]
        costs = _sampled_costs(families)
        return MergedScenarios(
            representatives=representatives,
            p=staging.p,
            offsets=_offsets(families),
            cost_magnitudes=_distinct_magnitudes(costs),
            first_stage_costs=self._greatest_first_stage_costs(costs),
        )

    def join(self, parts: list[MergedScenarios]) -> list[MergedScenarios]:
        """Keep the ranks' reports apart, since each numbers its scenarios from 0."""
        return parts

    def _scale(self, family: Family, own_sizes: Floats) -> Scaled:
        """Scale a family. Its first stage takes the common sizes and integrality, not its own."""
        x_count = len(self.first_stage_sizes)
        integer = np.concatenate([self.first_stage.integer, family.template.integer[x_count:]])
        family = replace(family, template=replace(family.template, integer=integer))
        sizes = np.concatenate([self.first_stage_sizes, own_sizes[x_count:]])
        return scaled(family, sizes)

    def _greatest_first_stage_costs(self, costs: list[Floats]) -> Floats:
        """Return each first-stage variable's greatest entry in these vectors, or 0 without any."""
        x_count = len(self.first_stage_sizes)
        first_stage_costs = [cost[:x_count] for cost in costs]
        return np.max([np.zeros(x_count), *first_stage_costs], axis=0)


def _offsets(families: list[Family]) -> Floats:
    """Return the constant in each scenario's objective."""
    offsets = [family.table("offset", np.arange(len(family)))[:, 0] for family in families]
    return np.concatenate([np.zeros(0), *offsets])  # A rank may have no families.


def _sampled_costs(families: list[Family]) -> list[Floats]:
    """Return, for each family of a sample, the greatest magnitude of each column's cost."""
    sample = set(sample_families([len(family) for family in families]))
    return [families[f].largest_magnitudes().cost for f in sample]


def _distinct_magnitudes(costs: list[Floats]) -> Floats:
    """Return evenly spaced ones of the distinct nonzero magnitudes, with the least and greatest."""
    magnitudes = np.unique(np.concatenate([np.zeros(0), *costs]))
    magnitudes = magnitudes[magnitudes != 0]
    spacing = 1 + len(magnitudes) // _MOST_MAGNITUDES
    return np.append(magnitudes[:-1:spacing], magnitudes[-1:])
