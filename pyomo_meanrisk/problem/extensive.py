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
from ..measures.linear import linearize
from . import pyomo_forms
from .family import Family, is_first_stage_row
from .outline import Box
from .problem import Problem, source_of
from .program import Program, entry_rows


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
    def of(cls, families: Sequence[Family], box: Box) -> "Joined":
        """Join the scenarios of some families, with the first stage in `box`.

        A family's rows on the first stage alone are stated once.
        """
        first, templates = len(box.lower), [family.template for family in families]
        widths = [len(template.cost) - first for template in templates]
        starts = first + np.cumsum(np.append(0, np.repeat(widths, list(map(len, families)))))
        rows, costs, limits, bounds, offsets = [], [], [], [np.array(box)], []
        at = 0
        for family, template in zip(families, templates, strict=True):
            ks, matrix = np.arange(len(family)), template.matrix
            shifts, at = starts[at : at + len(ks), None] - first, at + len(ks)
            kept = ~is_first_stage_row(family, first) | (ks == 0)[:, None]
            entries = kept[:, entry_rows(matrix)]
            columns = (matrix.indices + shifts * (matrix.indices >= first))[entries]
            lengths = np.broadcast_to(np.diff(matrix.indptr), kept.shape)[kept]
            rows.append((family.table("entries", ks)[entries], columns, lengths))
            cost, every = family.table("cost", ks), np.arange(len(template.cost))
            used = cost != 0
            costs.append((cost[used], (every + shifts * (every >= first))[used], used.sum(axis=1)))
            limits.append([family.table(side, ks)[kept] for side in ("row_lower", "row_upper")])
            sides = (family.table(side, ks)[:, first:].ravel() for side in ("lower", "upper"))
            bounds.append(np.array(list(sides)))
            offsets.append(family.table("offset", ks)[:, 0])

        def stack(parts: list[tuple[Floats, Integers, Integers]]) -> sparse.csr_array:
            data, indices, lengths = (np.concatenate(part) for part in zip(*parts, strict=True))
            pointers = np.append(0, np.cumsum(lengths)).astype(np.int32)
            return sparse.csr_array(
                (data, indices.astype(np.int32), pointers), (len(lengths), starts[-1])
            )

        whole = (
            np.tile(t.integer[first:], len(f)) for f, t in zip(families, templates, strict=True)
        )
        (row_lower, row_upper), (lower, upper) = np.hstack(limits), np.hstack(bounds)
        integer = np.concatenate([templates[0].integer[:first], *whole])
        program = Program(
            np.zeros(len(lower)), stack(rows), row_lower, row_upper, lower, upper, integer
        )
        return cls(program, stack(costs), np.concatenate(offsets), starts)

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

        Its further columns are those of `linearize`, after the costs.
        """
        if not formula.hinges:
            base = self.with_cost(formula.mean * p)
            return replace(base, offset=base.offset + formula.constant)
        count, base = len(p), self.program
        risk = linearize(formula, p)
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
    source = source_of(problem)
    outline = source.outline
    sign, first = outline.sign, len(outline.first_stage)
    model = pyo.ConcreteModel("extensive form")
    reading = source.read(range(len(source.names)))
    programs = {
        index: program
        for family in reading.families
        for index, program in zip(family.members.tolist(), family.programs(), strict=True)
    }
    model.x = pyomo_forms.variables(outline.first_stage, outline.impose(programs[0]))
    model.scenario = pyo.Block(problem.scenarios)
    x, outcomes = list(model.x.values()), {}
    for index, (name, block) in enumerate(model.scenario.items()):
        program = programs[index]
        block.y = pyomo_forms.variables(source.labels(index).recourse, program, first)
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
