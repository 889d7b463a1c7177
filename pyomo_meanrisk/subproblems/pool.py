"""All scenarios of a problem, wherever they are held: the one thing that methods call."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from .._common import Flags, Floats
from ..problem import INTEGRALITY, Joined, Outline, Problem, Program
from .clock import Clock
from .highs import Highs, Lp
from .lagrangian import Proposals, Subproblem
from .pyomo_solver import PyomoSolver
from .ranks import MpiRanks, Ranks, share_of, share_of_cores
from .recourse import Relaxed
from .share import Layout, Priced, Share, Survey
from .solver import Request, Solution, Solver

Value = TypeVar("Value")


class Pool:
    """Solves many scenarios at once, on threads and on MPI ranks.

    Inside the pool every problem minimizes, identical scenarios count once, and a cost f appears as
    f / `unit` − `shift`. Every call raises `Stopped` once the clock has stopped.
    """

    def __init__(
        self,
        problem: Problem,
        clock: Clock,
        *,
        workers: int | None = None,
        solver: str = "highs",
        solver_options: Mapping[str, Any] | None = None,
        comm: Any = None,
        indices: Sequence[int] | None = None,
    ) -> None:
        self.problem, self.clock = problem, clock
        engine: Solver = (
            Highs(clock, solver_options)
            if solver == "highs"
            else PyomoSolver(clock, solver, solver_options)
        )
        self._ranks = ranks = Ranks() if comm is None or comm.size == 1 else MpiRanks(comm, clock)
        if indices is None:
            indices = share_of(len(problem._source.names), ranks.rank, ranks.size)
        #: Threads in this process.
        self.workers = workers or share_of_cores(comm)
        #: Whether the scenarios are spread over several ranks.
        self.distributed = ranks.size > 1
        #: Whether the solver is HiGHS, which can run beside other work and whose LPs give costs.
        self.native = engine.threaded
        #: About how many scenarios are solved at a time.
        self.capacity = (self.workers if self.native else 1) * ranks.size
        self.loaded = False
        self._joiner: Callable[[], Joined] | None = None
        self._share = Share(problem, indices, clock, engine, self.workers)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def close(self) -> None:
        """Release threads, solvers and the communicator."""
        self._share.close()
        self._ranks.close()

    def lead(self, function: Callable[[], Value]) -> Value:
        """Run `function`, which may call the pool, on the first rank. Every rank gets its value."""
        return self._ranks.lead(self._share, function)

    def load(self) -> None:
        """Have every rank build its scenarios, and learn what they have in common."""
        if self.loaded:
            return
        surveys: list[Survey] = [survey for survey in self._all("read") if survey]
        self.clock.restart()
        self.outline = outline = Outline.join([survey.outline for survey in surveys])
        known = self.problem._survey
        #: The probabilities of the user's scenarios; `p` has those of the distinct ones.
        self.probabilities: Floats = outline.probabilities() if known is None else known[1]
        self.unit = _unit(np.concatenate([survey.magnitudes for survey in surveys]))
        offsets = np.concatenate([survey.offsets for survey in surveys])
        self.shift = float(np.median(offsets[self.probabilities > 0])) / self.unit

        layouts: list[Layout] = self._all(
            "arrange", outline, self.probabilities, self.unit, self.shift
        )
        self._starts = np.cumsum([0, *(layout.group_sizes.sum() for layout in layouts)])
        self._group_starts = np.cumsum([0, *(len(layout.group_sizes) for layout in layouts)])
        sizes = np.concatenate([layout.group_sizes for layout in layouts]).astype(int)
        #: For each of the user's scenarios, the distinct one that stands for it.
        self.merged = np.concatenate(
            [a.merged + k for a, k in zip(layouts, self._starts, strict=False)]
        ).astype(int)
        self.p: Floats = np.bincount(self.merged, self.probabilities).astype(float)
        #: For each distinct scenario, its Lagrangian group.
        self.group = np.repeat(np.arange(len(sizes)), sizes)
        self.integer_recourse = any(layout.integer_recourse for layout in layouts)
        self.nonzeros = sum(layout.nonzeros for layout in layouts)
        rows = np.unique(np.vstack([layout.first_stage_rows for layout in layouts]), axis=0)
        #: Rows on the first stage alone: their coefficients, lower limit and upper limit.
        self.first_stage_rows = _tightened(rows, outline.integer)
        self.loaded = True

    def relax(self, x: Floats) -> Relaxed:
        """Every scenario's LP relaxation at the decision `x`."""
        return Relaxed(*map(np.concatenate, zip(*self._all("relax", x), strict=True)))

    def relaxed_recourse(self) -> list[Floats | None]:
        """The second-stage values of the last `relax`, as far as this process has them."""
        return [None] * len(self.p) if self.distributed else self._share.relaxed_recourse()

    def price(self, x: Floats, chosen: Flags, node_limit: int | None = None) -> Priced:
        """The costs of the `chosen` scenarios at the decision `x`: exact without a node limit."""
        keep = not self.distributed
        parts = self._each(
            "price", [(x, part, node_limit, keep) for part in _cut(chosen, self._starts)]
        )
        lower, upper, recourse = zip(*parts, strict=True)
        return Priced(
            np.concatenate(lower), np.concatenate(upper), [y for part in recourse for y in part]
        )

    def lagrange(
        self, common: Subproblem, slopes: Floats, multipliers: Floats, chosen: Flags
    ) -> Proposals:
        """Solve the Lagrangian subproblems of the `chosen` groups."""
        by_group = (_cut(array, self._group_starts) for array in (multipliers, chosen))
        shares = zip(_cut(slopes, self._starts), *by_group, strict=True)
        parts = self._each("lagrange", [(common, *share) for share in shares])
        return Proposals(*map(np.concatenate, zip(*parts, strict=True)))

    def wait_and_see(self, outside: Floats) -> Floats:
        """Each scenario's optimum with a first stage of its own, which also costs `outside`."""
        return np.concatenate(self._all("wait_and_see", outside))

    def alone(self, fault: str) -> list[str]:
        """The scenarios that are "infeasible", or "unbounded", by themselves."""
        return [name for part in self._all("alone", fault) for name in part]

    def to_user(self, value: Any) -> Any:
        """An objective or a bound in the user's sign and units."""
        return self.outline.sign * self.unit * value + 0.0

    def from_user(self, value: Any) -> Any:
        """The reverse of `to_user`."""
        return self.outline.sign * value / self.unit

    def outcomes(self, costs: Floats) -> Floats:
        """Costs of the distinct scenarios, as the user's scenarios' costs or profits."""
        return self.to_user(costs[self.merged] + self.shift)

    def gather(self) -> Callable[[], Joined]:
        """Bring all scenarios to this rank. The function returned joins them, on any thread."""
        if self._joiner is None:
            # One process asks its share directly, so that a watcher of the clock may call this.
            parts = self._all("programs") if self.distributed else [self._share.programs()]
            programs = [program for part in parts for program in part]
            self._joiner = cache(lambda: Joined.of(programs, len(self.outline.first_stage)))
        return self._joiner

    def call(self, function: Callable[[], Value]) -> Value:
        """Run a long computation on a worker, so that the clock can end the wait for it."""
        return self._share.workers.call(function)

    def lp(self, program: Program) -> Lp:
        """A warm-started LP for a method's own use. Solve it through `call`."""
        return Lp(self._share.highs, program)

    def solve(self, program: Program, request: Request) -> Solution:
        """Solve one program on the leading rank."""
        solver = self._share.solver
        return (
            self.call(lambda: solver.solve(program, request))
            if self.native
            else solver.solve(program, request)
        )

    def start(self, function: Callable[[Solver], Value]) -> Future[Value]:
        """Give one worker to a long job with the solver. Other solvers run it here and now."""
        solver = self._share.solver
        if self.native:
            return self._share.workers.start(lambda: function(solver))
        self.clock.check()
        finished: Future[Value] = Future()
        finished.set_result(function(solver))
        return finished

    def end(self, job: Future[Any], cancel: Callable[[], None]) -> None:
        """End a job from `start`."""
        self._share.workers.end([job], cancel)

    def _all(self, name: str, *arguments: Any) -> list[Any]:
        return self._each(name, [arguments] * self._ranks.size)

    def _each(self, name: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        return self._ranks.each(self._share, name, arguments)


def solve_recourse(
    problem: Problem, index: int, x: Floats, solver: str, solver_options: Mapping[str, Any] | None
) -> Floats | None:
    """One scenario's second-stage values at the decision `x`, solved in this process."""
    alone = problem._subset([index], np.ones(1))
    with Pool(alone, Clock(), workers=1, solver=solver, solver_options=solver_options) as pool:
        pool.load()
        return pool.price(x, np.ones(1, dtype=bool)).recourse[0]


def _cut(array: Any, starts: Any) -> list[Any]:
    return [array[start:end] for start, end in pairwise(starts)]


def _tightened(rows: Floats, integer: Flags) -> Floats:
    """A sum of whole numbers can be held to whole limits."""
    coefficients = rows[:, :-2]
    whole = np.where(integer, coefficients == np.round(coefficients), coefficients == 0).all(axis=1)
    rows[whole, -2], rows[whole, -1] = (
        np.ceil(rows[whole, -2] - INTEGRALITY),
        np.floor(rows[whole, -1] + INTEGRALITY),
    )
    return rows


def _unit(magnitudes: Floats) -> float:
    """A power of two that brings unusual costs to where solvers' absolute tolerances fit them."""
    typical = float(np.quantile(magnitudes, 0.25, method="lower")) if magnitudes.size else 1.0
    return 1.0 if 0.1 <= typical <= 1000 else 2.0 ** round(np.log2(typical) - 2)
