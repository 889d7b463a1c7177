"""Phase 1 of loading: build the scenarios, and find the natural size of each column.

Every rank builds its own scenarios as *families*: one template program, and the numbers in which
the scenarios differ. It tightens their big Ms, removes rounding noise, and estimates the magnitude
of each variable. A *size* is the base-2 logarithm of that magnitude.

Nothing is scaled yet, since a first-stage variable must get the same scale in every scenario. The
leading rank takes the median of the sizes that the ranks report for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.numerics.huge_big_ms import with_capped_big_ms
from pyomo_meanrisk.problem.numerics.huge_bounds import INFINITE, without_huge_bounds
from pyomo_meanrisk.problem.numerics.noise import without_noise_in_the_matrix
from pyomo_meanrisk.problem.numerics.scaling import column_sizes, magnitude_groups, scale_of
from pyomo_meanrisk.problem.numerics.tightening import tightened
from pyomo_meanrisk.problem.source import FirstStageNames
from pyomo_meanrisk.subproblems.precautions import Precautions
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task

from .staging import SizedFamily, Staging, sample_families, staging_of


class BuiltScenarios(NamedTuple):
    """What phase 1 finds, on one rank or on all ranks together."""

    #: The first stage that the scenarios have in common, in the user's units.
    first_stage: FirstStage
    #: Each scenario's probability as the user has stated it. NaN stands for an equal share.
    stated_probabilities: Floats
    #: The size of each first-stage variable. One rank reports a row of these for each scenario of a
    #: sample, and the joined result is a single vector.
    first_stage_sizes: Floats


@dataclass(frozen=True)
class BuildAndSize(Task[BuiltScenarios | None, BuiltScenarios]):
    """Build each rank's scenarios, and find the sizes of their columns."""

    #: The first-stage variables that every scenario must have, as the leading rank has found them.
    first_stage_names: FirstStageNames
    #: Which bounds count as huge, and whether big Ms are tightened.
    precautions: Precautions

    def run(self, context: RankContext) -> BuiltScenarios | None:
        """Stage this rank's families for phase 2. Return None if the rank has no scenarios."""
        context.source.adopt(self.first_stage_names)
        context.forget()
        if not context.indices:
            return None

        context.source.require_two_stages("This call")
        reading = context.source.read(context.indices, context.clock.check)
        context.source.require_two_stages("This call")  # The scenarios may have shown more.
        staging = staging_of(context)
        for family in reading.families:
            context.clock.check()
            staging.sized_families += self._split_by_magnitude(family)
        # This comes after the split, since a giant scenario needs big Ms in its own units.
        self._cap_big_ms(staging)

        families = staging.sized_families
        sample = sample_families([len(sized.family) for sized in families])
        sizes = np.array([families[f].column_sizes[: self._x_count] for f in sample])
        return BuiltScenarios(reading.first_stage, reading.stated, sizes)

    def join(self, parts: list[BuiltScenarios | None]) -> BuiltScenarios:
        """Combine the ranks' first stages, and give each variable the median of its sizes."""
        reports = [part for part in parts if part is not None]
        first_stage = FirstStage.join([report.first_stage for report in reports])
        medians = _lower_medians(np.vstack([report.first_stage_sizes for report in reports]))
        stated = np.concatenate([report.stated_probabilities for report in reports])
        # An integer variable cannot be scaled, so its size is that of 1.
        sizes = np.where(first_stage.integer, 0, medians)
        return BuiltScenarios(first_stage, stated, sizes)

    @property
    def _x_count(self) -> int:
        """The number of first-stage variables."""
        return len(self.first_stage_names.names)

    def _split_by_magnitude(self, family: Family) -> list[SizedFamily]:
        """Size a family, and split off any scenarios whose numbers are too large for its scales."""
        family, _ = without_huge_bounds(family.with_integer_bounds(), INFINITE)
        sized = self._clean_and_size(family)
        groups = magnitude_groups(self._for_sizing(family), sized.column_sizes)
        if len(groups) == 1:
            return [sized]
        return [self._clean_and_size(family.select(group)) for group in groups]

    def _cap_big_ms(self, staging: Staging) -> None:
        """Reduce the big Ms that stand for "no limit", and size the changed families again."""
        for f, (family, sizes) in enumerate(staging.sized_families):
            capped = with_capped_big_ms(family, scale_of(sizes), self.precautions.huge)
            if capped is not family:
                staging.has_capped_big_ms = True
                staging.sized_families[f] = self._clean_and_size(capped)

    def _clean_and_size(self, family: Family) -> SizedFamily:
        """Tighten a family's big Ms, size its columns, and drop entries that are rounding noise."""
        if self.precautions.takes_shortcuts:
            family = tightened(family, self._x_count)
        sizes = column_sizes(self._for_sizing(family))
        return SizedFamily(without_noise_in_the_matrix(family, sizes), sizes)

    def _for_sizing(self, family: Family) -> Family:
        """Return a family without its huge bounds, which say nothing of a variable's size.

        Whether the solvers get such a bound is decided only in phase 3, by its scaled magnitude.
        """
        relaxed, _ = without_huge_bounds(family, self.precautions.huge)
        return relaxed


def _lower_medians(table: Floats) -> Floats:
    """Return the lower median of each column, ignoring NaN. A column of only NaN gives NaN."""
    ascending = np.sort(table, axis=0)  # NaN sorts last.
    known_counts = (~np.isnan(ascending)).sum(axis=0)
    middle_rows = np.maximum(known_counts - 1, 0) // 2
    return ascending[middle_rows, np.arange(len(middle_rows))]
