"""The LPs of one family: which to solve next, and what each one settles."""

import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._common import Floats, Integers
from ...problem import Family, Outline
from .bunching import MOST_ROWS, Basis
from .duals import Duals, Sharing
from .findings import Attained, Bounds, Findings, Stranded
from .first_stage import first_stage_rows
from .lps import Lps, Solved
from .repair import repair
from .stage import SecondStage, within
import os
E=os.environ.get

#: Tiny scenarios are solved as one LP of about this size, because a call costs more than they do.
_BLOCK = int(E("BLOCK",4000))
#: The most scenarios that one basis is tried on, and the fewest that it has to settle on average.
_BUNCH, _WORTH = 2**16, 4
#: The share of the time in LPs that may go into sharing their duals.
_SHARING = float(E("SH",0.2))
_MOST_DUALS = int(E("MD",2000))
_OWN=int(E("OWN",1))


class Point(NamedTuple):
    """The fields of `Relax`, for one family."""

    x: Floats
    known: Floats
    wanted: Floats
    with_recourse: bool


class Job(NamedTuple):
    """Work for one thread."""

    urgency: float
    #: The scenarios that it takes up.
    size: int
    run: Callable[[], Findings]


class Recourse:
    """Keeps a basis for each block of scenarios, and the duals that have lately been of use."""

    def __init__(self, family: Family, outline: Outline, start: int, lps: Lps, threads: int) -> None:
        self._family, self._outline, self._start, self._lps = family, outline, start, lps
        self._threads = threads
        self._stage = stage = SecondStage(family, len(outline.integer))
        self._first_stage = first_stage_rows(family, stage.first)
        size = stage.matrix.nnz + sum(stage.shape) + 1
        self._block = max(min(_BLOCK // size, len(family) // 50), 1)
        self._starts = np.arange(0, len(family), self._block)
        self._bases: dict[int, Any] = {}
        #: Waves since each block was solved. One that was stranded counts as very old.
        self._age = np.ones(len(self._starts))

        sharing = Sharing(stage) if stage.fixed and len(family) > 1 and all(stage.shape) else None
        self._sharing = sharing if sharing is not None and sharing.possible else None
        self._duals: Duals | None = None
        self._new_duals: list[Duals] = []
        self._used: list[Integers] = []
        #: Seconds in LPs, and their number.
        self._seconds, self._solved = 0.0, 0
        #: Waves to go without bunching, and how many after the next one in which it does not pay.
        self._pause, self._patience = 0, 1
        self._bunched: list[bool] = []

    def recall(self, point: Point) -> list[Job]:
        """Jobs that bound the scenarios by the duals of earlier passes."""
        if self._duals is None:
            return []
        count = len(self._family)
        size = max(-(-count // self._threads), int(1e-3 / self._share_seconds * count / len(self._duals.constants)))
        spans = (range(start, min(start + size, count)) for start in range(0, count, size))
        return [Job(0, len(span), partial(self._recall, point, span)) for span in spans]

    def jobs(self, point: Point, portion: float) -> list[Job]:
        """The most urgent work, for at least this `portion` of the scenarios."""
        if not point.wanted.any():
            return []
        if len(broken := self._first_stage.broken_rows(point.x)):
            return [Job(np.inf, len(self._family), partial(self._refuse, point.x, broken[0]))]
        if self._bunches():
            ks = np.flatnonzero(point.wanted)
            parts = np.array_split(ks, -(-len(ks) // _BUNCH))
            return [Job(np.inf, 0, partial(self._bunch, point, part)) for part in parts]
        self._age += 1
        urgency = np.add.reduceat(point.wanted, self._starts) * self._age
        count = int(portion * len(urgency)) + 2 * self._threads
        wanted = np.add.reduceat(point.wanted > 0, self._starts, dtype=int)
        blocks = [b for b in np.argsort(-urgency, kind="stable").tolist() if wanted[b]]
        if self._block > 1 and wanted.sum() < self._block * len(blocks) / 2:
            # Bunching has left a few in every block.
            ks = np.flatnonzero(point.wanted)
            parts = np.split(ks, range(self._block, len(ks), self._block))
            return [Job(np.inf, len(part), partial(self._solve, point, part)) for part in parts]
        return [
            Job(urgency[b], self._block, partial(self._solve_block, point, b)) for b in blocks[:count]
        ]

    def share_duals(self, point: Point) -> Findings:
        """After a wave: bound the scenarios by as many of its duals as is worth the time."""
        found, (new, self._new_duals) = Findings(), (self._new_duals, [])
        used, self._used = self._used, []
        if self._sharing is None:
            return found
        if used and self._duals is not None:
            flags = np.zeros(len(self._duals.constants), dtype=bool)
            flags[np.concatenate(used)] = True
            self._duals = self._duals.select(np.argsort(~flags, kind="stable"))
        if new:
            duals, each = Duals.join(new), self._seconds / self._solved
            distinct = np.unique(duals.constants.round(9) + duals.prices.sum(axis=1) * np.pi, return_index=True)[1]
            count = len(duals.constants)
            most = max(int(_SHARING * count * each / self._share_seconds), 1)
            if not self._bunched:
                duals = duals.select(distinct[:: -(-len(distinct) // most)])
                bounds, _ = self._sharing.best(duals, point.x, point.known, range(len(self._family)))
                found.bounds.append(self._numbered(bounds))
            else:
                duals = duals.select(distinct)
            duals = Duals.join([duals] if self._duals is None else [duals, self._duals])
            kept = max(int(_SHARING * len(self._family) * each / self._share_seconds / 4), 1)
            self._duals = duals.select(np.arange(min(len(duals.constants), kept, _MOST_DUALS, 100 if self._bunched else 10**9)))
        if self._bunched:
            self._patience = 1 if any(self._bunched) else 4 * self._patience
            self._pause, self._bunched = self._patience - 1, []
        return found

    @property
    def _share_seconds(self) -> float:
        assert self._sharing is not None
        return self._sharing.seconds

    def _bunches(self) -> bool:
        self._pause -= 1
        small = self._stage.shape[0] <= MOST_ROWS and len(self._family) >= 25 * _WORTH
        return self._sharing is not None and small and self._pause < 0

    def _recall(self, point: Point, span: range) -> Findings:
        assert self._sharing is not None and self._duals is not None
        bounds, used = self._sharing.best(self._duals, point.x, point.known, span)
        self._used.append(used)
        return Findings(bounds=[self._numbered(bounds)])

    def _refuse(self, x: Floats, row: int) -> Findings:
        """All scenarios are stranded by a first-stage row, which is its own cut."""
        rows, everyone = self._first_stage, self._start + np.arange(len(self._family))
        slopes = rows.matrix[[row]].toarray()[0]
        above = slopes @ x > rows.row_upper[row]
        cut = np.append(slopes, -rows.row_upper[row]) if above else np.append(-slopes, rows.row_lower[row])
        return Findings([everyone], stranded=[Stranded(everyone, cut, None)])

    def _solve_block(self, point: Point, block: int) -> Findings:
        start = self._starts[block]
        ks = np.arange(start, min(start + self._block, len(self._family)))
        found = self._solve(point, ks, block)
        self._age[block] = 1e9 if found.stranded else 0
        return found

    def _solve(self, point: Point, ks: Integers, block: int = -1) -> Findings:
        began = time.perf_counter()
        solved = self._lps.solve(self._stage, ks, point.x, self._bases.get(block) if _OWN else None)
        if solved.solution.values is None:
            return self._without_solution(point, ks, solved)
        if block >= 0:
            self._bases[block] = solved.lp.basis()
        found = self._findings(point, ks, solved)[0]
        self._seconds, self._solved = self._seconds + time.perf_counter() - began, self._solved + len(ks)
        return found

    def _findings(self, point: Point, ks: Integers, solved: Solved) -> tuple[Findings, Floats, Duals | None]:
        stage, x, limits, z = self._stage, point.x, solved.limits, solved.solution.values
        assert z is not None
        y, duals = z.reshape(len(ks), -1), solved.lp.duals().reshape(len(ks), stage.shape[0])
        costs, slopes = stage.costs(ks, x, y), stage.slopes(ks, duals)
        shared = None
        if self._sharing is not None:
            self._new_duals.append(shared := self._sharing.of(ks, x, costs, duals, slopes))
        fits = stage.is_whole(y)
        y = np.clip(np.where(stage.integer, np.round(y), y), limits.lower, limits.upper)
        fits &= within((solved.matrix @ y.ravel()).reshape(duals.shape), *limits[:2])
        bounds = Bounds(self._start + ks, costs, np.arange(len(ks)), slopes)
        attained = self._attained(point, ks[fits], costs[fits], y[fits])
        return Findings([bounds.scenarios], [bounds], [attained], lps=len(ks)), duals, shared

    def _without_solution(self, point: Point, ks: Integers, solved: Solved) -> Findings:
        """Find a scenario that is stranded. Those that are unbounded, or failed, get no bound."""
        if len(ks) > 1:
            parts = []
            for half in np.array_split(ks, 2):
                parts.append(self._solve(point, half))
                if parts[-1].stranded or self._lps.highs.clock.stopped:
                    break
            return Findings.join(parts)
        found, x, stage = Findings([self._start + ks], lps=1), point.x, self._stage
        if not stage.shape[1] and within(0 * solved.limits.row_lower.clip(0, 0), *solved.limits[:2])[0]:
            y = np.zeros((1, 0))  # There is no recourse to choose.
            costs, slopes = stage.costs(ks, x, y), stage.slopes(ks, np.zeros((1, stage.shape[0])))
            found.bounds.append(Bounds(self._start + ks, costs, np.zeros(1, dtype=int), slopes))
            found.attained.append(self._attained(point, ks, costs, y))
            return found
        program = self._outline.impose(self._family.program(ks[0]))
        if (repaired := repair(self._lps.highs, program, x)) is not None:
            found.stranded.append(Stranded(self._start + ks, *repaired))
        else:
            found.failed.append(self._start + int(ks[0]))
        return found

    def _bunch(self, point: Point, ks: Integers) -> Findings:
        """Solve one scenario after another, for as long as their bases settle enough of the rest."""
        sharing, stage, x, found = self._sharing, self._stage, point.x, []
        assert sharing is not None
        known, count, lately = point.known[ks], len(ks), 3.0 * _WORTH
        while len(ks) and lately >= _WORTH and not self._lps.highs.clock.stopped:
            began, one = time.perf_counter(), ks[[len(ks) // 2]]
            solved = self._lps.solve(stage, one, x)
            if solved.solution.values is None:
                found.append(self._without_solution(point, one, solved))
                break
            own, duals, shared = self._findings(point, one, solved)
            assert shared is not None
            self._seconds, self._solved = self._seconds + time.perf_counter() - began, self._solved + 1
            # Only where this dual solution gives the best bound can its basis be optimal.
            values = sharing.at(shared, ks, x)[:, 0]
            hopeful = np.flatnonzero(values >= known - 1e-9 * (1 + np.abs(values)))
            fits, y = Basis(stage, self._dense, solved, duals[0]).solve(ks[hopeful], x)
            done, y = hopeful[fits], y[fits]
            whole = stage.is_whole(y)
            y = np.where(stage.integer, np.round(y[whole]), y[whole]) if point.with_recourse else y
            bounds = self._numbered(sharing.bounds(shared, ks[done], values[done], 0 * done))
            attained = self._attained(point, ks[done[whole]], values[done[whole]], y)
            found += [own, Findings([bounds.scenarios], [bounds], [attained])]
            left = np.ones(len(ks), dtype=bool)
            left[done] = left[len(ks) // 2] = False
            ks, known = ks[left], np.maximum(known, values)[left]
            lately = 0.8 * lately + 0.2 * len(done)
        self._bunched.append(len(ks) < count / 2)
        return Findings.join(found)

    @cached_property
    def _dense(self) -> Floats:
        return self._stage.matrix.toarray()

    def _attained(self, point: Point, ks: Integers, costs: Floats, y: Floats) -> Attained:
        return Attained(self._start + ks, costs, y if point.with_recourse else None)

    def _numbered(self, bounds: Bounds) -> Bounds:
        return bounds._replace(scenarios=self._start + bounds.scenarios)
