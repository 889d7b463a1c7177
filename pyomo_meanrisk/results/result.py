"""`Result`, the outcome of a solve or an evaluation, and the records that it holds.

A result's fields are plain values in the user's names and sign, and they are all that is compared,
saved or pickled. Second-stage values and duals would be too large for that. They are computed on
request, through the `Details` that the run attaches to its result.
"""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from pyomo_meanrisk._common import InputError, printable, some_of
from pyomo_meanrisk._reading import PathLike
from pyomo_meanrisk.measures import Measure, describe, tables

from . import storage
from .table import Table, number, paragraph, percent

#: A printed decision with more variables than this sums up those that are 0 in one line, so that
#: the chosen few of many binaries stand out.
_MOST_VARIABLES_WITH_ZEROS = 12


class Snapshot(NamedTuple):
    """The state of a run at one time, in the user's sign.

    Attributes
    ----------
    seconds : float
        The time since the scenarios were built.
    bound : float
        The proven bound on the objective. It is infinite while nothing is proven.
    objective : float or None
        The objective of the incumbent, or None until there is a decision.
    gap : float
        The distance from the objective to the bound, as a share of the objective.
    nodes : int
        The branch-and-bound nodes so far.
    """

    seconds: float
    bound: float
    objective: float | None
    gap: float
    nodes: int

    def __str__(self) -> str:
        return (
            f"{self.seconds:8.1f} s  bound {number(self.bound):>13}  incumbent "
            f"{number(self.objective):>13}  gap {percent(self.gap):>8}  nodes {self.nodes}"
        )


class Attained(NamedTuple):
    """A limit, and the value that the limited risk or mean attains at the decision.

    Attributes
    ----------
    measure : Measure or dict
        The measure that is limited. In a loaded result, one that is not built in is a dict.
    at_most, at_least : float or None
        The limit. One of the two is None.
    value : float or None
        The attained value, or None without a decision.
    """

    measure: Measure | dict[str, Any]
    at_most: float | None
    at_least: float | None
    value: float | None

    def __str__(self) -> str:
        limit = describe(self.measure, self.at_most, self.at_least)
        return limit if self.value is None else f"{limit}: {number(self.value)}"


class Details(NamedTuple):
    """What a run attaches to its result. It is neither compared, saved nor pickled."""

    #: What each step of the scheduler cost and found.
    steps: Table = Table((), ())
    #: How many scenario LPs were solved.
    lps: int = 0
    #: How far above a target a cost may be, and still count as on it.
    slack: float = 0.0
    #: The object that computes second-stage values and duals. A loaded result has none.
    post_solve: Any = None


@dataclass(frozen=True, repr=False)
class Result:
    """The best decision found, its true figures, and a proven bound; all in the user's sign.

    Attributes
    ----------
    status : str
        ``optimal`` (the requested gap was reached), ``time_limit``, ``iteration_limit``,
        ``stalled``, ``interrupted``, ``infeasible`` or ``unbounded``.
    objective : float or None
        The decision's mean-risk objective. Like `mean` and `risk`, it is None without a decision.
    mean : float or None
        The decision's expected cost or profit.
    risk : float or None
        The decision's risk, before that is weighted.
    bound : float
        No decision has a better objective than this. It is infinite if nothing is proven.
    gap : float
        The distance from the objective to the bound, as a share of the objective.
    first_stage : dict
        The decision, by variable name. It is empty if there is none.
    scenario_costs : dict
        The decision's cost in each scenario, by name. For a maximizing problem they are profits.
    probabilities : dict
        Each scenario's probability, by name.
    measure : Measure
        The measure that was optimized.
    sense : str
        ``minimize`` or ``maximize``.
    method : str
        The method that gave the bound.
    seconds : float
        The time since the scenarios were built.
    nodes : int
        The number of branch-and-bound nodes; for ``hedging``, of iterations.
    history : tuple
        Entries with ``seconds``, ``bound``, ``objective``, ``gap`` and ``nodes``, whenever the
        bound or the objective moved.
    message : str
        What ``auto`` chose and why, or the cause of an infeasibility.
    limits : tuple
        For each limit its ``measure``, ``at_most``, ``at_least``, and the attained ``value``.

    Examples
    --------
    Buy now at 1, or at 4 once the demand of 20 or 100 is known:

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.now = pyo.Var(bounds=(0, None))
    >>> m.later = pyo.Var([20, 100], bounds=(0, None))
    >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
    >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
    >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> result = mr.solve(mr.Problem.from_model(m, [m.now]), mr.Expectation())
    >>> result.status, result.objective, result.first_stage
    ('optimal', 84.0, {'now': 20.0})
    >>> result.scenario_costs
    {'20': 20.0, '100': 340.0}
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
    limits: tuple[Attained, ...] = ()

    _details: ClassVar[Details] = Details()

    def recourse(self, scenario: Any) -> dict[str, float]:
        """Return one scenario's second-stage values at the decision.

        Parameters
        ----------
        scenario : str or key
            The scenario's name, or the key under which it was given.

        Returns
        -------
        dict
            The values, by variable name.

        Raises
        ------
        InputError
            If the result has no decision or no such scenario, or was loaded or unpickled.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var([20, 100], bounds=(0, None))
        >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
        >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
        >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
        >>> m.obj = pyo.Objective(expr=m.risk.objective)
        >>> result = mr.solve(mr.Problem.from_model(m, [m.now]), mr.Expectation())
        >>> result.recourse(100)
        {'later[100]': 80.0}
        """
        name = self._scenario_name(scenario)
        return self._post_solve().recourse(name)

    def load_into(self, model: Any, scenario: Any) -> None:
        """Set the first stage and one scenario's recourse on a model of that scenario.

        The model's own objective is then that scenario's cost or profit, and whatever reads a
        solved model can read it. If the scenarios are values of Params, those are set too.

        Parameters
        ----------
        model : ConcreteModel
            The scenario's deterministic model. Its variables are matched by name.
        scenario : str or key
            The scenario's name, or the key under which it was given.

        Raises
        ------
        InputError
            If the model lacks a variable or has another scenario's numbers, in which case it stays
            as it was. Also wherever `recourse` raises it.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.demand = pyo.Param(initialize=30, mutable=True)
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var(bounds=(0, None))
        >>> m.meet = pyo.Constraint(expr=m.now + m.later >= m.demand)
        >>> m.cost = pyo.Objective(expr=m.now + 4 * m.later)
        >>> scenarios = {"low": {"demand": 20}, "high": {"demand": 100}}
        >>> problem = mr.Problem.from_deterministic(m, scenarios, [m.now], [0.8, 0.2])
        >>> mr.solve(problem, mr.Expectation()).load_into(m, "high")
        >>> m.now.value, m.later.value, pyo.value(m.cost)
        (20.0, 80.0, 340.0)
        """
        name = self._scenario_name(scenario)
        self._post_solve().load_into(model, name)

    def duals(self, scenario: Any) -> dict[str, float]:
        """Return the duals of one scenario's rows.

        A dual is what a unit more on a row's right-hand side adds to the objective. They are those
        of the whole problem with its integer variables fixed, and the first call solves that LP.
        Divide by the scenario's risk-adjusted probability for a marginal cost within the scenario.
        The dual of a first-stage row is split among the scenarios.

        Parameters
        ----------
        scenario : str or key
            The scenario's name, or the key under which it was given.

        Returns
        -------
        dict
            The duals, by row name.

        Raises
        ------
        InputError
            If the result has no decision or no such scenario, or was loaded or unpickled.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var([20, 100], bounds=(0, None))
        >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
        >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
        >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
        >>> m.obj = pyo.Objective(expr=m.risk.objective)
        >>> result = mr.solve(mr.Problem.from_model(m, [m.now]), mr.Expectation())
        >>> round(result.duals(100)["meet[100]"], 6)  # Bought at 4, with the probability 0.2.
        0.8
        """
        name = self._scenario_name(scenario)
        return self._post_solve().duals(name)

    @property
    def risk_adjusted_probabilities(self) -> dict[str, float]:
        """What a unit more of cost, or of profit, in each scenario adds to the objective.

        They belong to the `duals`, and like them are computed on request. They sum to 1 under the
        expectation and the deviations, and to ``mean_weight + weight`` under CVaR.
        """
        weights = self._post_solve().problem_duals().weights
        return dict(zip(self.probabilities, weights.tolist(), strict=True))

    def table(self) -> Table:
        """Return the distribution of the decision's cost or profit.

        Returns
        -------
        Table
            One row per scenario. It prints, has ``to_csv``, and converts to a pandas DataFrame.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var([20, 100], bounds=(0, None))
        >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
        >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
        >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
        >>> m.obj = pyo.Objective(expr=m.risk.objective)
        >>> result = mr.solve(mr.Problem.from_model(m, [m.now]), mr.Expectation())
        >>> result.table()
        scenario  probability  cost
        20                0.8    20
        100               0.2   340
        """
        rows = [
            (name, self.probabilities[name], cost) for name, cost in self.scenario_costs.items()
        ]
        return Table(("scenario", "probability", self._cost_or_profit), rows)

    def save(self, path: PathLike) -> None:
        """Write the result as JSON. Second-stage values and duals are not saved.

        Parameters
        ----------
        path : str or path
            The file, which is replaced atomically.

        Examples
        --------
        >>> import pyomo.environ as pyo
        >>> import pyomo_meanrisk as mr
        >>> m = pyo.ConcreteModel()
        >>> m.now = pyo.Var(bounds=(0, None))
        >>> m.later = pyo.Var([20, 100], bounds=(0, None))
        >>> m.meet = pyo.Constraint([20, 100], rule=lambda m, d: m.now + m.later[d] >= d)
        >>> cost = {d: m.now + 4 * m.later[d] for d in m.later}
        >>> m.risk = mr.SemideviationBlock(cost=cost, probability=[0.8, 0.2], weight=0.5)
        >>> m.obj = pyo.Objective(expr=m.risk.objective)
        >>> result = mr.solve(mr.Problem.from_model(m, [m.now]), mr.Expectation())
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/result.json")
        ...     mr.Result.load(f"{folder}/result.json") == result
        True
        """
        storage.save(path, self._field_values())

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result that `save` or the command wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path
            The JSON file.

        Returns
        -------
        Result
            It has every attribute, but cannot give `recourse` or `duals`.

        Raises
        ------
        InputError
            If the file is no result, is damaged, or comes from a later release.

        Examples
        --------
        See `save`, whose example loads a result again.
        """
        values = storage.load(path)
        values["history"] = tuple(Snapshot(**entry) for entry in values["history"])
        values["limits"] = tuple(Attained(**entry) for entry in values["limits"])
        return cls(**values)

    def __getstate__(self) -> dict[str, Any]:
        return self._field_values()

    def __repr__(self) -> str:
        sections = ["\n".join(f"{title:<10} {text}" for title, text in self._summary())]
        if self.message:
            sections.append(self.message)
        if self.first_stage:
            sections.append(str(self._decision_table()))
        return printable("\n\n".join(sections))

    def _repr_html_(self) -> str:
        sections = [Table(("", "result"), self._summary())._repr_html_()]
        if self.message:
            sections.append(paragraph(self.message))
        if self.first_stage:
            sections.append(self._decision_table()._repr_html_())
        return "".join(sections)

    def _field_values(self) -> dict[str, Any]:
        """Return the fields by name, which leaves out the details and any cache."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _scenario_name(self, key: Any) -> str:
        """Return the name of the scenario that was given under `key`, or under an equal key."""
        self._require_decision()
        if str(key) in self.scenario_costs:
            return str(key)
        name = self._names_by_text.get(tables.label_text(key))
        if name is None:
            raise InputError(f"There is no scenario {key!r}, only {some_of(self.scenario_costs)}.")
        return name

    @cached_property
    def _names_by_text(self) -> dict[str, str]:
        """The scenario names, by a spelling that is the same for equal keys."""
        return tables.labels_by_text(self.scenario_costs)

    def _require_decision(self) -> None:
        if self.objective is None:
            raise InputError(f"The result has no decision: its status is {self.status}.")

    def _post_solve(self) -> Any:
        """Return what computes second-stage values and duals, or say why there is nothing."""
        self._require_decision()
        if self._details.post_solve is None:
            raise InputError(
                "A saved result holds no second-stage values and no duals, and nor does one from "
                "an analysis. Get the first from evaluate(problem, measure, result), and both from "
                "solve(..., start=result)."
            )
        return self._details.post_solve

    @property
    def _cost_or_profit(self) -> str:
        return "cost" if sign_of(self) > 0 else "profit"

    def _summary(self) -> list[tuple[str, str]]:
        """Return the title and the text of each line that is printed above the decision."""
        has_decision = self.objective is not None
        lines = [("status", self.status), ("measure", f"{self.measure}, {self.sense}d")]
        if has_decision:
            lines.append(("objective", number(self.objective)))
        if math.isfinite(self.bound):
            gap = f" (gap {percent(self.gap)})" if has_decision else ""
            lines.append(("bound", number(self.bound) + gap))
        if has_decision:
            lines.append(("mean", number(self.mean)))
            lines.append(("risk", number(self.risk)))
            lines.append((self._cost_or_profit, self._describe_costs()))
        lines += [("limit", str(limit)) for limit in self.limits]
        lines.append(("method", self._describe_effort()))
        return lines

    def _describe_costs(self) -> str:
        """Return a text such as "20 to 340 over 2 scenarios"."""
        costs = [cost for cost in self.scenario_costs.values() if cost is not None]
        scenarios = _counted(len(self.scenario_costs), "scenario")
        return f"{number(min(costs))} to {number(max(costs))} over {scenarios}"

    def _describe_effort(self) -> str:
        """Return a text such as "dual, 12 nodes, 0.35 s"."""
        parts = [self.method]
        if self.nodes:
            parts.append(_counted(self.nodes, "iteration" if self.method == "hedging" else "node"))
        parts.append(f"{self.seconds:.2f} s")
        return ", ".join(parts)

    def _decision_table(self) -> Table:
        """Return the first stage as it is printed. A long one has its zeros in one line."""
        rows = list(self.first_stage.items())
        nonzero_rows = [(name, value) for name, value in rows if value != 0]
        zeros = len(rows) - len(nonzero_rows)
        if len(rows) > _MOST_VARIABLES_WITH_ZEROS and zeros > 1:
            rows = [*nonzero_rows, (f"{zeros} others", 0.0)]
        return Table(("first stage", "value"), rows)


def details_of(result: Result) -> Details:
    """Return the details that a run has attached to its result."""
    return result._details


def attach(result: Result, **details: Any) -> Result:
    """Set some fields of a result's `Details`, and return that same result."""
    # The result is frozen, but its details are no field of it.
    object.__setattr__(result, "_details", result._details._replace(**details))
    return result


def sign_of(result: Result) -> int:
    """Return 1 if the result minimizes a cost, and −1 if it maximizes a profit."""
    return 1 if result.sense == "minimize" else -1


def _counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the singular or the plural."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"
