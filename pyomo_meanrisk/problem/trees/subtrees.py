"""The root's subtrees as the scenarios of a two-stage problem, which mpi-sppy calls proper bundles.

The first stage is the root. Each child of the root gives one scenario: the extensive form of its
subtree, with the measures of the inner nodes in linear form. The root's own measure is then that of
the two-stage problem, so every two-stage method applies, and with it integer variables anywhere.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.family_builder import FamilyBuilder
from pyomo_meanrisk.problem.matrix.labels import Labels
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.source import FirstStageNames, Source

from .extensive_form import TreeForm, plan_in
from .plan import Plan
from .tree import Tree


class Subtrees(Source):
    """The subtrees of `tree`, whose stages have the nested `formulas`.

    The tree is that of the `source`, perhaps with further columns and rows after each stage's own.
    """

    def __init__(self, source: Source, tree: Tree, formulas: Sequence[Formula]) -> None:
        self._source = source
        self._tree = tree
        # A subtree's root has one child, and so needs no measure.
        self._formulas = [Formula(mean=1.0), *formulas[1:]]
        children = tree.stages[1]
        self.names = [f"the subtree of {source.names[index]}" for index in children.scenario_of]
        last = len(tree.stages) - 1
        child_of_leaf = tree.paths_to(last, np.arange(len(tree.leaves)))[1]
        #: The first leaf of each subtree, and then the number of all leaves.
        self._leaf_starts = np.searchsorted(child_of_leaf, np.arange(len(children) + 1))

    def first_stage_names(self) -> FirstStageNames:
        own = self._source.first_stage_names()
        added = range(self._tree.stages[0].width - len(own.names))
        return FirstStageNames((*own.names, *(f"the threshold {k + 1}" for k in added)), own.sign)

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        builder = FamilyBuilder()
        for index in indices:
            check()
            builder.add(index, self._program(index), self._tree.stages[0].width, meaning=None)
        return builder.families(indices)

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._tree.stages[1].probabilities[list(indices)]

    def labels(self, index: int) -> Labels:
        """Return the user's names, each with a scenario through its node."""
        columns: list[str] = []
        rows: list[str] = []
        subtree = self._subtree(index)
        for t, stage in enumerate(subtree.stages):
            for node in range(len(stage)):
                own_columns, own_rows = self._names_at(subtree, t, node)
                columns += own_columns
                rows += own_rows
        height, width = self._program(index).matrix.shape
        first_stage = self.first_stage_names().names
        recourse = _filled_up(columns, width, "a variable of the measure")[len(first_stage) :]
        return Labels(first_stage, recourse, _filled_up(rows, height, "a row of the measure"), {})

    def plan(self, root: Floats, recourse: Sequence[Floats]) -> Plan:
        """Return the plan that has these values in the first stage and in each subtree."""
        parts = [
            plan_in(np.append(root, values), self._subtree(index)).tables
            for index, values in enumerate(recourse)
        ]
        later = [np.vstack([tables[t] for tables in parts]) for t in range(1, len(parts[0]))]
        return Plan.by_node([root[None], *later])

    def _subtree(self, index: int) -> Tree:
        return self._tree.restricted_to(np.arange(*self._leaf_starts[index : index + 2]))

    def _program(self, index: int) -> Program:
        form = TreeForm(self._subtree(index))
        form.minimize_nested(self._formulas)
        return form.program()

    def _names_at(self, subtree: Tree, t: int, node: int) -> tuple[list[str], list[str]]:
        """Return the names of one node's columns, and those of its rows."""
        stage = subtree.stages[t]
        scenario = int(stage.scenario_of[node])
        labels = self._source.labels(scenario)
        original = self._source.tree
        assert original is not None
        layout = original.layouts[original.layout_of[scenario]]
        where = "" if t == 0 else f" of {self._source.names[scenario]}"

        columns = [f"a variable {k} of stage {t + 1}{where}" for k in range(stage.width)]
        for k, column in enumerate(layout.columns.tolist()):
            if original.starts[t] <= column < original.starts[t + 1]:
                columns[column - original.starts[t]] = labels.column(k) + where
        rows = [labels.rows[k] + where for k in layout.rows[t].tolist()]
        height = len(stage.programs[int(stage.program_of[node])].row_lower)
        return columns, _filled_up(rows, height, f"a row of the measure in stage {t + 1}{where}")


def _filled_up(names: list[str], count: int, title: str) -> list[str]:
    """Return the names, and then numbered ones with this `title` until there are `count`."""
    return names + [f"{title} ({k})" for k in range(1, count - len(names) + 1)]
