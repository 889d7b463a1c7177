"""Solve a Pyomo model that holds risk blocks, and answer as a Pyomo solver does.

This is the work behind ``SolverFactory("meanrisk").solve``. The model is split into its scenarios
and passed to `solve`. The result is then translated back: a value for every variable, those inside
the risk blocks included; duals if they are asked for; and Pyomo's ``SolverResults``.
"""

import math
from collections.abc import Collection, Mapping
from operator import mul
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from pyomo_meanrisk._common import Floats, InputError, logger, printable
from pyomo_meanrisk._launch import leads
from pyomo_meanrisk.blocks import implied_values
from pyomo_meanrisk.measures import on_targets
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.problem.pyomo.nested_blocks import NestedModel, has_nested_blocks
from pyomo_meanrisk.problem.pyomo.splitter import SplitModel
from pyomo_meanrisk.results.result import Result, details_of, sign_of

from .api import solve
from .dual_suffix import Pairs, model_duals
from .options import Options

#: The least time for finding the duals, so that a solve that ends at its time limit has some too.
_LEAST_SECONDS_FOR_DUALS = 2.0

#: Pyomo's solver status and termination condition for each status of a `Result`.
_PYOMO_STATUSES = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "iteration_limit": (SolverStatus.aborted, TerminationCondition.maxIterations),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "stalled": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
}


def solve_model(
    model: Any,
    first_stage: Any,
    settings: Mapping[str, Any],
    *,
    load: bool,
    warm_start: bool,
    suffixes: Collection[str],
) -> tuple[Result, SolverResults]:
    """Solve `model` with the options `settings`. Return the result, and Pyomo's form of it.

    `first_stage` lists the variables that are decided before the scenario is known. With `load`
    the solution goes into the model, and otherwise into Pyomo's results. With `warm_start` the
    search begins from the first stage's present values. `suffixes` may ask for the duals where the
    model has no Suffix that does.
    """
    options = Options.of(settings)
    split = (NestedModel if has_nested_blocks(model) else SplitModel)(model, first_stage)
    if warm_start and split.source.stages > 2:
        if leads(options.comm):
            logger.warning("warmstart has no effect on nested blocks: it needs two stages.")
    elif warm_start and options.start is None:
        settings = {**settings, "start": _present_decision(split)}
    result = solve(Problem(split.source), split.goal.measure, **settings)

    results = _solver_results(model, split, result)
    if load:
        _forget_last_solution(model)
    if result.objective is None:
        if load and leads(options.comm):
            _warn_of_no_solution(model, result)
        return result, results

    with PauseGC():  # What follows makes many small objects, and no garbage.
        values = _variable_values(split, result)
        duals: Pairs = []
        if _imports_duals(model) or "dual" in suffixes:
            duals = _constraint_duals(model, split, result, values, options.time_limit)
        if load:
            _load_into_model(model, values, duals)
            _record_solution(model, duals, result)
        else:
            solution, symbols = _pyomo_solution(values, duals, result)
            results.solution.insert(solution)
            # ``model.solutions.load_from`` looks for the symbol map in these two attributes.
            results._smap = symbols
            results._smap_id = id(symbols)
    return result, results


def _present_decision(split: SplitModel | NestedModel) -> dict[str, float] | None:
    """Return the first stage's values, or None unless every variable has one."""
    values = [variable.value for variable in split.first_stage_variables]
    if None in values:
        return None
    return dict(zip(split.source.first_stage_names().names, values, strict=True))


def _forget_last_solution(model: Any) -> None:
    """Drop what an earlier solve has left on the model, apart from the variables' values."""
    for suffix in model.component_objects(pyo.Suffix, active=True):
        if suffix.import_enabled():
            suffix.clear_all_values()
    if isinstance(model, pyo.Model):
        model.solutions.clear(clear_symbol_maps=False)


def _warn_of_no_solution(model: Any, result: Result) -> None:
    warning = (
        f"The meanrisk solver has no solution to load into the model {model.name!r}, whose "
        f"variables keep their values: the status is {result.status}. {result.message}"
    )
    logger.warning("%s", printable(warning.rstrip()))


def _imports_duals(model: Any) -> bool:
    """Return whether the model has an active Suffix ``dual`` that takes values from a solver."""
    suffix = model.component("dual")
    return isinstance(suffix, pyo.Suffix) and suffix.active and suffix.import_enabled()


def _load_into_model(model: Any, values: Pairs, duals: Pairs) -> None:
    """Set the variables and the Suffix ``dual``. A variable that gets no value becomes stale."""
    StaleFlagManager.mark_all_as_stale()
    for variable, value in values:
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if _imports_duals(model):
        model.dual.update(duals)


def _record_solution(model: Any, duals: Pairs, result: Result) -> None:
    """Enter the solution in ``model.solutions``, from where ``pyomo solve`` writes its results.

    The entry needs no values, since Pyomo reads those from the variables.
    """
    if isinstance(model, pyo.Model):
        solution, symbols = _pyomo_solution([], duals, result)
        model.solutions.add_symbol_map(symbols)
        model.solutions.add_solution(solution, id(symbols))


def _constraint_duals(
    model: Any,
    split: SplitModel | NestedModel,
    result: Result,
    values: Pairs,
    time_limit: float | None,
) -> Pairs:
    """Return each constraint with its dual. If there are no duals, warn and return nothing."""
    seconds = time_limit
    if time_limit:
        seconds = max(time_limit - result.seconds, _LEAST_SECONDS_FOR_DUALS)
    try:
        problem_duals = details_of(result).post_solve.problem_duals(seconds)
        assert isinstance(split, SplitModel)  # A tree has refused to give duals.
        return model_duals(model, split, problem_duals, values)
    except InputError as error:
        logger.warning("The Suffix dual stays empty. %s", error)
        return []


def _variable_values(split: SplitModel | NestedModel, result: Result) -> Pairs:
    """Return every variable with its value: those of both stages, and those inside the blocks."""
    details = details_of(result)
    if isinstance(split, NestedModel):
        return split.solution(list(result.first_stage.values()), details.post_solve.values)
    values = list(zip(split.first_stage_variables, result.first_stage.values(), strict=True))
    for index, variables in enumerate(split.recourse):
        values += zip(variables, details.post_solve.values(index).tolist(), strict=True)

    # A block's variables follow from the scenario outcomes. An outcome that passes a target by
    # only a solver's tolerance is put on that target, as it is in the result.
    first_block = split.statements[0]
    outcomes = _scenario_outcomes(split, values)
    for block in split.statements:
        outcomes = on_targets(
            outcomes, block.measure, split.source.limits, first_block.sign, details.slack
        )
    # The blocks may list the scenarios in different orders.
    outcome_by_scenario = dict(zip(first_block.outcomes, outcomes.tolist(), strict=True))
    for block in split.statements:
        own_outcomes = np.array([outcome_by_scenario[scenario] for scenario in block.outcomes])
        values += implied_values(block, own_outcomes)
    return values


def _scenario_outcomes(split: SplitModel, values: Pairs) -> Floats:
    """Return each scenario's cost or profit at the variables' `values`."""
    value_by_id = {id(variable): value for variable, value in values}
    outcomes = []
    for row in split.costs:
        # This visits every cost coefficient of the model, and `map` keeps that loop out of Python.
        row_values = map(value_by_id.__getitem__, map(id, row.variables))
        outcomes.append(row.constant + sum(map(mul, row.coefficients, row_values)))
    return np.array(outcomes)


def _solver_results(model: Any, split: SplitModel | NestedModel, result: Result) -> SolverResults:
    """Return Pyomo's results with the status and the bounds, but with no solution yet."""
    results = SolverResults()
    solver = results.solver
    solver.name = f"meanrisk ({result.method})"
    solver.wallclock_time = result.seconds
    solver.status, solver.termination_condition = _PYOMO_STATUSES[result.status]
    solver.termination_message = printable(result.message or result.status)

    # The model's objective is this multiple of the measure. A negative one reverses the sense.
    factor = split.goal.factor
    objective = sign_of(result) * math.inf if result.objective is None else result.objective
    problem = results.problem
    problem.name = model.name
    if sign_of(result) * factor > 0:
        problem.sense = pyo.minimize
        problem.lower_bound = factor * result.bound
        problem.upper_bound = factor * objective
    else:
        problem.sense = pyo.maximize
        problem.lower_bound = factor * objective
        problem.upper_bound = factor * result.bound
    return results


def _pyomo_solution(values: Pairs, duals: Pairs, result: Result) -> tuple[Solution, SymbolMap]:
    """Return the values and duals in the form that ``model.solutions`` takes."""
    symbols = SymbolMap(pyo.NumericLabeler("x"))
    solution = Solution()
    is_optimal = result.status == "optimal"
    solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
    solution.gap = result.gap
    for variable, value in values:
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    for constraint, dual in duals:
        solution.constraint[symbols.getSymbol(constraint)] = {"Dual": dual}
    return solution, symbols
