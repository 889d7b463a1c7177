"""Price decisions: fix x, solve every scenario, apply the true measure."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common import Flags, Floats
from ..subproblems import Pool, Relaxed
from .progress import Evaluation, Progress

#: Floats that remembered evaluations may take up.
_MEMORY = 20_000_000
#: Nodes for each scenario in the first round of pricing.
_QUICK_NODES = 200


class Work(NamedTuple):
    """Scenario solves so far."""

    lps: int
    milps: int


class Evaluator:
    """Solves no scenario twice for a decision, and gives up on one that cannot win."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._known: dict[bytes, Evaluation] = {}
        #: How far each scenario's cost was above its bound last time: where to look first.
        self._surprise = np.zeros(len(pool.p))
        self._with_recourse: list[Evaluation] = []
        self.work = Work(0, 0)

    def known(self) -> list[Evaluation]:
        """Every decision that has been looked at."""
        return list(self._known.values())

    def is_new(self, x: Floats) -> bool:
        """Whether the decision `x` has not been looked at."""
        return x.tobytes() not in self._known

    def record(self, x: Floats) -> Evaluation:
        """What is known of the decision `x`."""
        key, count = x.tobytes(), len(self._pool.p)
        if key not in self._known:
            if len(self._known) * (2 * count + len(x) + 100) > _MEMORY:
                del self._known[next(iter(self._known))]
            self._known[key] = Evaluation.blank(x, count)
        return self._known[key]

    def relax(self, x: Floats) -> Relaxed:
        """Solve the scenario LPs at any point, and keep what that says of a decision."""
        pool = self._pool
        relaxed = pool.relax(x)
        self.work = self.work._replace(lps=self.work.lps + len(pool.p))
        if np.array_equal(x, pool.outline.snap(x)):
            evaluation = self.record(x)
            evaluation.relaxed = True
            evaluation.raise_lower(relaxed.values)
            if pool.native and relaxed.exact.any():
                recourse = pool.relaxed_recourse()
                found = [recourse[j] for j in np.flatnonzero(relaxed.exact)]
                self._learn(evaluation, relaxed.exact, relaxed.values[relaxed.exact], found)
        return relaxed

    def evaluate(self, x: Floats, progress: Progress, floors: Floats | None = None) -> Evaluation:
        """Offer the decision `x`, unless bounds on its costs show that it cannot be the best.

        `floors` are proven lower bounds on those costs.
        """
        evaluation = self.record(x)
        if floors is not None:
            evaluation.raise_lower(floors)
        self.complete(evaluation, progress, unless_hopeless=True)
        self._forget_recourse(but=progress.best)
        return evaluation

    def complete(
        self, evaluation: Evaluation, progress: Progress, unless_hopeless: bool = False
    ) -> None:
        """Settle the open costs of a decision, and offer it."""

        def hopeless() -> bool:
            least = progress.objective.value(evaluation.x, evaluation.lower)
            return unless_hopeless and least >= progress.incumbent

        self._adopt(evaluation)
        try:
            # A first round that gives up on hard scenarios often rules the decision out, and if
            # not, leaves a run that is cut short with a feasible one.
            self._price(evaluation, hopeless, unless_hopeless, _QUICK_NODES)
            if evaluation.open.any():
                progress.offer(evaluation)
                self._price(evaluation, hopeless, unless_hopeless, None)
        finally:
            progress.offer(evaluation)

    def _price(
        self,
        evaluation: Evaluation,
        hopeless: Callable[[], bool],
        may_give_up: bool,
        node_limit: int | None,
    ) -> None:
        """Solve the open scenarios, in growing waves for as long as there is hope."""
        pool = self._pool
        if not evaluation.relaxed and not hopeless():
            self.relax(evaluation.x)
        waiting = np.flatnonzero(evaluation.open)
        waiting = waiting[np.argsort(-(pool.p * self._surprise)[waiting], kind="stable")]
        # Waves cost idle time at their ends, which only a chance of giving up repays.
        wave = max(2 * pool.capacity, len(waiting) // 12) if may_give_up else len(waiting)
        while waiting.size and not hopeless():
            chosen = np.zeros(len(pool.p), dtype=bool)
            chosen[waiting[:wave]] = True
            priced = pool.price(evaluation.x, chosen, node_limit)
            self.work = self.work._replace(milps=self.work.milps + int(chosen.sum()))
            before = evaluation.lower[chosen]
            finite = np.isfinite(before) & np.isfinite(priced.lower)
            self._surprise[chosen] = np.where(finite, priced.lower, 0) - np.where(finite, before, 0)
            self._learn(evaluation, chosen, priced.upper, priced.recourse)
            evaluation.raise_lower(priced.lower, chosen)
            waiting, wave = waiting[wave:], 2 * wave

    def _adopt(self, evaluation: Evaluation) -> None:
        """Make an evaluation from elsewhere the record of its decision, with all that is known."""
        known = self.record(evaluation.x)
        if known is not evaluation:
            everywhere = np.ones(len(known.upper), dtype=bool)
            self._learn(
                evaluation,
                everywhere,
                known.upper,
                [known.recourse.get(j) for j in range(len(everywhere))],
            )
            evaluation.raise_lower(known.lower)
            evaluation.relaxed = known.relaxed
            self._known[evaluation.x.tobytes()] = evaluation

    def _learn(
        self, evaluation: Evaluation, chosen: Flags, costs: Floats, recourse: list[Floats | None]
    ) -> None:
        """Keep each feasible recourse that is no worse than the one known."""
        numbers = np.flatnonzero(chosen)
        better = costs <= evaluation.upper[chosen]
        evaluation.upper[numbers[better]] = costs[better]
        evaluation.lower = np.minimum(evaluation.lower, evaluation.upper)
        for j, take, values in zip(numbers.tolist(), better.tolist(), recourse, strict=True):
            if take and values is not None:
                evaluation.recourse[j] = values
            elif take:
                evaluation.recourse.pop(j, None)
        if evaluation not in self._with_recourse:
            self._with_recourse.append(evaluation)

    def _forget_recourse(self, but: Evaluation | None) -> None:
        """Second-stage values are large, and can be had again by solving."""
        for evaluation in self._with_recourse[:-8]:
            if evaluation is not but:
                evaluation.recourse.clear()
                self._with_recourse.remove(evaluation)
