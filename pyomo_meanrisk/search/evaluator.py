"""Evaluate first-stage decisions: fix x, solve every scenario, and apply the measure.

Every incumbent is found this way. A decision goes through up to three rounds, each dearer than the
one before:

1. A *pass* solves the scenarios' LP relaxations. It gives lower bounds on the costs and Benders
   cuts, and settles every scenario whose LP solution is feasible.
2. The scenarios that are still open are solved as MILPs with a small node limit. That often rules
   the decision out. If not, a run that is cut short at least has a feasible recourse.
3. The scenarios that are open even then are solved to optimality.

The objective is monotone in the scenario costs, so the work can stop as soon as their lower bounds
show that the decision cannot beat the incumbent. What has been found is remembered, so that no
scenario is solved twice for one decision. The *pool* holds the scenarios and solves them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import compress

import numpy as np

from pyomo_meanrisk._common import Floats, Integers, run_to_end
from pyomo_meanrisk.search.benders.passes import Pass, Passes
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.tasks.evaluate import EvaluateScenarios

from .batches import solve_in_batches
from .evaluation import Evaluation
from .objective import Objective
from .progress import Progress

#: The floats that remembered evaluations may take up, 64 MB. Beyond that the oldest is forgotten.
_MOST_REMEMBERED_FLOATS = 8_000_000
#: What an evaluation takes beside its arrays, counted in floats.
_OVERHEAD_FLOATS = 100
#: Second-stage values are large. They are kept only if one decision has no more than this many.
_MOST_RECOURSE_FLOATS = 2_000_000
#: Second-stage values are kept for the incumbent, and for this many of the latest decisions, which
#: may yet be polished or become the incumbent.
_DECISIONS_WITH_RECOURSE = 3

#: The node limit of the quick round: small, so that a hard scenario does not hold up the others.
_QUICK_NODES = 200


class Evaluator:
    """Evaluates decisions, and remembers their scenario costs and the cuts found on the way.

    None of that depends on the measure, so all searches over one pool of loaded scenarios share
    one evaluator.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        #: Solves the scenario LPs at a point.
        self.passes = Passes(pool)
        #: The optimality and feasibility cuts of all passes.
        self.cuts = self.passes.cuts
        #: The seconds that the MILPs of all scenarios take, at the pace of the last batch.
        self.evaluation_seconds = 0.0
        #: The evaluations by the bytes of their decisions, oldest first.
        self._known: dict[bytes, Evaluation] = {}
        #: By how much each scenario's last MILP has raised the lower bound on its cost.
        self._last_rise = np.zeros(len(pool.p))
        self._keeps_recourse = pool.columns <= _MOST_RECOURSE_FLOATS
        #: The evaluations that hold second-stage values, oldest first.
        self._with_recourse: list[Evaluation] = []

    def known(self) -> list[Evaluation]:
        """Return the evaluations of all remembered decisions, finished or not."""
        return list(self._known.values())

    def is_new(self, x: Floats) -> bool:
        """Return whether nothing is remembered of the decision `x`."""
        return x.tobytes() not in self._known

    def evaluation_of(self, x: Floats) -> Evaluation:
        """Return the remembered evaluation of the decision `x`, which starts out blank."""
        key = x.tobytes()
        if key not in self._known:
            scenario_count = len(self._pool.p)
            floats_each = 2 * scenario_count + len(x) + _OVERHEAD_FLOATS
            if len(self._known) * floats_each > _MOST_REMEMBERED_FLOATS:
                oldest = next(iter(self._known))
                del self._known[oldest]
            self._known[key] = Evaluation.blank(x, scenario_count)
        return self._known[key]

    def remember(self, evaluation: Evaluation) -> None:
        """Take up an evaluation from an earlier run, in place of any that its decision has."""
        self._known[evaluation.x.tobytes()] = evaluation

    def forget(self, evaluation: Evaluation) -> None:
        """Drop a remembered evaluation, so that its decision counts as new."""
        del self._known[evaluation.x.tobytes()]

    def relax(
        self,
        x: Floats,
        objective: Objective,
        target: float = math.inf,
        sample_size: float = math.inf,
    ) -> Pass:
        """Solve the scenario LPs at the point `x`, which may be fractional, and return the pass.

        The pass stops early once the `objective` is proven to reach `target`, or once it has solved
        `sample_size` scenarios. If `x` is a decision, its evaluation is updated.
        """
        pool = self._pool
        is_decision = np.array_equal(x, pool.first_stage.snap(x))
        # A user who asks for another solver wants it to solve the MILPs, so those are left to it.
        may_settle_costs = is_decision and (pool.uses_highs or not pool.integer_recourse)
        with_recourse = may_settle_costs and self._keeps_recourse
        feasible_costs = self._feasible_costs(x)
        lp_pass = self.passes.make(x, objective, target, sample_size, with_recourse, feasible_costs)

        if is_decision:
            evaluation = self.evaluation_of(x)
            if lp_pass.finished:
                evaluation.has_had_lps = True
            if may_settle_costs:
                for feasible in lp_pass.feasible_recourse:
                    self._keep_better_recourse(evaluation, *feasible)
            evaluation.raise_lower(lp_pass.lower)
        return lp_pass

    def evaluate(
        self, x: Floats, progress: Progress, lower_bounds: Floats | None = None
    ) -> Evaluation:
        """Evaluate the decision `x` exactly and offer it to `progress`, unless it cannot win.

        `lower_bounds` are proven bounds on its scenario costs, which may rule it out sooner.
        """
        evaluation = self.evaluation_of(x)
        if lower_bounds is not None:
            evaluation.raise_lower(lower_bounds)
        run_to_end(self.complete_in_batches(evaluation, progress, unless_hopeless=True))
        return evaluation

    def complete(self, evaluation: Evaluation, progress: Progress) -> None:
        """Settle all scenario costs of a decision, even a poor one, and offer it to `progress`."""
        run_to_end(self.complete_in_batches(evaluation, progress))

    def complete_in_batches(
        self,
        evaluation: Evaluation,
        progress: Progress,
        unless_hopeless: bool = False,
        exactly: bool = True,
    ) -> Iterator[None]:
        """Settle the open costs of a decision and offer it to `progress`. Yield after each batch.

        With `unless_hopeless`, stop once the decision is proven not to beat the incumbent. If not
        `exactly`, hard scenarios keep the best recourse that the quick round finds.
        """
        objective = progress.objective

        def is_hopeless() -> bool:
            if not unless_hopeless:
                return False
            return objective.value(evaluation.x, evaluation.lower) >= progress.incumbent

        def solve_milps(node_limit: int | None) -> Iterator[None]:
            progress.offer(evaluation)
            yield from self._solve_open_scenarios(evaluation, node_limit, is_hopeless)
            # If the decision has been given up, some scenarios may have been skipped.
            evaluation.has_had_milps = not is_hopeless()

        self._adopt(evaluation)
        if not self._pool.uses_highs:
            exactly = True  # Only HiGHS heeds a node limit.
        try:
            if not evaluation.has_had_lps and not is_hopeless():
                target = objective.cutoff(progress.incumbent) if unless_hopeless else math.inf
                self.relax(evaluation.x, objective, target)
            if not evaluation.has_had_milps and not is_hopeless():
                yield from solve_milps(_QUICK_NODES)
            if exactly and not is_hopeless():
                yield from solve_milps(node_limit=None)
        finally:
            # Even if the clock has stopped, the feasible costs found so far may be the best.
            progress.offer(evaluation)
        self._forget_old_recourse(incumbent=progress.best)

    def _feasible_costs(self, x: Floats) -> Floats | float:
        """Return the finite costs of the recourse that is known at `x`, and +inf elsewhere."""
        if self.is_new(x):
            return math.inf
        return np.nan_to_num(self.evaluation_of(x).upper, posinf=math.inf, neginf=math.inf)

    def _solve_open_scenarios(
        self, evaluation: Evaluation, node_limit: int | None, gives_up: Callable[[], bool]
    ) -> Iterator[None]:
        """Solve the open scenarios' MILPs in growing batches until `gives_up()`; yield after each.

        The scenarios that have raised the expected cost most last time come first, since they are
        the likeliest to rule this decision out.
        """
        pool = self._pool
        waiting = np.flatnonzero(evaluation.open)
        expected_rise = (pool.p * self._last_rise)[waiting]
        waiting = waiting[np.argsort(-expected_rise, kind="stable")]

        def solve(batch: Integers) -> None:
            self._solve_batch(evaluation, np.sort(batch), node_limit)

        if gives_up():
            return
        for batch in solve_in_batches(pool, waiting, solve):
            self.evaluation_seconds = batch.seconds * len(pool.p) / batch.size
            yield None
            if gives_up():
                return

    def _solve_batch(self, evaluation: Evaluation, batch: Integers, node_limit: int | None) -> None:
        """Solve the MILPs of the scenarios in `batch`, which is sorted, and update `evaluation`."""
        chosen = np.zeros(len(self._pool.p), dtype=bool)
        chosen[batch] = True
        task = EvaluateScenarios(
            x=evaluation.x, chosen=chosen, node_limit=node_limit, with_recourse=self._keeps_recourse
        )
        costs = self._pool.run(task)

        before = evaluation.lower[batch]
        finite = np.isfinite(before) & np.isfinite(costs.lower)
        self._last_rise[batch] = np.where(finite, costs.lower, 0) - np.where(finite, before, 0)

        self._keep_better_recourse(evaluation, batch, costs.upper, costs.recourse, costs.magnitude)
        evaluation.raise_lower(costs.lower, batch)

    def _adopt(self, evaluation: Evaluation) -> None:
        """Make `evaluation` the remembered one of its decision, merged with what is known already.

        That matters for an evaluation from elsewhere, such as a solution of the extensive form.
        """
        known = self.evaluation_of(evaluation.x)
        if known is evaluation:
            return
        feasible = np.flatnonzero(known.upper < math.inf)
        self._keep_better_recourse(
            evaluation,
            scenarios=feasible,
            costs=known.upper[feasible],
            recourse=[known.recourse.get(j) for j in feasible.tolist()],
            magnitude=known.magnitude,
        )
        evaluation.raise_lower(known.lower)
        evaluation.has_had_lps = known.has_had_lps
        self._known[evaluation.x.tobytes()] = evaluation

    def _keep_better_recourse(
        self,
        evaluation: Evaluation,
        scenarios: Integers,
        costs: Floats,
        recourse: Sequence[Floats | None] | Floats | None,
        magnitude: float,
    ) -> None:
        """Store each feasible recourse in `evaluation` that costs no more than the one it has.

        `costs` and `recourse`, the second-stage values if they are at hand, have an entry for each
        of the `scenarios`. `magnitude` is the largest magnitude of a second-stage value.
        """
        is_better = costs <= evaluation.upper[scenarios]
        improved = scenarios[is_better]
        if is_better.any():
            evaluation.magnitude = max(evaluation.magnitude, magnitude)
        evaluation.upper[improved] = costs[is_better]
        evaluation.lower[scenarios] = np.minimum(
            evaluation.lower[scenarios], evaluation.upper[scenarios]
        )

        if recourse is not None:
            better_values = compress(recourse, is_better.tolist())
            evaluation.recourse.update(zip(improved.tolist(), better_values, strict=False))
        elif evaluation.recourse:
            # The stored values no longer belong to the stored costs.
            evaluation.recourse.update(dict.fromkeys(improved.tolist()))
        else:
            return
        if evaluation not in self._with_recourse:
            self._with_recourse.append(evaluation)

    def _forget_old_recourse(self, incumbent: Evaluation | None) -> None:
        """Drop the second-stage values of all decisions but the latest few and the `incumbent`.

        They are large, and can be had again by solving.
        """
        older = self._with_recourse[:-_DECISIONS_WITH_RECOURSE]
        for evaluation in older:
            if evaluation is not incumbent:
                evaluation.recourse.clear()
                self._with_recourse.remove(evaluation)
