"""Write a problem's extensive form as a Pyomo model, for the user to inspect, extend or solve.

The scenarios are rebuilt from their matrices, and the package's risk blocks state the measure and
the limits. The package's own `extensive` method does not come here: it works on one sparse matrix.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields
from functools import cache
from typing import Any

import pyomo.environ as pyo

from pyomo_meanrisk import blocks
from pyomo_meanrisk.measures import (
    MEASURES,
    Expectation,
    Formula,
    Limit,
    Measure,
    Sum,
    checked_limits,
    side_of,
)
from pyomo_meanrisk.measures.linear import Range
from pyomo_meanrisk.problem.matrix.cost_ranges import cost_ranges
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.problem.shared_rows import SharedRows, WithSharedRows
from pyomo_meanrisk.problem.source import Source

from . import components

#: A derived big M is this many times what it has to be, since the bounds on the costs hold only to
#: the solver's tolerances.
_BIG_M_FACTOR = 1.001
#: This share of the highest cost is added to a big M, which keeps it above 0.
_BIG_M_MARGIN = 1e-6


def extensive_form(
    problem: Problem, measure: Measure, *, limits: Iterable[Limit] = (), big_m: float | None = None
) -> Any:
    """Return the whole problem as a plain Pyomo model, for any Pyomo solver.

    Parameters
    ----------
    problem : Problem
        The two-stage program.
    measure : Measure
        What to optimize.
    limits : iterable of Limit
        Limits on risks or on the mean. They follow those that the problem has itself.
    big_m : float, optional
        The big M for the blocks of `ExcessProbability` and `ValueAtRisk`. By default one is
        derived.

    Returns
    -------
    ConcreteModel
        It has the first stage in ``x[name]``, each scenario's variables in
        ``scenario[name].y[name]``, the block ``risk`` and the objective ``objective``. The k-th
        limit is the block ``limit[k].risk`` with the constraint ``limit[k].cap``. Rows that one
        model has for all scenarios together, such as a chance constraint, are in the block
        ``shared``, with their variables in ``shared.y[name]``.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, None))
    >>> m.later = pyo.Var([20, 100], bounds=(0, None))
    >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
    >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.now])
    >>> model = mr.extensive_form(problem, mr.Semideviation(0.5))
    >>> list(model.x), list(model.scenario)
    (['now'], ['20', '100'])
    """
    source = source_of(problem)
    if problem.stages > 2:  # Asking builds the scenarios, if only they can tell.
        source.require_two_stages("extensive_form")
    shared = None
    if isinstance(source, WithSharedRows):
        shared = source.shared
        source = source.scenarios
    first_stage = source.first_stage
    sign = first_stage.sign
    all_limits = (*source.limits, *checked_limits(limits))

    model = pyo.ConcreteModel("extensive form")
    programs = _programs_of(source)
    model.x = components.variables(first_stage.names, first_stage.impose(programs[0]))
    outcomes = _add_scenarios(model, source, programs)
    if shared is not None:
        _add_shared_rows(model, shared)

    @cache
    def cost_range() -> Range:
        """Bound the scenario costs. That solves every scenario, so it waits for a big M."""
        scenarios = [first_stage.impose(program) for program in programs.values()]
        return cost_ranges(scenarios, len(first_stage.names))

    distribution = {
        "cost" if sign > 0 else "profit": outcomes,
        "probability": problem.probabilities,
    }
    model.risk = _risk_block(measure, distribution, sign, big_m, cost_range)
    if all_limits:
        model.limit = pyo.Block(range(len(all_limits)))
    for k, limit in enumerate(all_limits):
        block = model.limit[k]
        block.risk = _risk_block(limit.measure, distribution, sign, big_m, cost_range)
        block.cap = pyo.Constraint(expr=_limit_inequality(block.risk, limit, sign))

    objective = model.risk.objective
    if source.outside_cost is not None:
        coefficients, constant = source.outside_cost
        x = list(model.x.values())
        objective = objective + components.linear(sign * coefficients, x, sign * constant)
    model.objective = pyo.Objective(expr=objective, sense=model.risk.sense)
    return model


def _programs_of(source: Source) -> dict[int, Program]:
    """Return the program of every scenario, by its index."""
    programs: dict[int, Program] = {}
    for family in source.read(range(len(source.names))).families:
        programs.update(zip(family.members.tolist(), family.programs(), strict=True))
    return programs


def _add_scenarios(model: Any, source: Source, programs: dict[int, Program]) -> dict[str, Any]:
    """Add one Block per scenario. Return each one's cost or profit as an expression, by name."""
    sign = source.first_stage.sign
    x = list(model.x.values())
    model.scenario = pyo.Block(tuple(source.names))
    outcomes = {}
    for index, (name, block) in enumerate(model.scenario.items()):
        program = programs[index]
        block.y = components.variables(source.labels(index).recourse, program, start=len(x))
        columns = [*x, *block.y.values()]
        block.rows = components.constraints(program, columns)
        outcomes[name] = components.linear(sign * program.cost, columns, sign * program.offset)
    return outcomes


def _add_shared_rows(model: Any, shared: SharedRows) -> None:
    """Add the Block with the rows that hold for all scenarios together."""
    model.shared = pyo.Block()
    model.shared.y = components.variables(shared.variables, shared.program, start=len(model.x))
    columns = [*model.x.values(), *model.shared.y.values()]
    model.shared.rows = components.constraints(shared.program, columns)


def _risk_block(
    measure: Measure,
    distribution: dict[str, Any],
    sign: int,
    big_m: float | None,
    cost_range: Callable[[], Range],
) -> Any:
    """Return the block for a measure: of the measure's own class if it has one, else a `RiskBlock`.

    `distribution` holds the block's arguments for the outcomes and their probabilities.
    """
    arguments = dict(distribution)
    formula = Formula.of(measure.terms()).in_units(sign)
    if formula.jumps:  # Terms that count the scenarios above a threshold need binaries and a big M.
        arguments["big_m"] = big_m or _derive_big_m(formula, cost_range())
    class_name = f"{type(measure).__name__}Block"
    if type(measure) in MEASURES.values() and hasattr(blocks, class_name):
        parameters = {field.name: getattr(measure, field.name) for field in fields(measure)}
        return getattr(blocks, class_name)(**arguments, **parameters)
    return blocks.RiskBlock(**arguments, measure=measure)


def _limit_inequality(block: Any, limit: Limit, sign: int) -> Any:
    """Return the inequality that states `limit`, given the risk block of its measure."""
    if side_of(limit, sign) < 0:
        return block.mean >= limit.at_least
    if isinstance(limit.measure, Expectation | Sum):
        return sign * block.objective <= limit.at_most
    return block.risk <= limit.at_most


def _derive_big_m(formula: Formula, cost_range: Range) -> float | None:
    """Return how far a scenario's cost can be above any threshold of `formula`, with a margin.

    If that is not finite, None leaves it to the block, which derives one or says why it cannot.
    """
    lower_bounds, upper_bounds = cost_range
    highest_cost = float(upper_bounds.max())
    thresholds = [chance.target for chance in formula.chances]
    if formula.quantiles:
        thresholds.append(float(lower_bounds.min()))  # No quantile is below the lowest cost.
    greatest_excess = max(highest_cost - min(thresholds), 0)
    if not math.isfinite(greatest_excess):
        return None
    return _BIG_M_FACTOR * greatest_excess + _BIG_M_MARGIN * max(abs(highest_cost), 1)
