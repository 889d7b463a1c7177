"""The scenarios of one Pyomo model, once they are numbers and names."""

from collections.abc import Callable, Sequence

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.family_builder import FamilyBuilder
from pyomo_meanrisk.problem.matrix.labels import Labels, Names
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.source import FirstStageNames, Source
from pyomo_meanrisk.problem.trees.paths import Path


class CompiledScenarios(Source):
    """The compiled scenarios of one model, which are added one by one."""

    def __init__(
        self, first_stage_names: FirstStageNames, names: list[str], probabilities: Floats
    ) -> None:
        self.names = names
        self._first_stage_names = first_stage_names
        self._probabilities = probabilities
        self._builder = FamilyBuilder()
        self._labels: list[Labels] = []
        self._paths: list[Path] = []

    def add(
        self,
        program: Program,
        recourse: Names,
        rows: Names,
        path: Path = (),
        rows_by_node: tuple[int, ...] = (),
    ) -> None:
        """Store the next scenario, with the names of its second-stage columns and of its rows.

        In a tree it also has a `path`, and `rows_by_node` counts the rows of each of its nodes.
        """
        index = len(self._labels)
        first_stage = self._first_stage_names.names
        labels = Labels(first_stage, recourse, rows, fixed={})
        meaning = (labels.kinds(), rows_by_node, tuple(len(node.variables) for node in path))
        self._builder.add(index, program, len(first_stage), meaning)
        self._labels.append(labels)
        self._paths.append(path)
        self.stages = max(self.stages, len(path) + 2)

    def first_stage_names(self) -> FirstStageNames:
        return self._first_stage_names

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        return self._builder.families(indices)

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[indices]

    def labels(self, index: int) -> Labels:
        return self._labels[index]

    def path(self, index: int) -> Path:
        return self._paths[index]
