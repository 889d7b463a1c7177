"""The course of a solve by progressive hedging (Rockafellar and Wets 1991).

The method itself is in `methods.hedging`. It runs as mpi-sppy's *wheel* of *cylinders*: a hub that
iterates, one spoke for lower bounds and one for incumbents, each on its own MPI ranks. In every
other method the first rank leads and the others serve it, so a solve here has three phases:

1. The first rank leads: it loads the scenarios, resumes from a checkpoint, finds a cheap bound and
   decision, and checks that hedging can start.
2. Every rank runs its own cylinder.
3. The first rank leads again: it reviews the answer and makes the result.

Where hedging cannot start or gives no sound answer, dual decomposition takes over.
"""

import importlib.util
import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

from pyomo_meanrisk._common import BOUNDS, InputError, some_of
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.heuristics.initialization import initialize
from pyomo_meanrisk.heuristics.rounding import rounding
from pyomo_meanrisk.measures import Formula, Measure, formula_of
from pyomo_meanrisk.postsolve import review
from pyomo_meanrisk.postsolve.termination import wrap_up
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.tasks.single_scenarios import FindFaultyScenarios

from .options import Options
from .restarts import restart_or_end
from .run import Run, running
from .tree_run import is_tree, solve_tree

if TYPE_CHECKING:
    from pyomo_meanrisk.methods.hedging import WheelSetting

#: The spokes of a wheel, by the names of their counterparts in mpi-sppy.
_USUAL_SPOKES = ("lagrangian", "xhatshuffle")
_ALL_SPOKES = (*_USUAL_SPOKES, "xhatxbar")


def solve_by_hedging(run: Run, measure: Measure) -> Result:
    """Solve by progressive hedging. Every rank makes this call, and gets the same result."""
    check_hedgeable(measure)
    _check_ranks(run)
    return _solve_on_wheel(run, measure, _USUAL_SPOKES)


def _solve_on_wheel(run: Run, measure: Measure, spokes: Sequence[str]) -> Result:
    """Go through the three phases, with a hub and these spokes in the second."""
    search: Search | None = None  # Only the leading rank gets one.
    # The checkpoint and the log outlast a phase.
    saving = ExitStack()
    reporting = ExitStack()

    def prepare() -> Result | None:
        """Begin the search. Return a result if the problem is settled without the wheel."""
        nonlocal search
        run.open_checkpoint(formula_of(measure))
        search = run.begin(formula_of(measure))
        saving.enter_context(run.saving(search))
        reporting.enter_context(run.reporting(search))
        with suppress(Stopped):
            run.resume(search)
            if _start_search(run, search):
                return None
        reporting.close()
        with saving:
            return run.solve(search, measure, "dual")

    def finish() -> Result:
        assert search is not None
        reporting.close()
        with saving:
            return _result_after_wheel(run, search, measure)

    with saving, reporting:
        early_result = run.lead_to_result(measure, prepare)
        if early_result is not None:
            return early_result
        _spin_wheel(run, measure, spokes, search)
        return run.with_post_solve(run.lead(finish))


def solve_with_spokes(
    problem: Problem, measure: Measure, options: Options, named_spokes: Sequence[str]
) -> Result:
    """Solve by progressive hedging, on the ranks of a command line of mpi-sppy's.

    That line may count spokes that we do not have, so any number of ranks from three on will do.
    The usual spokes then run whichever are named, since they give both a bound and decisions.
    """

    def solve_two_stages(run: Run, measure: Measure) -> Result:
        ranks = _rank_count(run)
        if ranks == 2 and len(named_spokes) == 1:
            return _solve_on_wheel(run, measure, named_spokes)
        if ranks < 1 + len(_USUAL_SPOKES):
            return solve_by_hedging(run, measure)  # It refuses these ranks.
        spokes = max(_USUAL_SPOKES, _ALL_SPOKES, key=lambda each: _wheel_size(run, each))
        return _solve_on_wheel(run, measure, spokes)

    check_hedgeable(measure)
    with running(problem, options) as run:
        if is_tree(run):
            return solve_tree(run, measure, solve_two_stages)
        return solve_two_stages(run, measure)


def _rank_count(run: Run) -> int:
    return 1 if run.comm is None else run.comm.size


def _wheel_size(run: Run, spokes: Sequence[str]) -> int:
    """Return the most ranks for a wheel: equally many per cylinder, and each with a scenario."""
    cylinders = 1 + len(spokes)
    return cylinders * min(_rank_count(run) // cylinders, len(run.source.names))


def check_hedgeable(measure: Measure) -> None:
    """Refuse a measure that is not convex, since no weights on the scenarios can stand for it."""
    if Formula.of(measure.terms()).jumps:
        raise InputError(
            f"The hedging method needs a convex measure, and {type(measure).__name__} is not. "
            "Use auto, dual or lshaped, which also run under mpiexec."
        )


def setting_of(run: Run, measure: Measure) -> "WheelSetting":
    """Return what the cylinders need to know of a run whose scenarios are loaded."""
    from pyomo_meanrisk.methods.hedging import WheelSetting

    options = run.options
    context = run.executor.context
    return WheelSetting(
        source=run.source,
        formula=formula_of(measure),
        bound=options.bound,
        gap=options.gap,
        solver=options.solver,
        solver_options=options.solver_options,
        workers=context.workers.count,
        limits=run.limits,
        precautions=context.local.precautions,
    )


def _start_search(run: Run, search: Search) -> bool:
    """Find the cheap bound and decision that every method gets. Return whether a wheel is next."""
    if search.pool.first_stage.box.empty:
        return False
    run.offer_start(search)
    # A user who asks for one of the weaker bounds wants to see that bound as it is.
    initialize(search, proves=search.bound == BOUNDS[0])
    if is_on("rounding"):
        with search.progress.timing("rounding", search.pool.capacity):
            for wait in rounding(search):
                if wait is not None:
                    break  # It waits for new proposals, which only the wheel will make.
    run.clock.check()
    return _can_hedge(search)


def _can_hedge(search: Search) -> bool:
    """Return whether every scenario has an optimum of its own, from which hedging starts.

    If not, the search is told what that implies: the problem is infeasible, or needs another
    method.
    """
    pool = search.pool
    if search.progress.best is None and pool.run(FindFaultyScenarios("infeasible")):
        search.progress.update_dual_bound(math.inf, search.method)
        return False
    unbounded = pool.names(pool.run(FindFaultyScenarios("unbounded")))
    if unbounded:
        search.method = "dual"
        search.notes.append(
            f"Turned to dual because hedging has no start in scenario {some_of(unbounded)}."
        )
        return False
    return True


def _spin_wheel(run: Run, measure: Measure, spokes: Sequence[str], search: Search | None) -> None:
    """Run a wheel on the ranks that it can use. The leading rank's `search` gets the results."""
    size = _wheel_size(run, spokes)
    if search is not None and size < run.comm.size:
        search.notes.append(f"The hub and the spokes ran on {size} of the {run.comm.size} ranks.")
    is_in_wheel = run.comm.rank < size
    comm = run.comm.Split(color=int(is_in_wheel))
    if is_in_wheel:
        _run_cylinder(run, measure, spokes, search, comm)
    comm.Free()
    run.lead(lambda: None)  # Spare ranks sleep in this call, where MPI's own waits would spin.

    # A signal may have reached only some of the ranks.
    interrupted_by_rank = run.comm.allgather(run.clock.reason == "interrupted")
    if any(interrupted_by_rank):
        run.clock.interrupt()


def _run_cylinder(
    run: Run, measure: Measure, spokes: Sequence[str], search: Search | None, comm: Any
) -> None:
    """Run this rank's cylinder of the wheel on `comm`."""
    from pyomo_meanrisk.methods import hedging  # Loads mpi-sppy, which nothing else needs.

    options = run.options
    max_iterations = options.max_iterations or options.node_limit
    setting = setting_of(run, measure)
    setting.clock = run.clock.fork()
    setting.mailbox = hedging.Mailbox(comm)
    setting.start = comm.bcast(None if search is None else hedging.start_from(search))
    setting.sends_bundle = options.checkpoint is not None
    hub = hedging.hub_dict(
        setting,
        max_iterations=max_iterations,
        default_rho=options.default_rho,
        rho_setter=options.rho_setter,
    )
    if search is None:
        hedging.spin(setting, hub, spokes, comm)
    else:
        setting.watcher = hedging.Watcher(
            search,
            setting.mailbox,
            spoke_ranks=range(1, 1 + len(spokes)),
            max_iterations=max_iterations,
            max_stalled_iterations=options.max_stalled_iterations,
        )
        with search.progress.crediting(hedging.NAME):
            hedging.spin(setting, hub, spokes, comm)


def _result_after_wheel(run: Run, search: Search, measure: Measure) -> Result:
    """Return the wheel's answer if it passes the review, or else that of dual decomposition."""
    has_no_decision = search.progress.best is None
    if has_no_decision and not run.clock.stopped and not search.hit_limit:
        search.method = "dual"
        wanted = "decision within the limits" if run.limits else "feasible decision"
        search.notes.append(f"Turned to dual because hedging found no {wanted}.")
        return run.solve(search, measure, "dual")

    notes_before_wrap_up = list(search.notes)
    status = wrap_up(search)
    precautions = review.further_precautions(search, status, seconds=run.clock.now)
    if precautions is None:
        return run.finish(search, measure, review.final_status(search, status))

    search.notes = notes_before_wrap_up
    early_status = restart_or_end(run, search, precautions)
    if early_status is not None:
        return run.finish(search, measure, early_status)
    search.method = "dual"
    search.notes = ["Turned to dual because hedging's answer did not pass its check."]
    return run.solve(search, measure, "dual")


def _check_ranks(run: Run) -> None:
    """Refuse a run without MPI, or with ranks that cannot be divided among the cylinders."""
    cylinders = 1 + len(_USUAL_SPOKES)
    command = f"mpiexec -n {cylinders} pyomo-meanrisk solve ... --method hedging"
    if importlib.util.find_spec("mpi4py") is None:
        raise InputError(
            'The hedging method needs MPI. Run pip install ".[mpich]", or ".[mpi]" for your own, '
            f"and then: {command}"
        )
    ranks = _rank_count(run)
    scenarios = len(run.source.names)
    if _wheel_size(run, _USUAL_SPOKES) != ranks:
        raise InputError(
            f"The hedging method runs a hub and two spokes, so it needs a multiple of "
            f"{cylinders} MPI ranks, at most {cylinders * scenarios} for {scenarios} scenarios, "
            f"but has {ranks}. Use: {command}"
        )
