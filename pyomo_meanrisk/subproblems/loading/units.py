"""Phase 3 of loading: agree on the units, and convert every scenario to them.

The leading rank chooses three things from the costs that the ranks have reported in phase 2:

- the unit of cost, in which a typical coefficient has an ordinary size;
- a shift of all costs by the median constant of the scenarios' objectives, since a large constant
  would hide the differences between decisions in a solver's tolerances;
- a further scale for each continuous first-stage variable whose cost is a huge penalty.

Every rank then converts its *families* (a template program, and the numbers in which its scenarios
differ), and leaves out the bounds that are huge even after scaling. That completes the scenarios.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Integers
from pyomo_meanrisk.problem.matrix.first_stage import Box, FirstStage
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.numerics.huge_bounds import (
    INFINITE,
    box_without_huge_bounds,
    without_huge_bounds,
)
from pyomo_meanrisk.problem.numerics.noise import box_without_noise, without_noise_in_the_bounds
from pyomo_meanrisk.problem.numerics.scaling import Scaled, in_units, penalty_scales, scale_of
from pyomo_meanrisk.subproblems.cost_unit import CostCoefficients, guess_cost_unit, without_noise
from pyomo_meanrisk.subproblems.local_scenarios import LocalScenarios, Units
from pyomo_meanrisk.subproblems.precautions import Precautions
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.recourse.first_stage_rows import first_stage_rows
from pyomo_meanrisk.subproblems.task import Task

from .build import BuiltScenarios
from .diagnosis import RowDiagnosis, diagnose_worst_row
from .merge import MergedScenarios
from .staging import staging_of


class Agreement(NamedTuple):
    """The units that the leading rank has chosen for all ranks, and what follows from them."""

    #: The conversion from the user's costs and decisions to the scaled ones.
    units: Units
    #: The first stage, with its bounds in these units.
    first_stage: FirstStage
    #: The range of the cost coefficients in these units.
    cost_coefficients: CostCoefficients


def agree_on_units(
    built: BuiltScenarios, merged: list[MergedScenarios], precautions: Precautions
) -> Agreement:
    """Choose the units from the joined result of phase 1 and each rank's result of phase 2."""
    first_stage = built.first_stage
    magnitudes = without_noise(np.concatenate([part.cost_magnitudes for part in merged]))
    cost_unit = precautions.cost_unit or guess_cost_unit(magnitudes)

    first_stage_costs = np.max([part.first_stage_costs for part in merged], axis=0) / cost_unit
    scales_for_penalties = penalty_scales(first_stage_costs, first_stage.integer)
    units = Units(
        sign=first_stage.sign,
        cost=cost_unit,
        shift=_median_offset(merged) / cost_unit,
        first_stage=scale_of(built.first_stage_sizes) * scales_for_penalties,
    )

    least_cost = float(magnitudes.min()) if magnitudes.size else 0.0
    greatest_cost = float(magnitudes.max(initial=0))
    coefficients = CostCoefficients(
        least=least_cost / cost_unit,
        greatest=greatest_cost / cost_unit,
        first_stage=first_stage_costs * scales_for_penalties,
    )
    box = _scaled_box(first_stage.box, units, precautions)
    return Agreement(units, replace(first_stage, box=box), coefficients)


def _median_offset(merged: list[MergedScenarios]) -> float:
    """Return the median constant in the objectives of the scenarios with a positive probability."""
    offsets = np.concatenate([part.offsets for part in merged])
    p = np.concatenate([part.p for part in merged])
    return float(np.quantile(offsets[p > 0], 0.5, method="lower"))


def _scaled_box(box: Box, units: Units, precautions: Precautions) -> Box:
    """Scale the bounds on the first stage, and clean them as those in the scenarios are cleaned."""
    box = box_without_huge_bounds(box, INFINITE)
    box = Box(box.lower / units.first_stage, box.upper / units.first_stage)
    box = box_without_noise(box)
    return box_without_huge_bounds(box, precautions.huge)


class RankSummary(NamedTuple):
    """What the leading rank needs to know of one rank's completed scenarios."""

    #: The number of distinct scenarios in each Lagrangian subproblem.
    group_sizes: Integers
    #: Whether some scenario has an integer second-stage variable.
    integer_recourse: bool
    #: The size of the scenarios together: their matrix entries plus their columns.
    nonzeros: int
    #: The columns of the scenarios together.
    columns: int
    #: For each family, its rows that hold only first-stage variables.
    first_stage_rows: list[Program]
    #: The row that is conditioned worst.
    worst_row: RowDiagnosis
    #: The magnitude from which a value may be affected by an omitted bound or a reduced big M.
    least_omitted_bound: float


@dataclass(frozen=True)
class ConvertToUnits(Task[RankSummary, list[RankSummary]]):
    """Convert one rank's scenarios to the agreed units, and make them its `LocalScenarios`."""

    #: The common first stage, with scaled bounds.
    first_stage: FirstStage
    #: The agreed units.
    units: Units
    #: Which bounds count as huge.
    precautions: Precautions
    #: How many distinct scenarios the ranks before this one hold.
    start: int

    def run(self, context: RankContext) -> RankSummary:
        """Complete this rank's families from phase 2, and set ``context.local``."""
        staging = staging_of(context)
        families = [self._with_costs_in_units(scaled) for scaled in staging.scaled_families]
        staging.scaled_families = []
        worst_row = diagnose_worst_row(context.source, families)

        least_omitted_bound = math.inf
        if staging.has_capped_big_ms:
            # A solution with huge values may be held back by a reduced big M, and then calls for a
            # larger one, just as if it had come near an omitted bound.
            least_omitted_bound = self.precautions.huge
        for f, scaled in enumerate(families):
            scaled = self._with_scaled_penalties(scaled)
            family = without_noise_in_the_bounds(scaled.family)
            family, least_omitted = without_huge_bounds(family, self.precautions.huge)
            families[f] = scaled._replace(family=family)
            least_omitted_bound = min(least_omitted_bound, least_omitted)

        context.local = LocalScenarios(
            source=context.source,
            first_stage=self.first_stage,
            families=families,
            p=staging.p,
            start=self.start,
            units=self.units,
            merged=staging.merged,
            precautions=self.precautions,
        )
        return _summarize(context.local, worst_row, least_omitted_bound)

    def join(self, parts: list[RankSummary]) -> list[RankSummary]:
        """Keep the ranks' summaries apart, since each numbers its groups from 0."""
        return parts

    def _with_costs_in_units(self, scaled: Scaled) -> Scaled:
        """Return a family with its costs divided by the unit of cost, and shifted."""
        return scaled._replace(
            family=scaled.family.with_cost_units(self.units.cost, self.units.shift)
        )

    def _with_scaled_penalties(self, scaled: Scaled) -> Scaled:
        """Return a family in which the columns whose cost is a huge penalty are scaled further.

        The family's costs must be in the unit of cost already.
        """
        family = scaled.family
        scales = penalty_scales(family.largest_magnitudes().cost, family.template.integer)
        # The first stage must end up in the agreed units, whatever its costs in this family are.
        x_count = len(self.first_stage.integer)
        scales[:x_count] = self.units.first_stage / scaled.columns[:x_count]
        if (scales == 1).all():
            return scaled
        row_scales = np.ones(len(scaled.rows))
        return Scaled(in_units(family, scales, row_scales), scaled.columns * scales, scaled.rows)


def _summarize(
    local: LocalScenarios, worst_row: RowDiagnosis, least_omitted_bound: float
) -> RankSummary:
    """Return the summary of a rank's completed scenarios."""
    families = [scaled.family for scaled in local.families]
    return RankSummary(
        group_sizes=np.diff(local.group_starts),
        integer_recourse=any(family.template.integer[local.first :].any() for family in families),
        nonzeros=local.nonzeros,
        columns=sum(len(scaled.family) * len(scaled.columns) for scaled in local.families),
        first_stage_rows=[first_stage_rows(family, local.first) for family in families],
        worst_row=worst_row,
        least_omitted_bound=least_omitted_bound,
    )
