"""The extensive form: as one sparse matrix for a solver, or as a Pyomo model for a user."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from .. import blocks
from .._common import Floats, Integers
from ..measures import MEASURES, Formula, Measure
from . import pyomo_forms
from .problem import Problem
from .program import Program


@dataclass(frozen=True, eq=False)
class Joined:
    """Scenarios side by side over one first stage, as columns [x, y_1, ..., y_J]."""

    #: The constraints, with no objective yet.
    program: Program
    #: Scenario costs are  costs @ z + offsets.
    costs: sparse.csr_array
    offsets: Floats
    #: Where each y_j starts, and where the last one ends.
    starts: Integers

    @classmethod
    def of(cls, programs: Sequence[Program], first: int) -> "Joined":
        """Join programs whose `first` leading columns, bounds included, are the same."""
        starts = first + np.cumsum([0, *(len(p.cost) - first for p in programs)])
        shifts, width = starts[:-1] - first, int(starts[-1])

        def stack(rows: list[tuple[Floats, Integers, Integers]]) -> sparse.csr_array:
            data, indices, lengths = (np.concatenate(part) for part in zip(*rows, strict=True))
            shift = np.repeat(shifts, [len(row[0]) for row in rows])
            indices = np.where(indices < first, indices, indices + shift)
            pointers = np.concatenate([[0], np.cumsum(lengths)])
            return sparse.csr_array((data, indices, pointers), shape=(len(lengths), width))

        def columns(name: str) -> Any:
            arrays = [getattr(program, name) for program in programs]
            return np.concatenate([arrays[0][:first], *(array[first:] for array in arrays)])

        matrices = [program.matrix for program in programs]
        used = [np.flatnonzero(program.cost) for program in programs]
        program = Program(
            np.zeros(width),
            stack([(m.data, m.indices, m.indptr[1:] - m.indptr[:-1]) for m in matrices]),
            np.concatenate([program.row_lower for program in programs]),
            np.concatenate([program.row_upper for program in programs]),
            columns("lower"),
            columns("upper"),
            columns("integer"),
        )
        costs = stack(
            [(p.cost[k], k, np.array([len(k)])) for p, k in zip(programs, used, strict=True)]
        )
        return cls(program, costs, np.array([program.offset for program in programs]), starts)

    def scenario_costs(self, z: Floats) -> Floats:
        """Each scenario's cost at a point of this program, or of one that extends it."""
        return self.costs @ z[: self.starts[-1]] + self.offsets

    def with_cost(self, weights: Floats) -> Program:
        """The program that minimizes a weighted sum of the scenario costs."""
        return replace(
            self.program, cost=weights @ self.costs, offset=float(weights @ self.offsets)
        )

    def under(self, formula: Formula, p: Floats) -> Program:
        """The program that minimizes `formula`: (17), (19) or (21) for the paper's measures.

        Its further columns are those of `Formula.linearize`, after the costs.
        """
        if not formula.hinges:
            base = self.with_cost(formula.mean * p)
            return replace(base, offset=base.offset + formula.constant)
        count, base = len(p), self.program
        risk = formula.linearize(p)
        on_costs, on_own = risk.matrix[:, :count], risk.matrix[:, count:]
        constants = on_costs @ self.offsets
        return replace(
            base,
            cost=np.concatenate([risk.cost[:count] @ self.costs, risk.cost[count:]]),
            offset=float(risk.cost[:count] @ self.offsets + formula.constant),
            matrix=sparse.block_array(
                [[base.matrix, None], [on_costs @ self.costs, on_own]], format="csr"
            ),
            row_lower=np.concatenate([base.row_lower, -constants]),
            row_upper=np.concatenate([base.row_upper, risk.row_upper - constants]),
            lower=np.concatenate([base.lower, risk.lower[count:]]),
            upper=np.concatenate([base.upper, risk.upper[count:]]),
            integer=np.concatenate([base.integer, np.zeros(on_own.shape[1], dtype=bool)]),
        )


def extensive_form(problem: Problem, measure: Measure) -> Any:
    """The whole problem as a plain Pyomo model, for any Pyomo solver.

    The model has the first stage in ``x[name]``, each scenario's variables in
    ``scenario[name].y[name]``, the block ``risk`` and the objective ``objective``.
    """
    outline, source = problem._outline, problem._source
    sign, first = outline.sign, len(outline.first_stage)
    model = pyo.ConcreteModel("extensive form")
    model.x = pyomo_forms.variables(outline.first_stage, outline.impose(source.scenario(0).program))
    model.scenario = pyo.Block(problem.scenarios)
    x, outcomes = list(model.x.values()), {}
    for index, (name, block) in enumerate(model.scenario.items()):
        scenario = source.scenario(index)
        program = scenario.program
        block.y = pyomo_forms.variables(scenario.recourse, program, first)
        columns = [*x, *block.y.values()]
        block.rows = pyomo_forms.constraints(program, columns)
        outcomes[name] = pyomo_forms.linear(sign * program.cost, columns, sign * program.offset)

    given = {"cost" if sign > 0 else "profit": outcomes, "probability": problem.probabilities}
    name = f"{type(measure).__name__}Block"
    if type(measure) in MEASURES.values() and hasattr(blocks, name):
        parameters = {field.name: getattr(measure, field.name) for field in fields(measure)}
        model.risk = getattr(blocks, name)(**given, **parameters)
    else:
        model.risk = blocks.RiskBlock(**given, measure=measure)
    objective = model.risk.objective
    if source.outside_cost is not None:
        coefficients, constant = source.outside_cost
        objective = objective + pyomo_forms.linear(sign * coefficients, x, sign * constant)
    model.objective = pyo.Objective(expr=objective, sense=model.risk.sense)
    return model
