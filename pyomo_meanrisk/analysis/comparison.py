"""Decisions side by side, against the risk-neutral one and against perfect foresight."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .._common import InputError
from ..measures import Expectation, Measure, formula_of
from ..problem import Problem, source_of
from ..results import Report, Result, Table, number, sign_of
from ..solving import Run, check_arguments, options_for_analysis, running
from ..subproblems import Stopped
from ..subproblems.tasks import WaitAndSee
from .dominance import Distribution, dominates

RISK_NEUTRAL = "risk neutral"
_LEVELS = {"median": 0.5, "90%": 0.9, "95%": 0.95, "worst": 1.0}


@dataclass(frozen=True, repr=False)
class Comparison(Report):
    """The evaluated decisions by label, the risk-neutral one first, and the wait-and-see value."""

    results: dict[str, Result]
    #: The mean if each scenario were known before the first stage. No decision has a better one.
    wait_and_see: float
    #: Whether the risk-neutral decision is proven optimal.
    complete: bool

    def price(self, label: str) -> float | None:
        """How much mean a decision gives up against the risk-neutral one."""
        result, neutral = self.results[label], self.results[RISK_NEUTRAL]
        if result.mean is None or neutral.mean is None:
            return None
        return sign_of(result) * (result.mean - neutral.mean) + 0.0

    def dominated_by(self, label: str) -> list[str]:
        """The decisions that strictly dominate this one, to second order."""
        feasible = {name: r for name, r in self.results.items() if r.objective is not None}
        if (own := feasible.get(label)) is None:
            return []
        return [name for name, r in feasible.items() if dominates(r, own) and not dominates(own, r)]

    def table(self) -> Table:
        """One row a decision. A quantile is the outcome that it meets or betters that often."""
        rows = []
        for label, result in self.results.items():
            known = Distribution.of(result) if result.objective is not None else None
            quantiles = [known.quantile(level) if known else None for level in _LEVELS.values()]
            figures = (result.objective, result.mean, result.risk, *quantiles, self.price(label))
            rows.append((label, *figures, ", ".join(self.dominated_by(label))))
        return Table(
            ("decision", "objective", "mean", "risk", *_LEVELS, "price", "dominated by"), rows
        )

    def _remark(self) -> str:
        lines = [f"Wait-and-see value: {number(self.wait_and_see)}."]
        lines += [
            f"{label}: {r.message or r.status}"
            for label, r in self.results.items()
            if r.status != "optimal"
        ]
        return "\n".join(
            lines + ["The risk-neutral decision is not proven optimal."] * (not self.complete)
        )


def compare(
    problem: Problem, measure: Measure, decisions: Mapping[str, Any], **options: Any
) -> Comparison:
    """Price labelled decisions under `measure`, beside the risk-neutral one, which is solved for.

    A decision is a result, a frontier's point, or a mapping of variable names to values. `options`
    are those of `solve`.
    """
    check_arguments(problem, measure)
    if not isinstance(decisions, Mapping):
        raise InputError('compare takes labelled decisions, such as {"cautious": result}.')
    if (doubt := source_of(problem).doubt) is not None:
        raise InputError(doubt)
    with running(problem, options_for_analysis(options)) as run:
        return run.lead(lambda: _compare(run, measure, decisions))


def _compare(run: Run, measure: Measure, decisions: Mapping[str, Any]) -> Comparison:
    try:
        search = run.begin(formula_of(Expectation()))
        results = {
            str(label): run.evaluate(measure, decision) for label, decision in decisions.items()
        }
        run.clock.resume()
        objective = search.objective
        foresight = objective.formula.value(
            run.pool.run(WaitAndSee(objective.outside)), objective.p
        )
    except Stopped:
        raise InputError("The comparison was stopped before it had priced the decisions.") from None
    neutral = run.solve(search, Expectation())
    if neutral.objective is None:
        raise InputError(
            f"No risk-neutral decision to compare with: {neutral.status}. {neutral.message}"
        )
    if RISK_NEUTRAL not in results:
        with run.clock.grace(1):
            results = {RISK_NEUTRAL: run.evaluate(measure, neutral), **results}
    return Comparison(results, run.pool.units.to_user(foresight), neutral.status == "optimal")
