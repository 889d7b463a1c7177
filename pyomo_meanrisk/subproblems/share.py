"""The scenarios that one process holds, and the work that it does on them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from .._common import Flags, Floats, InputError, Integers, ScenarioError
from ..problem import Outline, Problem, Program
from .clock import Clock, Stopped
from .highs import Highs
from .lagrangian import Group, Proposals, Subproblem
from .recourse import Batch, Relaxed
from .solver import Request, Solver
from .workers import Workers

Value = TypeVar("Value")

#: Nonzeros in one batch of LPs, and in one Lagrangian group.
_BATCH_SIZE = 10_000
_GROUP_SIZE = 400


class Survey(NamedTuple):
    """What a share knows once it has read its scenarios."""

    outline: Outline
    #: The distinct sizes of its cost coefficients, thinned out.
    magnitudes: Floats
    offsets: Floats


class Layout(NamedTuple):
    """How a share has arranged its scenarios. Identical ones count once."""

    #: For each scenario, the number of the distinct one that stands for it.
    merged: Integers
    group_sizes: Integers
    integer_recourse: bool
    nonzeros: int
    #: The distinct rows that hold only first-stage variables: coefficients, lower, upper.
    first_stage_rows: Floats


class Priced(NamedTuple):
    """Scenario costs at a fixed decision, known to lie between two values."""

    lower: Floats
    #: The cost of a feasible recourse: +inf if none was found, and −inf if it is unbounded.
    upper: Floats
    #: The second-stage values. They stay on their rank.
    recourse: list[Floats | None]


class Share:
    """Holds scenarios and solves them on this process's threads."""

    def __init__(
        self, problem: Problem, indices: Sequence[int], clock: Clock, solver: Solver, threads: int
    ) -> None:
        self._problem, self._indices, self._clock, self.solver = problem, indices, clock, solver
        #: Cuts need duals and warm starts, which not every Pyomo interface has.
        self.highs = solver if isinstance(solver, Highs) else Highs(clock)
        self.workers = Workers(threads, clock, self.highs.cancel)

    def read(self) -> Survey | None:
        """Build this share's scenarios."""
        source, outlines, self._originals = self._problem._source, [], []
        for index in self._indices:
            self._clock.check()
            scenario = source.scenario(index)
            outlines.append(Outline.of(source.names[index], scenario))
            self._originals.append(scenario.program)
        if not outlines:
            return None
        some = self._originals[:: 1 + len(outlines) // 20]
        sizes = np.unique(np.abs(np.concatenate([program.cost for program in some])))
        sizes = sizes[sizes > 0]
        offsets = np.array([program.offset for program in self._originals])
        return Survey(Outline.join(outlines), sizes[:: 1 + len(sizes) // 100], offsets)

    def arrange(self, outline: Outline, p: Floats, unit: float, shift: float) -> Layout:
        """Put the scenarios in common units, over the common first stage, and merge equal ones."""
        self._problem._survey = outline, p
        self._first = first = len(outline.first_stage)
        self._programs: list[Program] = []
        self._names: list[str] = []
        number: dict[bytes, int] = {}
        merged = np.zeros(len(self._indices), dtype=int)
        for k, (index, program) in enumerate(zip(self._indices, self._originals, strict=True)):
            self._clock.check()
            merged[k] = number.setdefault(program.fingerprint(), len(number))
            if merged[k] == len(self._programs):
                cost = program.cost if unit == 1 else program.cost / unit
                program = replace(program, cost=cost, offset=program.offset / unit - shift)
                self._programs.append(outline.impose(program))
                self._names.append(outline.scenarios[index])
        self._p = np.bincount(merged, p[list(self._indices)]).astype(float)
        integer = any(program.integer[first:].any() for program in self._programs)
        self._group_starts = self._runs(_GROUP_SIZE, 50)
        nonzeros = sum(program.matrix.nnz for program in self._programs)
        return Layout(
            merged, np.diff(self._group_starts), integer, nonzeros, self._first_stage_rows()
        )

    def relax(self, x: Floats) -> Relaxed:
        """Solve the scenario LPs at `x`."""
        parts = self.workers.map(lambda batch: batch.relax(x), self._batches)
        self._clock.check()
        return Relaxed(
            *map(np.concatenate, zip(Relaxed.unknown(0, self._first), *parts, strict=True))
        )

    def relaxed_recourse(self) -> list[Floats | None]:
        """The second-stage values of the last `relax`."""
        return [values for batch in self._batches for values in batch.recourse()]

    def price(
        self, x: Floats, chosen: Flags, node_limit: int | None, keep_recourse: bool
    ) -> Priced:
        """Solve the `chosen` scenarios with the first stage fixed at `x`."""

        def solve(j: int) -> tuple[float, float, Floats | None]:
            program = self._programs[j].within(x, x)
            solution = self.solver.solve_for_point(
                program, Request(key=("price", j), node_limit=node_limit)
            )
            if solution.values is None or solution.unbounded:
                return solution.bound, -np.inf if solution.unbounded else np.inf, None
            z = solution.values
            cost = float(program.cost @ z + program.offset)
            return min(solution.bound, cost), cost, z[len(x) :] if keep_recourse else None

        answers = self._map(solve, np.flatnonzero(chosen).tolist(), self._names)
        lower, upper = (np.array([answer[k] for answer in answers]) for k in (0, 1))
        return Priced(lower, upper, [answer[2] for answer in answers])

    def lagrange(
        self, common: Subproblem, slopes: Floats, multipliers: Floats, chosen: Flags
    ) -> Proposals:
        """Solve the Lagrangian subproblems of the `chosen` groups."""
        starts, groups = self._group_starts, self._groups

        def solve(g: int) -> Proposals:
            return groups[g].solve(common, slopes[starts[g] : starts[g + 1]], multipliers[g])

        names = [self._names[start] for start in starts[:-1]]
        parts = self._map(solve, np.flatnonzero(chosen).tolist(), names)
        empty = Proposals(
            np.zeros(0), np.zeros((0, self._first)), np.zeros(0), np.zeros(0, dtype=bool)
        )
        return Proposals(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def wait_and_see(self, outside: Floats) -> Floats:
        """Each scenario's optimum with a first stage of its own, which also costs `outside`."""

        def solve(j: int) -> float:
            program = self._programs[j]
            cost = program.cost + np.pad(outside, (0, len(program.cost) - len(outside)))
            return self.solver.solve(replace(program, cost=cost), Request()).bound

        return np.array(self._map(solve, range(len(self._programs)), self._names))

    def programs(self) -> list[Program]:
        """The distinct scenarios."""
        return self._programs

    def alone(self, fault: str) -> list[str]:
        """The scenarios that are "infeasible", or "unbounded", by themselves."""

        def verdict(k: int) -> bool:
            program = self._originals[k]
            if fault == "unbounded":
                # The relaxation is enough to name a scenario, and far quicker.
                return self.solver.solve(program.relaxed(), Request()).unbounded
            return self.solver.solve(program.without_objective(), Request()).infeasible

        names = [self._problem._source.names[index] for index in self._indices]
        verdicts = self._map(verdict, range(len(names)), names)
        return [name for name, found in zip(names, verdicts, strict=True) if found]

    def close(self) -> None:
        """Release the threads and the solver."""
        self.workers.close()
        self.solver.close()

    @cached_property
    def _batches(self) -> list[Batch]:
        batches = []
        for start, end in pairwise(self._runs(_BATCH_SIZE, 4 * self.workers.count)):
            self._clock.check()
            batches.append(Batch(self.highs, self._programs[start:end], self._first))
        return batches

    @cached_property
    def _groups(self) -> list[Group]:
        groups = []
        for start, end in pairwise(self._group_starts):
            self._clock.check()
            groups.append(
                Group(self.solver, self._programs[start:end], self._p[start:end], self._first)
            )
        return groups

    def _runs(self, nonzeros: int, at_least: int) -> list[int]:
        """Where runs of scenarios with about `nonzeros` entries start, and where the last ends."""
        count = len(self._programs)
        each = sum(p.matrix.nnz + len(p.cost) for p in self._programs) / max(count, 1)
        length = max(min(int(nonzeros / max(each, 1)), count // at_least), 1)
        return [*range(0, count, length), count]

    def _first_stage_rows(self) -> Floats:
        rows, first = {}, self._first
        # The rows mostly repeat. One that is missed here comes back as a feasibility cut.
        for program in self._programs[:: 1 + len(self._programs) // 10]:
            own = abs(program.matrix[:, first:]).sum(axis=1) == 0
            limits = program.row_lower[own], program.row_upper[own]
            for row in np.column_stack([program.matrix[own][:, :first].toarray(), *limits]):
                rows[row.tobytes()] = row
        return np.array(list(rows.values())).reshape(-1, first + 2)

    def _map(
        self, solve: Callable[[int], Value], numbers: Sequence[int], names: list[str]
    ) -> list[Value]:
        def named(number: int) -> Value:
            try:
                return solve(number)
            except Stopped:
                raise
            except InputError as error:
                raise InputError(f"Scenario {names[number]!r}: {error}") from None
            except Exception as error:
                raise ScenarioError(
                    f"The solver failed on scenario {names[number]!r}: "
                    f"{type(error).__name__}: {error}"
                ) from error

        if self.solver.threaded:
            answers = self.workers.map(named, numbers)
        else:
            answers = []
            for number in numbers:
                self._clock.check()
                answers.append(named(number))
        self._clock.check()
        return answers
