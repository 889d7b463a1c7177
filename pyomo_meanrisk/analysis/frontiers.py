"""The efficient frontier: every decision that is optimal for some weight on the risk.

This module has the function and its result. The search over the weights is in `dichotomic_search`,
and that for a nested measure on a tree in `nested_frontier`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, dataclass, fields
from functools import partial
from typing import Any

from pyomo_meanrisk._common import InputError, finite_number
from pyomo_meanrisk.measures import Formula, Measure, Nested, mean_weight_of
from pyomo_meanrisk.problem.problem import Problem
from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.results.table import Report, Table
from pyomo_meanrisk.solving.options import check_arguments, check_count, options_for_analysis
from pyomo_meanrisk.solving.run import running
from pyomo_meanrisk.solving.tree_run import is_tree

from .dichotomic_search import DichotomicSearch, Traced
from .nested_frontier import trace_nested
from .weighted_solves import solve_tree_at, solve_two_stages_at, with_weight

#: The default relative gap of each solve. It is tight, because a decision that improves on the
#: known ones by less than the gap is missed.
_DEFAULT_GAP = 1e-6
#: The most first-stage variables in a printed frontier, so that its rows stay short enough to read.
_MOST_VARIABLES_SHOWN = 8


@dataclass(frozen=True)
class Point:
    """A point of a `Frontier`: a decision, and the weights for which it is optimal.

    Attributes
    ----------
    weight, until : float
        The decision is optimal from `weight` up to `until`, which may be infinite. On a tree, a
        point is a whole plan, so several may have the same first stage.
    mean, risk : float
        The expected cost or profit, and the risk before it is weighted.
    first_stage : dict
        The decision, by variable name.
    scenario_costs, probabilities : dict
        Each scenario's cost or profit, and its probability, by scenario name as in a `Result`.
    sense : str
        ``minimize`` for costs, and ``maximize`` for profits.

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
    >>> safest = mr.frontier(problem, mr.Semideviation)[-1]
    >>> safest.weight, safest.until, safest.first_stage
    (0.5, 1.0, {'insure': 1.0})
    """

    weight: float
    until: float
    mean: float
    risk: float
    first_stage: dict[str, float]
    scenario_costs: dict[str, float | None]
    probabilities: dict[str, float]
    sense: str


@dataclass(frozen=True, repr=False)
class Frontier(Report, Sequence[Point]):
    """The result of `frontier`: a sequence of `Point`, which prints as a table.

    Attributes
    ----------
    points : tuple of Point
        In the order of rising weight, and so of falling risk.
    risk_name : str
        The name of the measure's class.
    status : str
        ``optimal`` if no decision is missing, ``iteration_limit`` if there are more than
        ``max_points``, and otherwise the status of a solve that was not optimal.
    message : str
        Why the frontier is incomplete, if it is.
    solves : int
        The number of weights at which the problem was solved.
    seconds : float
        The time for all of them.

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
    >>> points = mr.frontier(problem, mr.Semideviation)
    >>> points.status, len(points)
    ('optimal', 2)
    """

    points: tuple[Point, ...]
    risk_name: str
    status: str
    message: str
    solves: int
    seconds: float

    def __getitem__(self, index: Any) -> Any:
        return self.points[index]

    def __len__(self) -> int:
        return len(self.points)

    def __iter__(self) -> Iterator[Point]:
        return iter(self.points)

    def table(self) -> Table:
        """Return a table with one row per point: its weights, mean, risk and entire decision."""
        return self._table_with(self._variables())

    def _shown(self) -> Table:
        return self._table_with(self._telling_variables()[:_MOST_VARIABLES_SHOWN])

    def _variables(self) -> list[str]:
        """Return the names of all first-stage variables."""
        return list(self.points[0].first_stage) if self.points else []

    def _telling_variables(self) -> list[str]:
        """Return the variables that differ between the points, or a single point's nonzeros."""
        if len(self) == 1:
            return [name for name, value in self.points[0].first_stage.items() if value != 0]
        return [
            name
            for name in self._variables()
            if len({point.first_stage[name] for point in self}) > 1
        ]

    def _table_with(self, variables: list[str]) -> Table:
        """Return the table of the points, with a column for each of these variables."""
        rows = []
        for point in self:
            decision = [point.first_stage[name] for name in variables]
            rows.append((point.weight, point.until, point.mean, point.risk, *decision))
        return Table(("weight", "until", "mean", "risk", *variables), rows)

    def _remark(self) -> str:
        state = "complete" if self.status == "optimal" else f"incomplete ({self.status})"
        effort = f"{self.solves} solves in {self.seconds:.2f} s"
        remark = f"The frontier is {state} after {effort}. {self.message}".rstrip()
        hidden = len(self.table().columns) - len(self._shown().columns)
        if hidden:
            remark += f" {hidden} more first-stage variables are in the full table."
        return remark


def frontier(
    problem: Problem,
    measure: type[Measure] | Measure,
    *,
    max_points: int = 50,
    max_weight: float | None = None,
    **options: Any,
) -> Frontier:
    """Find every decision that minimizes E f + weight · risk(f) for some weight.

    The weights are not taken from a grid: the breakpoints are exact, by the dichotomic search of
    Aneja and Nair (1979). That takes about two solves per point.

    Parameters
    ----------
    problem : Problem
    measure : measure class, or a measure whose weight is then ignored
        With a class, pass its other parameters too: ``frontier(p, CVaR, level=0.9)``. On a tree,
        a `Nested` CVaR or worst case has weights from 0 to 1, and the mean has the rest.
    max_points : int, default 50
        A continuous problem can have very many points. Those that matter most are found first.
    max_weight : float, optional
        By default the end of the measure's range, which may be infinite.
    **options
        Those of `solve`, `limits` among them. The `gap` is 1e-6 unless given, and `time_limit`
        is for all solves together.

    Returns
    -------
    Frontier
        The decisions, each with the weight at which it takes over.

    Examples
    --------
    Insurance raises the mean cost from 4 to 5. It pays from a weight of 0.5:

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.insure = pyo.Var(within=pyo.Binary)
    >>> cost = {"calm": 5 * m.insure, "storm": 8 - 3 * m.insure}
    >>> m.risk = mr.SemideviationBlock(cost=cost, weight=1)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.insure])
    >>> mr.frontier(problem, mr.Semideviation).table()
    weight  until  mean  risk  insure
         0    0.5     4     2       0
       0.5      1     5     0       1
    """
    measure = _as_instance(measure, options)
    check_arguments(problem, measure)
    check_count("max_points", max_points, least=2)
    is_nested = isinstance(measure, Nested)
    plain = measure.measure if isinstance(measure, Nested) else measure
    if "weight" not in vars(plain) or mean_weight_of(plain) == 0:
        raise InputError(f"{measure} has no weight that trades the mean against risk.")
    last_weight = _last_weight(plain, max_weight)

    settings = options_for_analysis({"gap": _DEFAULT_GAP, **options})
    with running(problem, settings) as run:
        if not is_tree(run):
            search = DichotomicSearch(partial(solve_two_stages_at, run, plain), last_weight)
            traced = run.lead(lambda: search.trace(max_points, run))
        elif is_nested:
            traced = trace_nested(run, plain, last_weight, max_points)
        else:
            search = DichotomicSearch(partial(solve_tree_at, run, plain), last_weight)
            traced = search.trace(max_points, run)
        return run.lead(lambda: _frontier_of(traced, plain, run.clock.elapsed))


def _last_weight(measure: Measure, max_weight: float | None) -> float:
    """Return the end of the range of weights, and refuse one at which the measure is not valid."""
    if max_weight in (None, math.inf):
        last_weight = measure.max_weight
    else:
        last_weight = finite_number("max_weight", max_weight)
    if math.isfinite(last_weight):
        with_weight(measure, last_weight)  # The measure checks that weight.
    elif Formula.of(measure.terms()).least_slope < 0:
        raise InputError(
            f"{type(measure).__name__} is not monotone at every weight: give max_weight."
        )
    return last_weight


def _as_instance(measure: Any, options: dict[str, Any]) -> Any:
    """Return an instance of a measure class, and remove its parameters from `options`.

    The instance gets an arbitrary valid weight. Anything but a measure class is returned as it is.
    """
    if not (isinstance(measure, type) and issubclass(measure, Measure)):
        return measure
    if measure is Nested:
        raise InputError("Give Nested a measure, as in frontier(p, Nested(Semideviation(0.5))).")
    parameters = {}
    for field in fields(measure):
        if field.name == "weight":
            parameters["weight"] = min(measure.max_weight, 1.0)
        elif field.name in options:
            parameters[field.name] = options.pop(field.name)
        elif field.default is MISSING:
            raise InputError(f"The frontier of {measure.__name__} needs {field.name}=.")
    return measure(**parameters)


def _frontier_of(traced: Traced, measure: Measure, seconds: float) -> Frontier:
    return Frontier(
        points=tuple(_point_of(*piece) for piece in traced.pieces),
        risk_name=type(measure).__name__,
        status=traced.status,
        message=traced.message,
        solves=traced.solves,
        seconds=seconds,
    )


def _point_of(result: Result, weight: float, until: float) -> Point:
    """Return the point of a result's decision, which is optimal from `weight` up to `until`."""
    assert result.mean is not None and result.risk is not None
    return Point(
        weight=weight,
        until=until,
        mean=result.mean,
        risk=result.risk,
        first_stage=result.first_stage,
        scenario_costs=result.scenario_costs,
        probabilities=result.probabilities,
        sense=result.sense,
    )
