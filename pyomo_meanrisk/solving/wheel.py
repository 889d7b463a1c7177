"""``method="hedging"``, in which every rank has a part of its own between two led stretches."""

import importlib.util
from contextlib import ExitStack, suppress

from .._common import InputError, some_of
from ..measures import Measure
from ..methods import RUNNERS, Search
from ..results import Result
from ..subproblems import Stopped
from .run import Run

_CYLINDERS = 3


def solve_by_hedging(run: Run, measure: Measure) -> Result:
    """Check the scenarios on all ranks, spin the wheel, and report."""
    _check_ranks(run)
    from ..methods import hedging  # Loads mpi-sppy, which nothing else needs.

    options, pool, searches = run.options, run.pool, []

    def prepare() -> Result | None:
        """Returns a result if the problem is settled without the wheel."""
        searches.append(search := run.begin(measure._formula()))
        with suppress(Stopped):
            if _can_hedge(search):
                run.offer_start(search)
                return None
        return run.solve(search, measure, RUNNERS["dual"])

    if (result := run.lead_to_result(measure, prepare)) is not None:
        return result

    setting = hedging.Setting(
        pool.problem,
        measure._formula(),
        options.bound,
        options.gap,
        options.solver,
        options.solver_options,
        pool.workers,
        pool.clock.fork(),
        watch=lambda *state: watcher(*state),
    )
    hub = hedging.hub_dict(
        setting,
        max_iterations=options.max_iterations or options.node_limit,
        default_rho=options.default_rho,
        rho_setter=options.rho_setter,
    )
    with ExitStack() as stack:
        for search in searches:  # Only the leading rank has one.
            stack.enter_context(run.reporting(search))
            watcher = hedging.Watcher(search, options.max_iterations or options.node_limit)
        findings = hedging.spin(setting, hub, run.comm)
        if any(run.comm.allgather(pool.clock.reason == "interrupted")):
            pool.clock.interrupt()
        if searches:
            watcher.conclude(findings)

    def finish() -> Result:
        return run.finish(searches[0], measure, run.session.wrap_up(searches[0]))

    return run.with_recourse(run.lead(finish))


def _can_hedge(search: Search) -> bool:
    """Hedging starts from each scenario's own optimum, and cannot prove that there is none."""
    pool = search.pool
    lower, upper = pool.outline.box
    if (lower > upper).any():
        return False
    if pool.alone("infeasible"):
        search.progress.prove(float("inf"), search.method)
        return False
    if unbounded := pool.alone("unbounded"):
        search.method = "dual"
        search.notes.append(
            f"Turned to dual because hedging has no start in scenario {some_of(unbounded)}."
        )
        return False
    return True


def _check_ranks(run: Run) -> None:
    command = f"mpiexec -n {_CYLINDERS} pyomo-meanrisk solve ... --method hedging"
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError(
            'The hedging method needs MPI. Run pip install ".[mpich]", or ".[mpi]" for your own, '
            f"and then: {command}"
        )
    size, count = 1 if run.comm is None else run.comm.size, len(run.pool.problem.scenarios)
    if size % _CYLINDERS or size > _CYLINDERS * count:
        raise InputError(
            f"The hedging method runs a hub and two spokes, so it needs a multiple of "
            f"{_CYLINDERS} MPI ranks, at most {_CYLINDERS * count} for {count} scenarios, "
            f"but has {size}. Use: {command}"
        )
