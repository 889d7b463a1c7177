"""The plans for a tree that a nested measure makes optimal, as its weight varies.

A plan's nested objective is not a line in the weight, since each stage applies the weight to values
that depend on it. It is a *curve*. As in the dichotomic search, we solve where the curves of two
neighbouring plans cross, which confirms that breakpoint or finds a plan between the two. But the
optimal value need not be concave, so a plan that is optimal only between breakpoints can be missed.
"""

from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.measures import Formula, Measure, Nested
from pyomo_meanrisk.problem.trees.risk import formulas_by_stage, nested_risk, nested_value
from pyomo_meanrisk.results.result import Result, details_of
from pyomo_meanrisk.solving.run import Run
from pyomo_meanrisk.solving.tree_report import tree_of
from pyomo_meanrisk.solving.tree_run import solve_tree
from pyomo_meanrisk.solving.two_stage_run import solve_two_stages
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from .dichotomic_search import Traced
from .weighted_solves import noise_in_costs, stop_reason_on_all_ranks

_CAVEAT = (
    "Under a nested measure each plan is proven optimal at both ends of its weights, and not "
    "between them. All risks are those at the greatest weight."
)


class _Curve(NamedTuple):
    """A plan, by the whole costs of its leaves."""

    costs: Floats
    #: The weight at which the plan was found, and the result of that solve.
    found_at: float
    result: Result


def trace_nested(run: Run, measure: Measure, max_weight: float, max_points: int) -> Traced:
    """Search the weights from 0 to `max_weight`, or as far as `measure` can be nested."""
    return _NestedSearch(run, measure, max_weight).trace(max_points)


class _NestedSearch:
    """The search for one frontier. Every rank makes it."""

    def __init__(self, run: Run, measure: Any, max_weight: float) -> None:
        self._run = run
        self._measure = measure
        #: What the risk gains from a constant. The mean's weight makes the sum up to 1.
        self._slope = Formula.of(measure.terms()).slope
        self._max_weight = min(max_weight, 1 / self._slope) if self._slope else max_weight
        #: The plans that have been found, in the order of their weights.
        self._curves: list[_Curve] = []
        self._traced = Traced(message=_CAVEAT)

    def trace(self, max_points: int) -> Traced:
        """Run the search, and return the frontier as far as it is known when the search ends."""
        with suppress(Stopped):
            self._curves.append(self._solve_at(0.0))
            if self._max_weight != 0:
                self._add_last(self._solve_at(self._max_weight))
            self._solve_at_crossings(max_points)
        breakpoints = [self._crossing(left, right) for left, right in pairwise(self._curves)]
        weights = [0.0, *breakpoints, self._max_weight]
        results = map(self._with_comparable_risk, self._curves)
        pieces = [(result, weights[k], weights[k + 1]) for k, result in enumerate(results)]
        # A plan that was found at a tie may have no weights of its own.
        with_weights = [(result, start, end) for result, start, end in pieces if start < end]
        self._traced.pieces = with_weights or pieces[:1]
        return self._traced

    def _with_comparable_risk(self, curve: _Curve) -> Result:
        """Return a plan's result with its risk at the greatest weight, since that depends on it."""
        risk = nested_risk(tree_of(self._run), self._nested(self._max_weight), curve.costs)
        return replace(curve.result, risk=risk)

    def _add_last(self, last: _Curve) -> None:
        """Add the plan for the greatest weight, unless the first is as good there."""
        if self._improves(last, self._curves[0]):
            self._curves.append(last)

    def _solve_at_crossings(self, max_points: int) -> None:
        """Solve where neighbours cross, the widest interval first, until no new plan turns up."""
        confirmed: set[tuple[float, float]] = set()
        while True:
            widths = {
                k: right.found_at - left.found_at
                for k, (left, right) in enumerate(pairwise(self._curves))
                if (left.found_at, right.found_at) not in confirmed
            }
            if not widths:
                return
            k = max(widths, key=widths.__getitem__)
            left, right = self._curves[k : k + 2]
            confirmed.add((left.found_at, right.found_at))
            curve = self._solve_at(self._crossing(left, right))
            if not (self._improves(curve, left) and self._improves(curve, right)):
                continue
            if len(self._curves) == max_points:
                self._traced.note_too_many_points(max_points)
                return
            self._curves.insert(k + 1, curve)

    def _improves(self, curve: _Curve, known: _Curve) -> bool:
        """Return whether a plan, where it was found, beats another by more than gap and noise."""
        known_value = self._value(known, curve.found_at)
        tolerance = max(self._run.options.gap * abs(known_value), noise_in_costs(curve.result))
        return self._value(curve, curve.found_at) < known_value - tolerance

    def _crossing(self, left: _Curve, right: _Curve) -> float:
        """Return a weight at which `right` takes over, between those where the two were found."""
        from scipy.optimize import brentq  # Slow to load, and seldom needed.

        def lead_of_left(weight: float) -> float:
            return self._value(right, weight) - self._value(left, weight)

        if lead_of_left(left.found_at) <= 0:
            return left.found_at
        if lead_of_left(right.found_at) >= 0:
            return right.found_at
        return float(brentq(lead_of_left, left.found_at, right.found_at))

    def _value(self, curve: _Curve, weight: float) -> float:
        tree = tree_of(self._run)
        return nested_value(tree, formulas_by_stage(self._nested(weight), tree), curve.costs)

    def _nested(self, weight: float) -> Nested:
        changes = {"mean_weight": max(1 - self._slope * weight, 0.0)} if self._slope else {}
        return Nested(replace(self._measure, weight=weight, **changes))

    def _solve_at(self, weight: float) -> _Curve:
        """Return the best plan at a weight. Raise `Stopped` if there is none, or if time is up."""
        result = solve_tree(self._run, self._nested(weight), solve_two_stages)
        self._traced.record_solve(weight, result)
        stop_reason = stop_reason_on_all_ranks(self._run)
        if stop_reason is not None:
            self._traced.status = stop_reason
        if result.objective is None or (stop_reason is not None and self._curves):
            raise Stopped
        costs = details_of(result).post_solve.plan.leaf_costs(tree_of(self._run))
        return _Curve(costs, weight, result)
