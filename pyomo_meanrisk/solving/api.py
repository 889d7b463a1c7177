"""The library's two entry points, `solve` and `evaluate`.

Their signatures spell out the options for ``help()`` and for editors, but only forward them. The
options are declared and checked in `options`, and a `Run` does the work.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyomo_meanrisk._reading import PathLike
from pyomo_meanrisk.measures import Limit, Measure
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.results.result import Result, Snapshot

from .options import OPTIONS, Options, check_arguments
from .run import running
from .tree_run import evaluate_root, is_tree, solve_tree
from .two_stage_run import solve_two_stages


def solve(
    problem: Problem,
    measure: Measure,
    method: str = "auto",
    *,
    limits: Iterable[Limit] = (),
    bound: str = "risk-adjusted",
    gap: float = 1e-4,
    abs_gap: float = 0.0,
    time_limit: float | None = None,
    node_limit: int | None = None,
    workers: int | None = None,
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    start: Mapping[str, float] | Result | None = None,
    tee: bool = False,
    progress: Callable[[Snapshot], object] | None = None,
    comm: Any = None,
    default_rho: float | None = None,
    rho_setter: Callable[..., Any] | None = None,
    max_iterations: int | None = None,
    max_stalled_iterations: int | None = None,
    deterministic: bool = False,
    checkpoint: PathLike | None = None,
) -> Result:
    """Find the decision with the best mean-risk objective, and prove it.

    Ctrl-C and SIGTERM end the run with the status ``interrupted``. Under ``mpiexec`` every rank
    makes the same call and gets the same result.

    Parameters
    ----------
    problem : Problem
        The stochastic program.
    measure : Measure
        The objective. On a tree, it is of each scenario's whole cost unless it is `Nested`.
    method : {"auto", "extensive", "dual", "lshaped", "nested", "hedging"}
        The solution method. ``auto`` chooses a decomposition, and runs the extensive form beside
        it.
    limits : list of Limit
        Caps on risks or on the mean, which the decision has to meet.
    bound : {"risk-adjusted", "wait-and-see", "expectation"}
        The Lagrangian bound of the methods ``dual`` and ``hedging``.
    gap : float
        The relative gap between the objective and the bound at which to stop. It is a share of
        the objective.
    abs_gap : float
        The absolute gap at which to stop, even if the relative gap is not reached.
    time_limit : float, optional
        The time limit in seconds.
    node_limit : int, optional
        The most branch-and-bound nodes; 1 gives the root bound. For ``hedging`` it counts
        iterations, and for ``nested`` passes.
    workers : int, optional
        The threads in each process; by default, its part of the cores.
    solver : str
        The name of any Pyomo MILP solver. It solves the scenario problems and the extensive form.
    solver_options : mapping, optional
        Options to pass to the solver.
    start : mapping or Result, optional
        A decision to begin from. Only for two stages.
    tee : bool
        Print progress lines.
    progress : callable, optional
        A function to call with the state of the run. It gets an entry like those of
        ``Result.history`` ten times a second, and with each new best decision.
    comm : mpi4py communicator, optional
        The MPI ranks that solve together. By default all of them do; with ``MPI.COMM_SELF`` each
        rank solves by itself.
    default_rho : float, optional
        The penalty of progressive hedging; by default, set from the first iteration.
    rho_setter : callable, optional
        A function that sets the penalty of progressive hedging for each variable. It follows
        mpi-sppy's convention.
    max_iterations : int, optional
        The most iterations of progressive hedging; by default, until the gap stalls.
    max_stalled_iterations : int, optional
        The most iterations of hedging in a row with no better bound or decision.
    deterministic : bool
        Give the same result every time, on one worker. The decision, bound and node count repeat
        on the same machine, unless the time limit ends the run. It needs HiGHS and a single
        process.
    checkpoint : str or path, optional
        A file in which to save the search now and then, and from which to resume it. It may come
        from a run with other ranks, workers, method or measure, but not from another problem.
        Only for two stages.

    Returns
    -------
    Result
        The best decision found, its true objective, and a proven bound.

    Examples
    --------
    A good costs 1 now, or 4 once the demand is known. On average it is best to buy little now, but
    the risk of a high demand outweighs that.

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> demand = {"low": 20, "high": 100}
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, 100))
    >>> m.later = pyo.Var(list(demand), bounds=(0, 100))
    >>> m.meet = pyo.Constraint(list(demand), rule=lambda m, s: m.now + m.later[s] >= demand[s])
    >>> cost = {s: m.now + 4 * m.later[s] for s in demand}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.objective = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.now])
    >>> round(mr.solve(problem, mr.Expectation()).first_stage["now"])
    20
    >>> round(mr.solve(problem, mr.Semideviation(0.5)).first_stage["now"])
    100
    """
    check_arguments(problem, measure)
    options = _options_among(locals())
    with running(problem, options) as run:
        if is_tree(run):
            return solve_tree(run, measure, solve_two_stages)
        return solve_two_stages(run, measure)


def evaluate(
    problem: Problem,
    measure: Measure,
    first_stage: Mapping[str, float] | Result,
    *,
    limits: Iterable[Limit] = (),
    time_limit: float | None = None,
    workers: int | None = None,
    solver: str = "highs",
    solver_options: Mapping[str, Any] | None = None,
    comm: Any = None,
    deterministic: bool = False,
) -> Result:
    """Evaluate a decision: fix it, optimize every scenario's recourse, and apply the measure.

    On a tree, the decision is that of the root, and all later ones are optimized for the measure.

    Parameters
    ----------
    problem : Problem
        The stochastic program.
    measure : Measure
        The objective.
    first_stage : mapping or Result
        The decision, by variable name, or a result that holds one.
    limits : list of Limit
        Caps on risks or on the mean, which the decision has to meet.
    time_limit : float, optional
        The time limit in seconds.
    workers : int, optional
        The threads in each process; by default, its part of the cores.
    solver : str
        The name of any Pyomo MILP solver.
    solver_options : mapping, optional
        Options to pass to the solver.
    comm : mpi4py communicator, optional
        The MPI ranks that solve together. By default all of them do.
    deterministic : bool
        Give the same result every time, on one worker. It needs HiGHS and a single process.

    Returns
    -------
    Result
        Its ``status`` and ``bound`` speak of this decision alone. The status is ``infeasible``,
        with the cause in ``message``, if the decision breaks a bound or a limit, or leaves a
        scenario no feasible recourse.

    Examples
    --------
    A good costs 1 now, or 4 once the demand is known. Buying 20 now leaves 80 to buy later if the
    demand is high.

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> demand = {"low": 20, "high": 100}
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, 100))
    >>> m.later = pyo.Var(list(demand), bounds=(0, 100))
    >>> m.meet = pyo.Constraint(list(demand), rule=lambda m, s: m.now + m.later[s] >= demand[s])
    >>> cost = {s: m.now + 4 * m.later[s] for s in demand}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.objective = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.now])
    >>> result = mr.evaluate(problem, mr.Expectation(), {"now": 20})
    >>> round(result.scenario_costs["high"]), round(result.objective)
    (340, 84)
    """
    check_arguments(problem, measure)
    options = _options_among(locals())
    with running(problem, options) as run:
        if is_tree(run):
            return evaluate_root(run, measure, first_stage, solve_two_stages)
        return run.lead_to_result(measure, lambda: run.evaluate(measure, first_stage))


def _options_among(arguments: Mapping[str, Any]) -> Options:
    """Return the checked options among the `arguments` of an entry point."""
    return Options(**{name: value for name, value in arguments.items() if name in OPTIONS})
