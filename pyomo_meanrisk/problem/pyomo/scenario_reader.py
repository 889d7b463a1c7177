"""Read the Pyomo model of one scenario into a `Program`, and keep its numbers and names."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.fingerprints import fingerprints_of
from pyomo_meanrisk.problem.matrix.labels import Labels, Names, told_apart
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.source import FirstStageNames, check_first_stage_names
from pyomo_meanrisk.problem.trees.paths import Path

from . import compiler


class ScenarioNames(NamedTuple):
    """The names of one scenario, from which its `Labels` are made on request."""

    recourse: Names
    rows: Names
    #: The second-stage variables that the user has fixed, and their values. They have no column.
    fixed: Names
    fixed_values: Floats

    def spelled(self) -> "ScenarioNames":
        """Return the same names as text, so that they hold no object of the model."""
        return ScenarioNames(
            self.recourse.spelled(), self.rows.spelled(), self.fixed.spelled(), self.fixed_values
        )

    def labels(self, first_stage: Sequence[str]) -> Labels:
        """Return the scenario's labels, given the names of the first stage."""
        values_by_name = {}
        if self.fixed:
            # A fixed variable may print like one that is free.
            all_names = told_apart([*self.recourse.printed(), *self.fixed.printed()])
            fixed_names = all_names[len(self.recourse) :]
            values_by_name = dict(zip(fixed_names, self.fixed_values.tolist(), strict=True))
        return Labels(first_stage, self.recourse, self.rows, values_by_name)


class ScenarioRecord(NamedTuple):
    """All that is kept of a scenario when its model is dropped."""

    program: Program
    #: The probability that the model states, or NaN if it states none.
    probability: float
    #: The names of the program's leading columns.
    first_stage: FirstStageNames
    names: ScenarioNames
    #: The names of the ConstraintLists that any of the rows are in.
    row_lists: frozenset[str]
    #: The nodes between the root and the scenario's leaf.
    path: Path = ()

    @property
    def leaf_width(self) -> int:
        """The number of variables that the scenario shares with no other."""
        return len(self.names.recourse) - sum(len(node.variables) for node in self.path)

    def fingerprint(self) -> float:
        """Return a number that is the same for two builds only if they have the same data."""
        family = Family.only(self.program)
        stated = np.array([self.probability])
        return float(fingerprints_of(family, len(self.first_stage.names), stated)[0])


class CompiledModel(NamedTuple):
    """One scenario's model as numbers, with the components that the numbers stand for."""

    #: The model, which is kept because components know their names only while it lives.
    model: Any
    program: Program
    #: The variables of the program's leading columns.
    first_stage: list[Any]
    #: The variables of the other columns.
    recourse: list[Any]
    #: The constraints of the program's rows.
    constraints: list[Any]
    #: The fixed variables that are not in the first stage.
    fixed: list[Any]

    def record(
        self, first_stage: FirstStageNames, probability: float, path: Path = ()
    ) -> ScenarioRecord:
        """Return what is kept of the scenario, given the names of its first stage.

        Any further leading variables are those of the nodes on the `path`. They have been compiled
        like the first stage, so that each has a column even if it is fixed or unused.
        """
        recourse = self.first_stage[len(first_stage.names) :] + self.recourse
        known_stems: dict[int, str] = {}
        names = ScenarioNames(
            recourse=Names.of(recourse, known_stems),
            rows=Names.of(self.constraints, known_stems),
            fixed=Names.of(self.fixed, known_stems),
            fixed_values=np.array([variable.value for variable in self.fixed], float),
        )
        one_member = dict(zip(names.rows.stems, self.constraints, strict=True))
        row_lists = frozenset(
            stem
            for stem, member in one_member.items()
            if isinstance(member.parent_component(), pyo.ConstraintList)
        )
        return ScenarioRecord(self.program, probability, first_stage, names, row_lists, path)


def compile_model(model: Any, first_stage: list[Any]) -> CompiledModel:
    """Compile one scenario's model, with the variables `first_stage` in its leading columns."""
    objective = compiler.active_objective(model)
    cost = compiler.linear_row(objective, objective.expr)
    rows = compiler.constraint_rows(model)
    variables = list(model.component_data_objects(pyo.Var))
    assembler = compiler.Assembler(variables, first_stage)
    recourse = assembler.recourse([cost, *rows])
    return CompiledModel(
        model=model,
        program=assembler.program(cost, rows, recourse, compiler.objective_sign(objective)),
        first_stage=first_stage,
        recourse=recourse,
        constraints=[row.component for row in rows],
        fixed=fixed_recourse(variables, first_stage),
    )


def node_variables(listed: Iterable[Any], earlier: list[Any]) -> tuple[str, ...]:
    """Append a node's variables to those of the `earlier` stages, and return their sorted names.

    A variable that is listed again belongs to the earliest node that lists it.
    """
    known = set(map(id, earlier))
    own = list(
        {id(variable): variable for variable in listed if id(variable) not in known}.values()
    )
    earlier += own
    names = Names.of(own, {}).printed()
    check_first_stage_names(names)
    return tuple(sorted(names))


def fixed_recourse(variables: list[Any], first_stage: list[Any]) -> list[Any]:
    """Return those of a model's `variables` that are fixed, and are not in the first stage."""
    first_stage_ids = set(map(id, first_stage))
    return [
        variable
        for variable in variables
        if variable.fixed and variable.value is not None and id(variable) not in first_stage_ids
    ]
