"""Decisions side by side, and what the stochastic model and perfect information are worth.

The value of the stochastic solution (VSS) is that of Birge (1982), and the expected value of
perfect information (EVPI) that of Birge and Louveaux (1997). Both are defined there for the
expectation. Here they are differences of the mean-risk objective. For costs::

    VSS  = objective of the expected-value problem's decision − optimal objective
    EVPI = optimal objective − objective of the wait-and-see costs

The expected-value problem and the wait-and-see costs come from `references`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pyomo_meanrisk._common import InputError
from pyomo_meanrisk.measures import Expectation, Measure, formula_of
from pyomo_meanrisk.problem.decisions import check_labelled, decisions_by_label
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.results.result import Result, sign_of
from pyomo_meanrisk.results.table import Report, Table, number
from pyomo_meanrisk.solving.options import check_arguments, options_for_analysis
from pyomo_meanrisk.solving.run import Run, running
from pyomo_meanrisk.subproblems.parallel.clock import Stopped

from .dominance import Distribution, dominates
from .references import ExpectedValueSolution, solve_expected_value_problem, solve_wait_and_see

#: The label of the decision that minimizes the expected cost.
RISK_NEUTRAL = "risk neutral"
#: The quantiles in the table, by the headings of their columns.
_QUANTILE_LEVELS = {"median": 0.5, "90%": 0.9, "95%": 0.95, "worst": 1.0}
#: The share of the time left for the risk-neutral solve, if the solve under the measure follows.
_RISK_NEUTRAL_TIME_SHARE = 0.5
#: Closing the rest of a gap only adds digits, so it may take just this share of the time so far.
_CLOSING_TIME_SHARE = 0.2
#: Closing the gap gets at least these seconds, so that a small problem is solved exactly.
_LEAST_CLOSING_SECONDS = 1
#: The seconds to evaluate the risk-neutral decision even after the time limit. The table needs it.
_EVALUATION_GRACE_SECONDS = 1


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """The result of `compare`. It prints as a table.

    Attributes
    ----------
    results : dict
        The evaluated decisions by label, the risk-neutral one first.
    wait_and_see : float
        The mean if each scenario were known before the first stage. No decision has a better one.
    complete : bool
        Whether the risk-neutral decision is proven optimal.
    vss : float or None
        The value of the stochastic solution: how much better the objective of `optimal` is than
        that of `mean_scenario`.
    evpi : float or None
        The expected value of perfect information: how much better than that of `optimal` the
        objective would be if each scenario were known before the first stage.
    optimal : Result or None
        The best decision under the measure.
    mean_scenario : Result or None
        The best decision for the mean of all scenarios, evaluated on them all. If several tie, it
        is the best on all scenarios of those that were found.
    message : str
        Why a figure is None, how far it may be off, and whether plans tie for the mean scenario.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.insure = pyo.Var(within=pyo.Binary)
    >>> cost = {"calm": 5 * m.insure, "storm": 8 - 3 * m.insure}
    >>> m.risk = mr.SemideviationBlock(cost=cost, weight=1)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.insure])
    >>> comparison = mr.compare(problem, mr.Semideviation(1), {"insured": {"insure": 1}})
    >>> list(comparison.results)
    ['risk neutral', 'insured']
    >>> comparison.price("insured"), comparison.dominated_by("insured")
    (1.0, [])
    """

    results: dict[str, Result]
    wait_and_see: float
    complete: bool
    vss: float | None = None
    evpi: float | None = None
    optimal: Result | None = None
    mean_scenario: Result | None = None
    message: str = ""

    def price(self, label: str) -> float | None:
        """Return how much mean a decision gives up against the risk-neutral one.

        Parameters
        ----------
        label : str
            The decision's key in `results`.

        Returns
        -------
        float or None
            The rise in mean cost, or the fall in mean profit. None if either decision has no mean.
        """
        result = self.results[label]
        neutral = self.results[RISK_NEUTRAL]
        if result.mean is None or neutral.mean is None:
            return None
        return sign_of(result) * (result.mean - neutral.mean) + 0.0  # Never −0.0.

    def dominated_by(self, label: str) -> list[str]:
        """Return the labels of the decisions that strictly dominate a decision, to second order.

        Parameters
        ----------
        label : str
            The decision's key in `results`.

        Returns
        -------
        list of str
            Empty for a decision that is infeasible.
        """
        feasible = {
            name: result for name, result in self.results.items() if result.objective is not None
        }
        if label not in feasible:
            return []
        own = feasible[label]
        return [
            name
            for name, other in feasible.items()
            if dominates(other, own) and not dominates(own, other)
        ]

    def table(self) -> Table:
        """Return a table with one row per decision.

        Each quantile in it is the outcome that the decision meets or betters that often.
        """
        columns = ("decision", "objective", "mean", "risk", *_QUANTILE_LEVELS)
        rows = [self._row(label) for label in self.results]
        return Table((*columns, "price", "dominated by"), rows)

    def _row(self, label: str) -> tuple[Any, ...]:
        """Return the table's row for the decision with this label."""
        result = self.results[label]
        quantiles: list[float | None]
        if result.objective is None:
            quantiles = [None] * len(_QUANTILE_LEVELS)
        else:
            distribution = Distribution.of(result)
            quantiles = [distribution.quantile(level) for level in _QUANTILE_LEVELS.values()]
        figures = (result.objective, result.mean, result.risk, *quantiles, self.price(label))
        return (label, *figures, ", ".join(self.dominated_by(label)))

    def _remark(self) -> str:
        figures = {
            "Wait-and-see value": self.wait_and_see,
            "Value of the stochastic solution (VSS)": self.vss,
            "Expected value of perfect information (EVPI)": self.evpi,
        }
        lines = [
            f"{name}: {number(value)}." for name, value in figures.items() if value is not None
        ]
        lines += self.message.splitlines()
        for label, result in self.results.items():
            if result.status != "optimal" and result is not self.mean_scenario:
                lines.append(f"{label}: {result.message or result.status}")
        if not self.complete:
            lines.append("The risk-neutral decision is not proven optimal.")
        return "\n".join(lines)


def compare(
    problem: Problem, measure: Measure, decisions: Mapping[str, Any] | None = None, **options: Any
) -> Comparison:
    """Evaluate labelled decisions beside the risk-neutral one, and find the VSS and the EVPI.

    The value of the stochastic solution (VSS) is what the optimal decision gains over the one that
    is best for the mean scenario. The expected value of perfect information (EVPI) is what knowing
    the scenario in advance would gain over the optimal decision. Both are differences of the
    measure's objective. That takes three solves: risk neutral, under the measure, and of the mean
    scenario.

    Parameters
    ----------
    problem : Problem
    measure : Measure
        The measure under which all decisions are evaluated.
    decisions : mapping, Series or DataFrame, optional
        By label: a result, a frontier's point, or values by variable name as `evaluate` takes
        them. A DataFrame has one decision per row or per column.
    **options
        Those of `solve`. `time_limit` is for all solves together.

    Returns
    -------
    Comparison

    Examples
    --------
    The mean scenario advises against insurance, at an objective of 6 where 5 is optimal:

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.insure = pyo.Var(within=pyo.Binary)
    >>> cost = {"calm": 5 * m.insure, "storm": 8 - 3 * m.insure}
    >>> m.risk = mr.SemideviationBlock(cost=cost, weight=1)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.insure])
    >>> comparison = mr.compare(problem, mr.Semideviation(weight=1))
    >>> comparison.vss, comparison.evpi
    (1.0, 1.25)
    """
    if decisions is None:
        decisions = {}
    check_arguments(problem, measure)
    source_of(problem).require_two_stages("compare")
    check_labelled(decisions)
    doubt = source_of(problem).doubt
    if doubt is not None:
        raise InputError(doubt)
    with running(problem, options_for_analysis(options)) as run:
        return run.lead(lambda: _compare(run, measure, decisions))


def _compare(run: Run, measure: Measure, decisions: Mapping[str, Any]) -> Comparison:
    """Make the comparison, on the leading rank. The two stochastic programs are solved last."""
    try:
        run.load()
        labelled = decisions_by_label(decisions, run.source.first_stage.names)
        results = {label: run.evaluate(measure, decision) for label, decision in labelled.items()}
        run.clock.resume()
        wait_and_see = solve_wait_and_see(run, measure)
        expected_value = solve_expected_value_problem(run, measure)
    except Stopped:
        raise InputError(
            "The comparison was stopped before it had evaluated the decisions."
        ) from None

    is_risk_neutral = isinstance(measure, Expectation)
    time_share = 1.0 if is_risk_neutral else _RISK_NEUTRAL_TIME_SHARE
    neutral = _solve_risk_neutral(run, time_share)
    if RISK_NEUTRAL not in results:
        with run.clock.grace(_EVALUATION_GRACE_SECONDS):
            results = {RISK_NEUTRAL: run.evaluate(measure, neutral), **results}
    optimal = neutral if is_risk_neutral else _solve_closely(run, measure)

    comparison = Comparison(results, wait_and_see.mean, complete=neutral.status == "optimal")
    return _with_vss_and_evpi(comparison, optimal, expected_value, wait_and_see.objective)


def _solve_risk_neutral(run: Run, time_share: float) -> Result:
    """Minimize the expected cost in a share of the time left, or in all if that finds nothing."""
    with run.clock.at_most(time_share * run.clock.horizon):
        neutral = _solve_closely(run, Expectation())
    if neutral.status == "time_limit" and neutral.objective is None:
        neutral = _solve_closely(run, Expectation())
    if neutral.objective is None:
        raise InputError(
            f"No risk-neutral decision to compare with: {neutral.status}. {neutral.message}"
        )
    return neutral


def _solve_closely(run: Run, measure: Measure) -> Result:
    """Solve to the user's gap, and then try briefly to close the gap entirely.

    The VSS and the EVPI are differences of objectives, and so need more digits than either one.
    """
    search = run.begin(formula_of(measure))
    result = run.solve(search, measure)
    if result.status != "optimal" or not result.gap:
        return result

    exact_search = run.begin(formula_of(measure))
    exact_search.progress.gap = 0.0
    exact_search.progress.update_dual_bound(search.progress.bound, search.method)
    assert search.progress.best is not None
    exact_search.progress.offer(search.progress.best)
    seconds = max(_CLOSING_TIME_SHARE * run.clock.now, _LEAST_CLOSING_SECONDS)
    with run.clock.at_most(seconds):
        closer = run.solve(exact_search, measure)
    # The user's gap has been reached, however the second search has ended.
    return replace(closer, status=result.status, message=result.message)


def _with_vss_and_evpi(
    comparison: Comparison,
    optimal: Result,
    expected_value: ExpectedValueSolution,
    wait_and_see_objective: float | None,
) -> Comparison:
    """Return `comparison` with the VSS and the EVPI, or with the reasons why they are missing."""
    optimum = optimal.objective
    if optimum is None:
        cause = f"No VSS and no EVPI: under the measure the status is {optimal.status}."
        return replace(comparison, message=f"{cause} {optimal.message}".rstrip())
    sign = sign_of(optimal)
    notes = []

    vss = None
    plan = expected_value.result
    if plan is None:
        notes.append(f"No VSS: {expected_value.remark}")
    elif plan.objective is None:
        notes.append(f"No VSS from the mean scenario's decision. {plan.message or plan.status}")
    else:
        vss = max(0.0, sign * (plan.objective - optimum))
    if plan is not None and expected_value.remark:
        notes.append(expected_value.remark)

    evpi = None
    if wait_and_see_objective is None:
        notes.append("No EVPI: under this measure, move the first-stage cost into the block.")
    else:
        evpi = max(0.0, sign * (optimum - wait_and_see_objective))

    if optimal.gap:
        notes.append(
            f"The optimum may be up to {abs(optimum - optimal.bound):.2g} better than the best "
            "decision found. The VSS would be that much higher, and the EVPI lower."
        )
    return replace(
        comparison,
        vss=vss,
        evpi=evpi,
        optimal=optimal,
        mean_scenario=plan,
        message="\n".join(notes),
    )
