"""The outcome of a solve or an evaluation."""

import html
import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

from .._common import InputError, some_of
from ..measures import Measure
from . import storage
from .files import PathLike
from .table import Table, number, percent


class Snapshot(NamedTuple):
    """The state of a run at one time, in the user's sign."""

    seconds: float
    bound: float
    #: None until there is a decision.
    objective: float | None
    gap: float
    nodes: int

    def __str__(self) -> str:
        return (
            f"{self.seconds:8.1f} s  bound {number(self.bound):>13}  incumbent "
            f"{number(self.objective):>13}  gap {percent(self.gap):>8}  nodes {self.nodes}"
        )


@dataclass(frozen=True, repr=False)
class Result:
    """The best decision found, its true figures, and a proven bound; all in the user's sign.

    Attributes
    ----------
    status : str
        ``optimal`` (the requested gap was reached), ``time_limit``, ``iteration_limit``,
        ``stalled``, ``interrupted``, ``infeasible`` or ``unbounded``.
    objective, mean, risk : float or None
        Of the decision, and None if there is none.
    bound : float
        No decision is better. Infinite if nothing is proven.
    gap : float
        \\|objective − bound\\| / \\|objective\\|, and infinite without both.
    first_stage : dict
        The decision, by variable name. Empty if there is none.
    scenario_costs, probabilities : dict
        By scenario name. For a maximizing problem the costs are profits.
    history : tuple of Snapshot
        Both bounds, whenever one of them moved.
    message : str
        What ``auto`` chose and why, or the cause of an infeasibility.
    """

    status: str
    objective: float | None
    bound: float
    gap: float
    mean: float | None
    risk: float | None
    first_stage: dict[str, float]
    scenario_costs: dict[str, float | None]
    probabilities: dict[str, float]
    #: A loaded result has the name and parameters, as a dict, of a measure that is not built in.
    measure: Measure | dict[str, Any]
    sense: str
    method: str
    seconds: float
    nodes: int
    message: str
    history: tuple[Snapshot, ...]

    # Not a field: it belongs to the problem, and is neither compared, saved nor pickled.
    _recourse: ClassVar[Any] = None
    #: Likewise: what each step cost and found, and the scenario LPs that the run solved.
    _steps: ClassVar[Any] = ()
    _lps: ClassVar[int] = 0

    def recourse(self, scenario: str) -> dict[str, float]:
        """One scenario's second-stage values, by variable name."""
        if self.objective is None:
            raise InputError(f"The result has no decision: its status is {self.status}.")
        if str(scenario) not in self.scenario_costs:
            raise InputError(
                f"There is no scenario {scenario!r}, only {some_of(self.scenario_costs)}."
            )
        if self._recourse is None:
            raise InputError(
                "A saved result holds no second-stage values. "
                "Get them with evaluate(problem, measure, result).recourse(scenario)."
            )
        return self._recourse(str(scenario))

    def table(self) -> Table:
        """The cost distribution: one row a scenario."""
        rows = [
            (name, self.probabilities[name], cost) for name, cost in self.scenario_costs.items()
        ]
        return Table(("scenario", "probability", self._outcome), rows)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON, atomically."""
        storage.save(path, {f.name: getattr(self, f.name) for f in fields(self)})

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result that `save` or the command wrote."""
        values = storage.load(path)
        return cls(**{**values, "history": tuple(Snapshot(**mark) for mark in values["history"])})

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def __repr__(self) -> str:
        figures = "\n".join(f"{name:<10} {text}" for name, text in self._figures())
        return "\n\n".join(filter(None, [figures, self.message, str(self._decision() or "")]))

    def _repr_html_(self) -> str:
        figures = Table(("", "result"), self._figures())._repr_html_()
        message = f"<p>{html.escape(self.message)}</p>" if self.message else ""
        return figures + message + (self._decision()._repr_html_() if self.first_stage else "")

    @property
    def _sign(self) -> int:
        return 1 if self.sense == "minimize" else -1

    @property
    def _outcome(self) -> str:
        return "cost" if self._sign > 0 else "profit"

    def _figures(self) -> list[tuple[str, str]]:
        figures = [("status", self.status), ("measure", f"{self.measure}, {self.sense}d")]
        if self.objective is not None:
            figures.append(("objective", number(self.objective)))
        if math.isfinite(self.bound):
            gap = f" (gap {percent(self.gap)})" if self.objective is not None else ""
            figures.append(("bound", number(self.bound) + gap))
        if self.objective is not None:
            costs = [cost for cost in self.scenario_costs.values() if cost is not None]
            scenarios = _count(len(self.scenario_costs), "scenario")
            span = f"{number(min(costs))} to {number(max(costs))} over {scenarios}"
            figures += [
                ("mean", number(self.mean)),
                ("risk", number(self.risk)),
                (self._outcome, span),
            ]
        nodes = (
            f", {_count(self.nodes, 'iteration' if self.method == 'hedging' else 'node')}"
            if self.nodes
            else ""
        )
        return [*figures, ("method", f"{self.method}{nodes}, {self.seconds:.2f} s")]

    def _decision(self) -> Table:
        rows: list[tuple[str, float]] = list(self.first_stage.items())
        if len(rows) > 12 and (zeros := sum(value == 0 for _, value in rows)) > 1:
            rows = [*(row for row in rows if row[1] != 0), (f"{zeros} others", 0.0)]
        return Table(("first stage", "value"), rows)


def _count(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
