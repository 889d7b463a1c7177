"""The executor: the threads, MPI ranks and solvers of one run.

The executor divides the scenarios among the ranks and the cores among the threads, and runs tasks
on them. It outlives the loaded scenarios, since a run may load them again in other units.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from pyomo_meanrisk._common import logger
from pyomo_meanrisk._resources import fit_into_address_space
from pyomo_meanrisk.problem.source import Source
from pyomo_meanrisk.subproblems.parallel.clock import Clock
from pyomo_meanrisk.subproblems.parallel.ranks import Ranks, cores_of_rank, scenarios_of_rank
from pyomo_meanrisk.subproblems.solvers.choice import solver_named

from .rank_context import RankContext
from .task import Part, Task

Value = TypeVar("Value")


class Executor:
    """Runs tasks on all ranks. Use it as a context manager, or `close` it.

    Under MPI, every rank makes an executor and calls `lead`. The first rank then runs the solution
    method, while the other ranks do their parts of the tasks that it sends them.

    `workers` is the number of threads on this rank, by default as many as it has cores. `comm` is
    an mpi4py communicator, or None for a single process. `indices` are the scenarios that this rank
    holds, by default an equal share of them.
    """

    def __init__(
        self,
        source: Source,
        clock: Clock,
        *,
        workers: int | None = None,
        solver: str = "highs",
        solver_options: Mapping[str, Any] | None = None,
        comm: Any = None,
        indices: Sequence[int] | None = None,
    ) -> None:
        #: The problem in the user's own names and units.
        self.source = source
        #: The clock of the run.
        self.clock = clock
        chosen_solver = solver_named(solver, clock, solver_options)

        #: The number of ranks.
        self.size = 1 if comm is None else comm.size
        self._ranks = Ranks(comm, clock) if self.size > 1 else None
        if indices is None:
            rank = 0 if comm is None else comm.rank
            indices = scenarios_of_rank(len(source.names), rank, self.size)

        threads = fit_into_address_space(workers or cores_of_rank(comm))
        if workers is not None and threads < workers:
            logger.warning("ulimit -v leaves room for only %d of %d workers.", threads, workers)
        #: The scenarios, solvers and threads of this rank.
        self.context = RankContext(
            source=source, indices=indices, clock=clock, solver=chosen_solver, threads=threads
        )
        # The BLAS's own threads would spin on the cores that the workers need.
        self._blas_limit = _native_thread_pools().limit(limits=1, user_api="blas")

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the threads, solvers and communicator, and give the BLAS its threads back."""
        self._blas_limit.restore_original_limits()
        self.context.close()
        if self._ranks is not None:
            self._ranks.close()

    def lead(self, function: Callable[[], Value]) -> Value:
        """Call `function` on the first rank, while the other ranks serve the tasks that it runs.

        Every rank returns the function's value, or raises its exception.
        """
        if self._ranks is None:
            return function()
        return self._ranks.lead(self.context, function)

    def run(
        self, task: Task[Part, Value], per_rank: Sequence[Task[Part, Value]] | None = None
    ) -> Value:
        """Run a task on every rank, and return the joined result. Call this on the first rank.

        If the ranks need different data, `per_rank` has the version of the task for each of them.
        """
        if per_rank is None:
            per_rank = [task] * self.size
        if self._ranks is None:
            parts = [per_rank[0].run(self.context)]
        else:
            parts = self._ranks.run_on_all(self.context, [version.run for version in per_rank])
        return task.join(parts)


@cache
def _native_thread_pools() -> ThreadpoolController:
    """Return the controller of the loaded BLAS libraries, which are searched for only once."""
    return ThreadpoolController()
