"""Make the scenario tree of SMPS files with more than two periods.

A node stands for what every independent *factor* has shown so far. Its program has only the numbers
of its own period, and nodes with the same outcomes for those share it.
"""

from collections.abc import Sequence

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.trees.families import node_family
from pyomo_meanrisk.problem.trees.stage_nodes import (
    StageNodes,
    nodes_of_first_stage,
    nodes_of_next_stage,
)
from pyomo_meanrisk.problem.trees.tree import Layout, Programs, Stage, Tree

from .core import Core
from .periods import Periods
from .revelation import StagedFactor
from .template import Template


class TreeBuilder:
    """Builds the tree of all combinations of the `factors`' outcomes.

    `patterns` has each factor's outcome in each scenario, as an array that repeats.
    """

    def __init__(
        self,
        core: Core,
        periods: Periods,
        factors: Sequence[StagedFactor],
        patterns: Sequence[Integers],
    ) -> None:
        self._core = core
        self._periods = periods
        self._pattern_of = dict(zip(factors, patterns, strict=True))
        self._column_stages = np.array(periods.column_stages)
        #: The core's column for each path column.
        self._order = np.argsort(self._column_stages, kind="stable")
        row_stages = np.array(periods.row_stages)
        self._rows = [np.flatnonzero(row_stages == t) for t in range(len(periods.names))]

    def tree(self, probabilities: Floats) -> Tree:
        """Return the tree whose scenarios have these probabilities."""
        scenarios = np.arange(len(probabilities))
        stage_nodes = nodes_of_first_stage(len(scenarios))
        stages = [self._stage(0, stage_nodes)]
        for t in range(1, len(self._rows)):
            shown = self._combinations(list(self._pattern_of), t, scenarios)
            stage_nodes = nodes_of_next_stage(stage_nodes, shown, probabilities)
            stages.append(self._stage(t, stage_nodes))

        # A scenario's own program has the first stage in front, and the rest in the core's order.
        in_program = np.argsort(self._column_stages > 0, kind="stable")
        layout = Layout(np.argsort(self._order)[in_program], self._rows)
        return Tree(stages, stage_nodes.node_of, [layout], np.zeros(len(scenarios), dtype=int))

    def _stage(self, t: int, stage_nodes: StageNodes) -> Stage:
        """Return stage `t`, with a program for each combination of the outcomes that it uses."""
        used = [factor for factor in self._pattern_of if factor.changes_stage(t)]
        combinations = self._combinations(used, t, stage_nodes.scenario_of)
        _, nodes, combination_of = np.unique(combinations, return_index=True, return_inverse=True)
        family, program_of = self._programs(used, t, stage_nodes.scenario_of[nodes]).distinct()
        return Stage(
            parents=stage_nodes.parents,
            probabilities=stage_nodes.probabilities,
            program_of=program_of[combination_of],
            scenario_of=stage_nodes.scenario_of,
            programs=Programs([family]),
            width=self._periods.widths[t],
        )

    def _programs(self, factors: list[StagedFactor], t: int, scenarios: Integers) -> Family:
        """Return the programs that some scenarios have in stage `t`, which the `factors` change."""
        of_stage = [factor.by_stage[t] for factor in factors]
        template = Template(self._core, self._order.tolist(), of_stage)
        paths = template.family(scenarios, [self._outcomes(each, scenarios) for each in factors])
        start = sum(self._periods.widths[:t])
        return node_family(
            paths,
            own=range(start, start + self._periods.widths[t]),
            rows=self._rows[t],
            is_charged=self._column_stages[self._order] == t,
            has_constant=t == len(self._rows) - 1,
        )

    def _combinations(self, factors: list[StagedFactor], t: int, scenarios: Integers) -> Integers:
        """Return for each scenario a number for what the `factors` have shown by stage `t`."""
        numbers = np.zeros(len(scenarios), dtype=int)
        for factor in factors:
            leaders = factor.leaders[t]
            numbers = numbers * len(leaders) + leaders[self._outcomes(factor, scenarios)]
        return numbers

    def _outcomes(self, factor: StagedFactor, scenarios: Integers) -> Integers:
        pattern = self._pattern_of[factor]
        return pattern[scenarios % len(pattern)]
