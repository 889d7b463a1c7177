"""Find out whether a problem is a tree, and assemble that from the scenarios of all ranks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage
from pyomo_meanrisk.problem.source import FirstStageNames, probabilities_of
from pyomo_meanrisk.problem.trees.assembly import assemble
from pyomo_meanrisk.problem.trees.paths import PathGroup
from pyomo_meanrisk.problem.trees.tree import Tree
from pyomo_meanrisk.subproblems.executor import Executor
from pyomo_meanrisk.subproblems.rank_context import RankContext
from pyomo_meanrisk.subproblems.task import Task


def load_tree(executor: Executor) -> bool:
    """Give the source on every rank its `tree`. Return False if it turns out to have two stages.

    Call this on the leading rank. Each rank builds its own scenarios, and keeps them.
    """
    source = executor.source
    if source.stages == 2 and source.survey is not None:
        return False
    executor.clock.check()
    names = source.first_stage_names()
    if source.tree is None:
        built = executor.run(_BuildScenarios(names))
        if built.stages == 2:
            return False
        paths = executor.run(_GatherPaths())
        probabilities = probabilities_of(paths.stated, source.names)
        source.tree = assemble(paths.groups, source.names, probabilities, paths.row_lists)
        source.set_survey(built.first_stage, probabilities)
    executor.run(_TakeTree(names, source.tree, source.survey))
    executor.clock.restart()  # The time of a solve does not include building the models.
    return True


class _Built(NamedTuple):
    """What the scenarios of one rank have shown, or those of all."""

    #: The stages of the longest path.
    stages: int
    first_stage: FirstStage


@dataclass(frozen=True)
class _BuildScenarios(Task[_Built | None, _Built]):
    """Build each rank's scenarios."""

    first_stage_names: FirstStageNames

    def run(self, context: RankContext) -> _Built | None:
        context.source.adopt(self.first_stage_names)
        if not context.indices:
            return None
        reading = context.source.read(context.indices, context.clock.check)
        return _Built(context.source.stages, reading.first_stage)

    def join(self, parts: list[_Built | None]) -> _Built:
        built = [part for part in parts if part is not None]
        first_stage = FirstStage.join([part.first_stage for part in built])
        return _Built(max(part.stages for part in built), first_stage)


class _Paths(NamedTuple):
    """Some scenarios, with all that their tree is assembled from."""

    groups: list[PathGroup]
    #: The probabilities as the scenarios state them.
    stated: Floats
    row_lists: frozenset[str]


class _GatherPaths(Task[_Paths, _Paths]):
    """Bring the scenarios that the ranks have built to the leading rank."""

    def run(self, context: RankContext) -> _Paths:
        source = context.source
        if not context.indices:
            return _Paths([], np.zeros(0), frozenset())
        families = source.families(context.indices, context.clock.check)
        stated = source.stated(context.indices)
        return _Paths(source.path_groups(families), stated, source.row_lists)

    def join(self, parts: list[_Paths]) -> _Paths:
        return _Paths(
            groups=[group for part in parts for group in part.groups],
            stated=np.concatenate([part.stated for part in parts]),
            row_lists=frozenset().union(*(part.row_lists for part in parts)),
        )


@dataclass(frozen=True)
class _TakeTree(Task[None, None]):
    """Tell each rank's source what all ranks have found together."""

    first_stage_names: FirstStageNames
    tree: Tree
    survey: tuple[FirstStage, Floats] | None

    def run(self, context: RankContext) -> None:
        source = context.source
        source.adopt(self.first_stage_names)
        source.tree = self.tree
        source.stages = len(self.tree.stages)
        if self.survey is not None:
            source.set_survey(*self.survey)

    def join(self, parts: list[None]) -> None:
        return None
