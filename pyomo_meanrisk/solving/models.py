"""Decompose a model that holds risk blocks, and answer as a Pyomo solver does."""

import math
from collections.abc import Mapping
from operator import mul
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from .._common import InputError, logger
from .._launch import leads
from ..blocks import implied_values
from ..measures import on_targets
from ..problem import ModelSource, Problem
from ..results import Result, details_of, sign_of
from .api import solve
from .options import Options
from .suffix import Pairs, model_duals

_LEAST_SECONDS = 2.0

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "iteration_limit": (SolverStatus.aborted, TerminationCondition.maxIterations),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "stalled": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
}


def solve_model(
    model: Any, first_stage: Any, settings: Mapping[str, Any], load: bool, tee: bool
) -> tuple[Result, SolverResults]:
    """Solve `model`, and `load` the solution into it or else leave that in Pyomo's results."""
    options = Options.of(settings)
    source = ModelSource(model, first_stage)
    result = solve(Problem(source), source.goal.measure, **settings)
    if tee and leads(settings.get("comm")):
        print(result)
    results = _results(model, source, result)
    if load:
        # What an earlier solver left there belongs to another solution.
        for suffix in model.component_objects(pyo.Suffix, active=True):
            if suffix.import_enabled():
                suffix.clear_all_values()
    if result.objective is not None:
        with PauseGC():
            values = _values(source, result)
            duals = _duals(model, source, result, values, options.time_limit)
            if load:
                _load(model, values, duals)
            else:
                _attach(results, values, duals, result)
    return result, results


def _load(model: Any, values: Pairs, duals: Pairs) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if duals:
        model.dual.update(duals)


def _duals(
    model: Any, source: ModelSource, result: Result, values: Pairs, time_limit: float | None
) -> Pairs:
    """If the model asks for them. They get the time that is left, and a little more."""
    suffix = model.component("dual")
    if not (isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()):
        return []
    seconds = time_limit and max(time_limit - result.seconds, _LEAST_SECONDS)
    try:
        return model_duals(model, source, details_of(result).aftermath.prices(seconds), values)
    except InputError as error:
        logger.warning("The Suffix dual stays empty. %s", error)
        return []


def _values(source: ModelSource, result: Result) -> Pairs:
    """The value of every variable: both stages', and the blocks' own."""
    values = list(zip(source.first_stage, result.first_stage.values(), strict=True))
    for index, variables in enumerate(source.recourse):
        values += zip(variables, details_of(result).aftermath.values(index).tolist(), strict=True)
    by_id = {id(variable): value for variable, value in values}
    costs = [
        row.constant
        + sum(map(mul, row.coefficients, map(by_id.__getitem__, map(id, row.variables))))
        for row in source.costs
    ]
    outcomes, first, slack = np.array(costs), source.statements[0], details_of(result).slack
    for statement in source.statements:
        outcomes = on_targets(outcomes, statement.measure, source.limits, first.sign, slack)
    by_key = dict(zip(first.outcomes, outcomes.tolist(), strict=True))
    for statement in source.statements:
        values += implied_values(statement, np.array([by_key[key] for key in statement.outcomes]))
    return values


def _results(model: Any, source: ModelSource, result: Result) -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.wallclock_time = f"meanrisk ({result.method})", result.seconds
    solver.status, solver.termination_condition = _ENDINGS[result.status]
    solver.termination_message = result.message or result.status
    factor = source.goal.factor
    minimizing = sign_of(result) * factor > 0
    problem.name, problem.sense = model.name, pyo.minimize if minimizing else pyo.maximize
    found = factor * (sign_of(result) * math.inf if result.objective is None else result.objective)
    bounds = (factor * result.bound, found)
    problem.lower_bound, problem.upper_bound = bounds if minimizing else bounds[::-1]
    return results


def _attach(results: SolverResults, values: Pairs, duals: Pairs, result: Result) -> None:
    """Leave the values in `results`, for ``model.solutions.load_from``."""
    solution, symbols = Solution(), SymbolMap(pyo.NumericLabeler("x"))
    solution.status = (
        SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.feasible
    )
    solution.gap = result.gap
    for variable, value in values:
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    for constraint, dual in duals:
        solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, id(symbols)
