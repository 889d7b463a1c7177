"""Any other solver, through Pyomo's interfaces."""

import math
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from io import StringIO
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition as Ending
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from .._common import Floats, InputError
from ..problem import Program, pyomo_forms
from .clock import Clock
from .relay import relaying_sigterm
from .solver import INFEASIBLE, Request, Solution, Solver

#: Interfaces to try before the plain name, which often means "through files".
_PERSISTENT = ("{}_persistent_v2", "{}_persistent")
#: Each solver's name for the relative gap, where the interface has no setting for it.
_GAP_OPTIONS = {
    "cbc": "ratioGap",
    "cplex": "mip_tolerances_mipgap",
    "glpk": "mipgap",
    "gurobi": "MIPGap",
    "highs": "mip_rel_gap",
    "scip": "limits/gap",
    "xpress": "miprelstop",
}
_SOLVED = (Ending.optimal, Ending.globallyOptimal)
_LIMITED = (Ending.maxTimeLimit, Ending.maxIterations, Ending.maxEvaluations, Ending.feasible)
_INTERRUPTED = (Ending.userInterrupt, Ending.resourceInterrupt)


def interface_for(name: str) -> str:
    """The best available Pyomo interface to the solver `name`."""
    known = [form.format(name) for form in _PERSISTENT if form.format(name) in pyo.SolverFactory]
    for candidate in [*known, name]:
        with LoggingIntercept(StringIO(), "pyomo"):
            if pyo.SolverFactory(candidate).available(exception_flag=False):
                return candidate
    raise InputError(
        f"The solver {name!r} is not available to Pyomo. Check its name and its installation, "
        "or leave the solver out to use HiGHS."
    )


def needed_options(interface: str) -> dict[str, Any]:
    """Options without which an interface is not safe to call."""
    # SCIP holds the interpreter while it runs, so nothing empties the pipe that Pyomo sends its
    # log to, and a long solve would block for ever.
    return {"display/verblevel": 0} if interface.startswith("scip_") else {}


class PyomoSolver(Solver):
    """Keeps a Pyomo model and a solver object for each program that comes back."""

    # Pyomo's interfaces redirect the whole process's output while they solve.
    threaded = False

    def __init__(self, clock: Clock, name: str, options: Mapping[str, Any] | None) -> None:
        self._clock, self._name, self._options = clock, interface_for(name), dict(options or {})
        self._kept: dict[Hashable, _Instance] = {}
        self._resources = ExitStack()
        self._resources.enter_context(relaying_sigterm())

    def attempt(self, program: Program, request: Request) -> Solution:
        if self._clock.stopped:
            return Solution()
        instance = self._kept.get(request.key)
        if instance is None or instance.program.matrix is not program.matrix:
            instance = _Instance(self._name, program)
            if request.key is not None:
                self._kept[request.key] = instance
        instance.update(program)
        exact = instance.set_gap(request.gap) and not self._options and not request.gap
        seconds = self._clock.remaining
        limit = {} if math.isinf(seconds) else {"timelimit": math.ceil(seconds)}
        results = instance.solver.solve(
            instance.model,
            load_solutions=False,
            options=needed_options(self._name) | self._options,
            **limit,
        )

        ending = results.solver.termination_condition
        if ending in _INTERRUPTED:
            self._clock.interrupt()
        if ending == Ending.infeasible:
            return INFEASIBLE
        if ending not in _SOLVED + _LIMITED + _INTERRUPTED:
            return Solution(unbounded=ending in (Ending.unbounded, Ending.infeasibleOrUnbounded))
        values = instance.values(results)
        value = math.inf if values is None else float(program.cost @ values + program.offset)
        if ending in _SOLVED and values is not None and (exact or not program.integer.any()):
            return Solution(value, values)
        bound = results.problem.lower_bound
        # Some interfaces echo the solution's value as the bound of a run that was cut short.
        known = isinstance(bound, int | float) and abs(bound) < 1e19 and program.integer.any()
        return Solution(
            min(bound, value) if known and (ending in _SOLVED or bound < value) else -math.inf,
            values,
        )

    def cancel(self) -> None:
        """Calls run on the main thread, so none is running when this is asked."""

    def close(self) -> None:
        self._kept.clear()
        self._resources.close()


class _Instance:
    """A program as a Pyomo model, with the solver object that holds it."""

    def __init__(self, name: str, program: Program) -> None:
        self.name, self.program = name, program
        self.model = model = pyo.ConcreteModel()
        model.z = pyomo_forms.variables(range(len(program.cost)), program)
        self.columns = list(model.z.values())
        model.rows = pyomo_forms.constraints(program, self.columns)
        # Carries the constant, which some interfaces would leave out of their bound.
        model.one = pyo.Var(bounds=(1, 1))
        model.has_a_row = pyo.Constraint(expr=model.one >= 0)
        model.objective = pyo.Objective(expr=self._objective(program))
        self.solver = pyo.SolverFactory(name)
        # The older persistent interfaces must be told of each change.
        self.manual = isinstance(self.solver, PersistentSolver)
        if self.manual:
            self.solver.set_instance(model)

    def update(self, program: Program) -> None:
        old, self.program = self.program, program
        for k in np.flatnonzero((old.lower != program.lower) | (old.upper != program.upper)):
            self.columns[k].bounds = (
                pyomo_forms.bound(program.lower[k]),
                pyomo_forms.bound(program.upper[k]),
            )
            if self.manual:
                self.solver.update_var(self.columns[k])
        if old.offset != program.offset or not np.array_equal(old.cost, program.cost):
            self.model.objective.expr = self._objective(program)
            if self.manual:
                self.solver.set_objective(self.model.objective)

    def set_gap(self, gap: float) -> bool:
        """Set the relative gap, if there is a known way to."""
        config = getattr(self.solver, "config", None)
        for setting in ("rel_gap", "mip_gap"):
            if config is not None and setting in config:
                config[setting] = gap
                return True
        for solver, option in _GAP_OPTIONS.items():
            if solver in self.name:
                self.solver.options[option] = gap
                return True
        return False

    def values(self, results: Any) -> Floats | None:
        """The solution in `results`, if there is a feasible one."""
        if not len(results.solution):
            return None
        self.model.z.set_values(dict.fromkeys(self.model.z), skip_validation=True)
        results.solver.status = pyo.SolverStatus.ok  # Pyomo warns of a stop that we asked for.
        self.model.solutions.load_from(results)
        program = self.program
        # A variable that no row uses is never sent, and may take any value within its bounds.
        unsent = np.where(program.integer, 0, np.clip(0, program.lower, program.upper))
        unsent = np.clip(
            unsent,
            np.ceil(program.lower),
            np.floor(program.upper),
            out=unsent,
            where=program.integer,
        )
        values = np.array([v.value for v in self.columns], dtype=float)
        values = np.where(np.isnan(values), unsent, values)
        return values if program.admits(values) else None

    def _objective(self, program: Program) -> Any:
        return pyomo_forms.linear(program.cost, self.columns) + program.offset * self.model.one
