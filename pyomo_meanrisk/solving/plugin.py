"""``SolverFactory("meanrisk")``: decompose a model that holds a risk block."""

import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import pyomo.environ as pyo
from pyomo.common.collections import Bunch, ComponentMap
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import Solution, SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from .._common import InputError
from ..problem import ModelSource, Problem
from ..results import Result
from ..subproblems import leads
from .api import solve
from .options import Options

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "iteration_limit": (SolverStatus.aborted, TerminationCondition.maxIterations),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "stalled": (SolverStatus.warning, TerminationCondition.other),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
}


@pyo.SolverFactory.register("meanrisk", doc="Decomposes a two-stage model that holds a risk block")
class MeanRiskSolver:
    """Pyomo's solver interface to `solve`. Its ``options`` are that function's keywords."""

    name = "meanrisk"

    def __init__(self, options: Mapping[str, Any] | None = None, **more: Any) -> None:
        self.options = Bunch(**{**(options or {}), **more})
        #: The full `Result` of the last solve.
        self.result: Result | None = None

    def __enter__(self) -> "MeanRiskSolver":
        return self

    def __exit__(self, *_error: object) -> None:
        """Nothing is held between solves."""

    def available(self, exception_flag: bool = True) -> bool:
        """Always: HiGHS is installed with the package."""
        return True

    def license_is_valid(self) -> bool:
        """No licence is needed."""
        return True

    def version(self) -> tuple[int, ...]:
        """The package's version."""
        return tuple(int(part) for part in version("pyomo-meanrisk").split(".") if part.isdigit())

    def solve(
        self,
        model: Any,
        *,
        first_stage: Any = None,
        tee: bool = False,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        load_solutions: bool = True,
        **more: Any,
    ) -> SolverResults:
        """Solve `model`. `first_stage` lists the variables that come before the scenario."""
        if first_stage is None:
            raise InputError(
                "The meanrisk solver needs the first stage: solve(m, first_stage=[m.x])."
            )
        settings = {**self.options, **(options or {}), **more}
        settings |= {"tee": True} if tee else {}
        settings |= {} if timelimit is None else {"time_limit": timelimit}
        Options.of(settings)
        source = ModelSource(model, first_stage)
        self.result = result = solve(Problem(source), source.block.measure, **settings)
        if tee and leads(settings.get("comm")):
            print(result)
        results = _results(model, source, result)
        if result.objective is not None:
            values = _values(source, result)
            if load_solutions:
                StaleFlagManager.mark_all_as_stale()
                for variable, value in values.items():
                    variable.set_value(value, skip_validation=True)
                StaleFlagManager.mark_all_as_stale(delayed=True)
            else:
                _attach(results, values, result)
        return results


def _values(source: ModelSource, result: Result) -> ComponentMap:
    """The value of every variable: both stages', and the block's own."""
    values = ComponentMap(zip(source.first_stage, result.first_stage.values(), strict=True))
    for name, variables in zip(source.names, source.recourse, strict=True):
        values.update(zip(variables, result.recourse(name).values(), strict=True))
    costs = [
        row.constant
        + sum(a * values[v] for a, v in zip(row.coefficients, row.variables, strict=True))
        for row in source.costs
    ]
    values.update(source.block._implied_values(costs))
    return values


def _results(model: Any, source: ModelSource, result: Result) -> SolverResults:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.wallclock_time = f"meanrisk ({result.method})", result.seconds
    solver.status, solver.termination_condition = _ENDINGS[result.status]
    solver.termination_message = result.message or result.status
    minimizing = result._sign * source.factor > 0
    problem.name, problem.sense = model.name, pyo.minimize if minimizing else pyo.maximize
    found = source.factor * (
        result._sign * math.inf if result.objective is None else result.objective
    )
    bounds = (source.factor * result.bound, found)
    problem.lower_bound, problem.upper_bound = bounds if minimizing else bounds[::-1]
    return results


def _attach(results: SolverResults, values: ComponentMap, result: Result) -> None:
    """Leave the values in `results`, for ``model.solutions.load_from``."""
    solution, symbols = Solution(), SymbolMap(pyo.NumericLabeler("x"))
    solution.status = (
        SolutionStatus.optimal if result.status == "optimal" else SolutionStatus.feasible
    )
    solution.gap = result.gap
    for variable, value in values.items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    results.solution.insert(solution)
    results._smap, results._smap_id = symbols, id(symbols)
