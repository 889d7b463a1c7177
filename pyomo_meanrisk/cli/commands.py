"""The six commands. Each calls the library's function of its name, and delivers the outcome.

A command returns its exit status. Under MPI every rank runs it, and files are read inside `agreed`,
which makes an error on one rank an error on all.
"""

import argparse
import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from pyomo_meanrisk import analysis
from pyomo_meanrisk._common import InputError, finite_number, printable
from pyomo_meanrisk._launch import leads
from pyomo_meanrisk.measures import MEASURES, Measure, Nested
from pyomo_meanrisk.problem.problem import source_of
from pyomo_meanrisk.results.result import Result
from pyomo_meanrisk.solving.api import evaluate, solve
from pyomo_meanrisk.solving.hedging_run import solve_with_spokes
from pyomo_meanrisk.solving.options import Options
from pyomo_meanrisk.subproblems.parallel.ranks import agreed
from pyomo_meanrisk.subproblems.parallel.signals import catching_signals

from .exit_status import ExitStatus
from .invocation import Invocation

#: A frontier varies the weight itself, so its measure only needs one that every measure allows.
_FRONTIER_PLACEHOLDER_WEIGHT = 0.5
#: Without a decision, ``confidence`` solves for one in one of this many parts of the time limit.
#: The samples need the rest.
_CONFIDENCE_TIME_PARTS = 3


class _GivenDecision(NamedTuple):
    """A decision from ``--decision``."""

    first_stage: dict[str, float]
    #: The measure of the saved result that the decision comes from, or None.
    saved_measure: Any


def perform(arguments: argparse.Namespace, argv: list[str], rest: list[str], began: float) -> int:
    """Run the command that `arguments` name, and return its exit status.

    The parameters are those of `Invocation`.
    """
    with catching_signals():
        command = _COMMANDS[arguments.command]
        return int(command(Invocation(arguments, argv, rest, began)))


def _solve(call: Invocation) -> ExitStatus:
    """Find the best decision."""
    measure = _measure(call)
    with call.solving() as (problem, options):
        if call.spokes and options["method"] == "hedging":
            result = solve_with_spokes(problem, measure, Options.of(options), call.spokes)
        else:
            result = solve(problem, measure, **options)
    call.deliver(
        result, partial(analysis.plot_history, result), partial(analysis.plot_distributions, result)
    )
    return _exit_status(has_answer=result.objective is not None)


def _evaluate(call: Invocation) -> ExitStatus:
    """Evaluate the decision that ``--decision`` gives."""
    decision = agreed(lambda: _read_decision(call, call.decision_items))
    measure = _measure(call, decision.saved_measure)
    with call.solving(shows_progress=False) as (problem, options):
        result = evaluate(problem, measure, decision.first_stage, **options)
    call.deliver(result, partial(analysis.plot_distributions, result))
    return _exit_status(has_answer=result.objective is not None)


def _frontier(call: Invocation) -> ExitStatus:
    """Trace the efficient frontier of the mean and the risk."""
    placeholders = {"weight": _FRONTIER_PLACEHOLDER_WEIGHT}
    if call.value_of("nested"):
        placeholders["mean_weight"] = 1 - _FRONTIER_PLACEHOLDER_WEIGHT
    measure = _measure(call, None, **placeholders)
    settings = call.given("max_points", "max_weight")
    with call.solving() as (problem, options):
        points = analysis.frontier(problem, measure, **settings, **options)
    call.deliver(points, partial(analysis.plot_frontier, points))
    return _exit_status(has_answer=bool(points))


def _stability(call: Invocation) -> ExitStatus:
    """Solve resamples of growing size."""
    measure = _measure(call)
    settings = call.given("sizes", "replications", "seed")
    if "sizes" in settings:
        # Each word of the flag is a list of its own, as in ``--sizes 5,10 20``.
        settings["sizes"] = [size for sizes in settings["sizes"] for size in sizes]
    _refuse_tree(call, "stability")
    with call.solving() as (problem, options):
        study = analysis.stability(problem, measure, **settings, **options)
    call.deliver(study, partial(analysis.plot_stability, study))
    return _exit_status(has_answer=study.best is not None)


def _compare(call: Invocation) -> ExitStatus:
    """Show the given decisions beside the optimal one and that of the expected-value problem."""
    given = agreed(lambda: _read_labelled_decisions(call, call.decision_items))
    saved_measures = [each.saved_measure for each in given.values() if each.saved_measure]
    measure = _measure(call, saved_measures[0] if saved_measures else None)
    decisions = {label: each.first_stage for label, each in given.items()}
    _refuse_tree(call, "compare")
    with call.solving(shows_progress=False) as (problem, options):
        comparison = analysis.compare(problem, measure, decisions, **options)

    results = dict(comparison.results)
    references = {"mean scenario": comparison.mean_scenario, "optimal": comparison.optimal}
    for label, result in references.items():
        if result is not None:
            results.setdefault(label, result)
    shown = replace(comparison, results=results)
    call.deliver(shown, partial(analysis.plot_distributions, shown))
    return ExitStatus.SUCCESS


def _confidence(call: Invocation) -> ExitStatus:
    """Give confidence limits for a decision: the given one, or else one that is solved for."""
    first_stage = None
    saved_measure = None
    if call.decision_items:
        first_stage, saved_measure = agreed(lambda: _read_decision(call, call.decision_items))
    measure = _measure(call, saved_measure)
    settings = call.given("size", "replications", "seed")
    if call.value_of("confidence") is not None:
        settings["level"] = call.value_of("confidence")
    has_limits = call.value_of("limits") is not None
    analysis.check_confidence(measure, has_limits, **settings)
    _refuse_tree(call, "confidence")

    with call.solving(shows_progress=False) as (problem, options):
        if first_stage is None:
            seconds = options.get("time_limit", math.inf) / _CONFIDENCE_TIME_PARTS
            result = solve(problem, measure, **(options | {"time_limit": seconds}))
            if result.objective is None:
                call.deliver(result)
                return ExitStatus.NO_ANSWER
            if leads():
                print(printable(f"{result}\n"), flush=True)
            first_stage = result.first_stage
        options = call.with_time_left(options)
        options["scenario_names_creator"] = call.loaded.names_creator
        confidence_limits = analysis.confidence(
            problem, measure, first_stage, **settings, **options
        )
    call.deliver(confidence_limits)
    return _exit_status(has_answer=math.isfinite(confidence_limits.gap))


_COMMANDS: dict[str, Callable[[Invocation], ExitStatus]] = {
    "solve": _solve,
    "evaluate": _evaluate,
    "frontier": _frontier,
    "stability": _stability,
    "compare": _compare,
    "confidence": _confidence,
}


def _refuse_tree(call: Invocation, command: str) -> None:
    """Refuse a problem with more than two stages, before any of it is solved."""
    source = source_of(agreed(lambda: call.loaded).problem)

    def check() -> None:
        if leads() and not source.knows_stages:
            source.first_stage_names()  # Builds the first scenario, which shows its stages.
        source.require_two_stages(command)

    agreed(check)


def _exit_status(has_answer: bool) -> ExitStatus:
    return ExitStatus.SUCCESS if has_answer else ExitStatus.NO_ANSWER


def _measure(call: Invocation, saved_measure: Any = None, **defaults: float) -> Measure:
    """Return the measure that the flags state, with `defaults` for parameters that they lack.

    Without ``--risk`` it is the `saved_measure` of a result, with any parameters that flags change.
    """
    risk = call.value_of("risk")
    is_nested = call.value_of("nested")
    if risk is None:
        if type(saved_measure) is Nested:
            saved_measure = saved_measure.measure
            is_nested = True
        risk = _risk_name_of(saved_measure)
        defaults = vars(saved_measure)
    measure = MEASURES[risk](**call.measure_parameters(risk, defaults))
    return Nested(measure) if is_nested else measure


def _risk_name_of(saved_measure: Any) -> str:
    """Return the name that ``--risk`` has for a saved result's measure."""
    for name, kind in MEASURES.items():
        if type(saved_measure) is kind:
            return name
    raise InputError("Give --risk: no saved result comes with a built-in measure.")


def _read_decision(call: Invocation, items: list[str]) -> _GivenDecision:
    """Return the one decision that files and NAME=VALUE items add up to. Later items override."""
    first_stage: dict[str, float] = {}
    saved_measure = None
    for item in items:
        if _is_assignment(item):
            name, _, value = item.rpartition("=")
            first_stage[name] = finite_number(f"The value of {name}", value)
            continue
        content = call.read_decision(item)
        if isinstance(content, Result):
            first_stage.update(content.first_stage)
            saved_measure = content.measure
        else:
            first_stage.update(content)
    return _GivenDecision(first_stage, saved_measure)


def _read_labelled_decisions(call: Invocation, items: list[str]) -> dict[str, _GivenDecision]:
    """Return each file's decision under its name, and all NAME=VALUE items as one, "given"."""
    assignments = [item for item in items if _is_assignment(item)]
    decisions = {item: _read_decision(call, [item]) for item in items if item not in assignments}
    if assignments:
        decisions["given"] = _read_decision(call, assignments)
    return decisions


def _is_assignment(item: str) -> bool:
    """Return whether an item of ``--decision`` is NAME=VALUE, and not the name of a file."""
    return "=" in item and not os.path.isfile(item)
