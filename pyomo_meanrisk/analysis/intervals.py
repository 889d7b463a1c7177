"""The entry point for confidence limits, which tell whether a sample of scenarios is large enough.

This module checks that the method holds for the user's measure, and chooses where fresh scenarios
come from. The method itself, the multiple replications procedure of Mak, Morton and Wood (1999), is
in `replications`.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

from pyomo_meanrisk._common import MAX_SCENARIOS, InputError, finite_number
from pyomo_meanrisk.measures import Measure, formula_of
from pyomo_meanrisk.problem.problem import Problem, source_of
from pyomo_meanrisk.problem.pyomo.creator import CreatorSource
from pyomo_meanrisk.solving.options import check_arguments, check_count, options_for_analysis
from pyomo_meanrisk.solving.run import running
from pyomo_meanrisk.subproblems.parallel.clock import Clock
from pyomo_meanrisk.subproblems.parallel.signals import catching_signals

from .replications import Confidence, MultipleReplications


def confidence(
    problem: Problem,
    measure: Measure,
    decision: Any,
    size: int = 200,
    replications: int = 10,
    level: float = 0.95,
    seed: int = 0,
    *,
    scenario_names_creator: Callable[[int], Iterable[Any]] | None = None,
    **options: Any,
) -> Confidence:
    """Find an interval for the true optimum, and a limit on how far a decision is from it.

    The method is the multiple replications procedure of Mak, Morton and Wood (1999): solve several
    fresh samples of scenarios, and evaluate the decision on each.

    "True" refers to where the fresh scenarios come from: the distribution in SMPS files, the
    further names of `scenario_names_creator`, or else the problem's own scenarios. `WorstCase`,
    `ValueAtRisk` and limits are refused, since the method does not hold for them.

    Parameters
    ----------
    problem : Problem
    measure : Measure
    decision : Result, mapping, Series, or DataFrame of one row or column
        The first-stage decision to assess.
    size : int, default 200
        The number of scenarios in each sample.
    replications : int, default 10
        The number of samples that are solved, at least 2. Under CVaR and the deviations the
        decision is evaluated on as many again, to find the measure's threshold.
    level : float, default 0.95
        The confidence, between 0 and 1.
    seed : int, default 0
        The same seed gives the same samples.
    scenario_names_creator : callable, optional
        For a problem from a ``scenario_creator``: gives its first n names, as in mpi-sppy.
        All samples together may take up to 5,000,000 of them.
    **options
        Those of `solve`. `time_limit` is for all samples together.

    Returns
    -------
    Confidence

    Examples
    --------
    Under this measure, insurance is optimal on every sample, so its gap is 0:

    >>> import pyomo.environ as pyo
    >>> import pyomo_meanrisk as mr
    >>> m = pyo.ConcreteModel()
    >>> m.insure = pyo.Var(within=pyo.Binary)
    >>> cost = {"calm": 5 * m.insure, "storm": 8 - 3 * m.insure}
    >>> m.risk = mr.SemideviationBlock(cost=cost, weight=1)
    >>> m.obj = pyo.Objective(expr=m.risk.objective)
    >>> problem = mr.Problem.from_model(m, first_stage=[m.insure])
    >>> measure = mr.CVaR(weight=1, level=0.9)
    >>> limits = mr.confidence(problem, measure, {"insure": 1}, size=20, replications=2)
    >>> [round(end, 2) for end in limits.optimum], round(limits.gap, 2)
    ([10.0, 10.0], 0.0)
    """
    check_arguments(problem, measure)
    source = source_of(problem)
    source.require_two_stages("confidence")
    settings = options_for_analysis(options)
    check_confidence(
        measure,
        has_limits=bool(settings.limits or source.limits),
        size=size,
        replications=replications,
        level=level,
        seed=seed,
    )
    if scenario_names_creator is not None and not isinstance(source, CreatorSource):
        raise InputError("scenario_names_creator is for a problem from a scenario_creator.")

    # A threshold that depends on the costs is taken from one pilot sample per replication.
    has_pilots = bool(formula_of(measure).coupled)
    sample_count = 2 * replications if has_pilots else replications
    with catching_signals():
        clock = Clock(settings.time_limit)
        with running(problem, settings) as run:
            stop_reason = run.lead(run.try_to_load)
        if stop_reason is not None:
            return _without_samples(level, stop_reason)
        source.first_stage.decision(decision)  # Refuses a malformed decision before any sampling.
        sampler = source.sampler(size, sample_count, seed)
        if scenario_names_creator is not None and isinstance(source, CreatorSource):
            sampler = source.sampler_of_further_names(
                scenario_names_creator, size, sample_count, seed
            )
        procedure = MultipleReplications(
            measure=measure,
            decision=decision,
            sampler=sampler,
            options=settings,
            clock=clock,
            sign=source.first_stage.sign,
        )
        procedure.run(replications, has_pilots)
    return procedure.conclusion(level, size)


def _without_samples(level: float, status: str) -> Confidence:
    """Return the infinite limits of a run that has ended with `status` before its first sample."""
    return Confidence(
        optimum=(-math.inf, math.inf),
        gap=math.inf,
        level=level,
        status=status,
        message="",
        replications=(),
    )


def check_confidence(
    measure: Measure,
    has_limits: bool,
    size: int = 1,
    replications: int = 2,
    level: float = 0.5,
    seed: int = 0,
) -> None:
    """Refuse the arguments that `confidence` would refuse.

    The command calls this before it solves anything. The defaults are valid values, so that only
    the arguments that are passed can be refused.
    """
    check_count("size", size)
    check_count("replications", replications, least=2)
    check_count("seed", seed, least=0)
    if size > MAX_SCENARIOS:
        raise InputError(f"size must be at most {MAX_SCENARIOS:,}, got {size:,}.")
    if not 0 < finite_number("The confidence level", level) < 1:
        raise InputError(f"The confidence level is a fraction, such as 0.95; got {level}.")

    formula = formula_of(measure)
    name = type(measure).__name__
    if any(hinge.tail_level == 1 for hinge in formula.hinges):
        raise InputError(
            f"There are no confidence limits for {name}: no sample shows how bad the worst case "
            "that it has missed may be. Use CVaR at a high level."
        )
    if formula.quantiles:
        raise InputError(
            f"There are no confidence limits for {name}: it is not convex, so a sample's optimum "
            "may be too good or too bad on average. Use CVaR or ExcessProbability."
        )
    if has_limits:
        raise InputError(
            "There are no confidence limits under a limit on risk: a decision that meets it may "
            "break it on a sample, whose optimum is then no bound. Weigh the risk instead."
        )
