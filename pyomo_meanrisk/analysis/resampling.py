"""Stability by resampling: how the optimum and the decision settle as the sample grows.

Section 3 of Märkert and Schultz (2004) shows that mean-risk models are stable under perturbations
of the probability distribution, which justifies solving a sample. This module lets users watch that
on their own problem. It solves resamples of the scenarios at several sizes, and evaluates each
resample's decision on all scenarios.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from pyomo_meanrisk._common import MAX_SCENARIOS, InputError
from pyomo_meanrisk.measures import Measure
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.results.table import Report, Table, number
from pyomo_meanrisk.solving.api import solve
from pyomo_meanrisk.solving.options import check_arguments, check_count, options_for_analysis
from pyomo_meanrisk.solving.run import Run, running

#: Decisions that agree to this many decimals count as one, since solvers are no more accurate.
_DECISION_DECIMALS = 6


@dataclass(frozen=True)
class Trial:
    """One solved resample of a `Stability`.

    Attributes
    ----------
    size : int
        The number of scenarios drawn.
    replication : int
        The resample's number among those of its size, from 1.
    status : str
        The status of the resample's solve.
    objective : float or None
        The optimal value on the resample.
    full_objective : float or None
        The same decision's objective on all scenarios, or None if it is infeasible there.
    first_stage : dict
        The decision by variable name. It is empty if the solve found none.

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
    >>> [trial] = mr.stability(problem, mr.WorstCase(1), sizes=[20], replications=1).trials
    >>> trial.size, trial.first_stage, trial.full_objective
    (20, {'insure': 1.0}, 10.0)
    """

    size: int
    replication: int
    status: str
    objective: float | None
    full_objective: float | None
    first_stage: dict[str, float]


@dataclass(frozen=True, repr=False)
class Stability(Report):
    """The result of `stability`. It prints as its `summary`.

    Attributes
    ----------
    trials : tuple of Trial
        The solved resamples, by rising size.
    sense : str
        ``minimize`` for costs, and ``maximize`` for profits.
    status : str
        ``optimal`` if every trial was made, and otherwise what ended them.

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
    >>> study = mr.stability(problem, mr.WorstCase(1), sizes=[20], replications=2)
    >>> study.best.first_stage, [study.distance(trial) for trial in study.trials]
    ({'insure': 1.0}, [0.0, 0.0])
    """

    trials: tuple[Trial, ...]
    sense: str
    status: str

    @property
    def best(self) -> Trial | None:
        """The trial whose decision is best on all scenarios, or None if none is feasible there."""
        sign = 1 if self.sense == "minimize" else -1
        feasible = [trial for trial in self.trials if trial.full_objective is not None]
        return min(feasible, key=lambda trial: sign * (trial.full_objective or 0), default=None)

    def distance(self, trial: Trial) -> float | None:
        """Return how far a trial's decision is from the `best` one.

        Parameters
        ----------
        trial : Trial

        Returns
        -------
        float or None
            The largest difference in any variable, or None if either decision is missing.
        """
        best = self.best
        if best is None or not trial.first_stage:
            return None
        return max(abs(value - best.first_stage[name]) for name, value in trial.first_stage.items())

    def table(self) -> Table:
        """Return a table with one row per trial, its decision included."""
        decisions = [trial.first_stage for trial in self.trials if trial.first_stage]
        names = list(decisions[0]) if decisions else []
        columns = ("size", "replication", "status", "objective", "full objective", "distance")
        rows = [
            (
                trial.size,
                trial.replication,
                trial.status,
                trial.objective,
                trial.full_objective,
                self.distance(trial),
                *(trial.first_stage.get(name) for name in names),
            )
            for trial in self.trials
        ]
        return Table((*columns, *names), rows)

    def summary(self) -> Table:
        """Return a table with one row per size.

        A row has averages over the trials of that size, the standard deviation of their objectives,
        and how many of their decisions are different, and infeasible on all scenarios.
        """
        columns = (
            "size",
            "objective",
            "std dev",
            "full objective",
            "decisions",
            "distance",
            "infeasible",
        )
        sizes = sorted({trial.size for trial in self.trials})
        return Table(columns, [self._summary_row(size) for size in sizes])

    def _summary_row(self, size: int) -> tuple[Any, ...]:
        """Return the summary's row for the trials of this size."""
        trials = [trial for trial in self.trials if trial.size == size]
        objectives = [trial.objective for trial in trials]
        full_objectives = [trial.full_objective for trial in trials]
        distances = [self.distance(trial) for trial in trials]
        distinct_decisions = {_rounded_decision(trial) for trial in trials if trial.first_stage}
        return (
            size,
            _statistic_of_known(np.mean, objectives),
            _statistic_of_known(np.std, objectives),
            _statistic_of_known(np.mean, full_objectives),
            len(distinct_decisions),
            _statistic_of_known(np.mean, distances),
            full_objectives.count(None),
        )

    def _shown(self) -> Table:
        """Return the summary, without its last column if no decision is infeasible."""
        summary = self.summary()
        if any(row["infeasible"] for row in summary):
            return summary
        return Table(summary.columns[:-1], [row[:-1] for row in summary.rows])

    def _remark(self) -> str:
        lines = []
        best = self.best
        if best is not None:
            lines.append(
                f"Distances are to the best decision found, worth {number(best.full_objective)} "
                "on all scenarios."
            )
        unproven = sum(trial.status != "optimal" for trial in self.trials)
        if unproven:
            lines.append(
                f"{unproven} of the {len(self.trials)} resamples were not solved to optimality."
            )
        if self.status != "optimal":
            lines.append(f"Ended early: {self.status}.")
        return "\n".join(lines)


def _rounded_decision(trial: Trial) -> tuple[float, ...]:
    return tuple(round(value, _DECISION_DECIMALS) for value in trial.first_stage.values())


def _statistic_of_known(statistic: Callable[..., Any], values: list[float | None]) -> float | None:
    """Return `statistic` of the values that are not None, or None if there are no such values."""
    known = [value for value in values if value is not None]
    return float(statistic(known)) if known else None


def stability(
    problem: Problem,
    measure: Measure,
    sizes: Iterable[int] = (5, 10, 20, 40, 80),
    *,
    replications: int = 5,
    seed: int = 0,
    **options: Any,
) -> Stability:
    """Solve resamples of growing size, and evaluate each one's decision on all scenarios.

    A resample of size n is n independent draws from the scenarios, by their probabilities.

    Parameters
    ----------
    problem : Problem
    measure : Measure
    sizes : iterable of int, default (5, 10, 20, 40, 80)
        The sizes of the resamples.
    replications : int, default 5
        The number of resamples of each size.
    seed : int, default 0
        A resample depends only on this seed, its size and its replication.
    **options
        Those of `solve`. `time_limit` is for all solves together.

    Returns
    -------
    Stability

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
    >>> mr.stability(problem, mr.WorstCase(1), sizes=[10, 20], replications=2).summary()
    size  objective  std dev  full objective  decisions  distance  infeasible
      10         10        0              10          1         0           0
      20         10        0              10          1         0           0
    """
    check_arguments(problem, measure)
    source_of(problem).require_two_stages("stability")
    sizes = _checked_sizes(sizes)
    check_count("replications", replications)
    check_count("seed", seed, least=0)

    trials: list[Trial] = []
    with running(problem, options_for_analysis(options)) as run:
        stop_reason = run.lead(run.try_to_load)
        for size, replication in _planned_trials(sizes, replications):
            if stop_reason is not None:
                break
            generator = np.random.default_rng([seed, size, replication])
            resample = Problem(run.source.resample(size, generator))
            options_in_time_left = {**options, "time_limit": run.clock.remaining}
            result = solve(resample, measure, **options_in_time_left)
            trial = Trial(
                size=size,
                replication=replication,
                status=result.status,
                objective=result.objective,
                full_objective=None,
                first_stage=result.first_stage,
            )
            trial, stop_reason = run.lead(partial(_evaluate_on_all_scenarios, run, measure, trial))
            if stop_reason is None:
                trials.append(trial)
    sense = "minimize" if run.source.known_sign > 0 else "maximize"
    return Stability(tuple(trials), sense, status=stop_reason or "optimal")


def _planned_trials(sizes: Iterable[int], replications: int) -> Iterator[tuple[int, int]]:
    """Yield the size and the replication of each trial, in the order in which they are made."""
    for size in sizes:
        for replication in range(1, replications + 1):
            yield size, replication


def _checked_sizes(sizes: Iterable[int]) -> list[int]:
    """Check the argument ``sizes``, and return the distinct sizes in rising order."""
    distinct = set()
    if isinstance(sizes, Iterable):
        # There are no more valid sizes than this, so an endless iterator need not be read on.
        for size in islice(sizes, MAX_SCENARIOS + 1):
            check_count("A sample size", size)
            if size > MAX_SCENARIOS:
                raise InputError(f"A sample size must be at most {MAX_SCENARIOS:,}, got {size:,}.")
            distinct.add(int(size))
    if not distinct:
        raise InputError("sizes must list at least one sample size, such as (10, 20, 40).")
    return sorted(distinct)


def _evaluate_on_all_scenarios(
    run: Run, measure: Measure, trial: Trial
) -> tuple[Trial, str | None]:
    """Return the trial with its objective on all scenarios, and the reason to stop, if any."""
    if trial.first_stage:
        evaluated = run.evaluate(measure, trial.first_stage, explains=False)
        trial = replace(trial, full_objective=evaluated.objective)
    return trial, run.clock.reason
