"""The four commands. Each returns its exit status."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .. import analysis
from .._common import InputError, finite_number
from ..measures import MEASURES, Measure
from ..results import Result, read_decision
from ..solving import evaluate, solve
from ..subproblems import agreed, catching_signals
from .job import Job


def perform(arguments: argparse.Namespace, argv: list[str], rest: list[str], began: float) -> int:
    """Run the command that `arguments` name."""
    with catching_signals():
        return _COMMANDS[arguments.command](Job(arguments, argv, rest, began))


def _solve(job: Job) -> int:
    measure = _measure(job)
    with job.solving() as (problem, options):
        result = solve(problem, measure, **options)
    job.deliver(
        result, partial(analysis.plot_history, result), partial(analysis.plot_distributions, result)
    )
    return int(result.objective is None)


def _evaluate(job: Job) -> int:
    decision, saved = agreed(lambda: _decision(job.given("decision")["decision"]))
    measure = _measure(job, saved)
    with job.solving(shows_progress=False) as (problem, options):
        result = evaluate(problem, measure, decision, **options)
    job.deliver(result, partial(analysis.plot_distributions, result))
    return int(result.objective is None)


def _frontier(job: Job) -> int:
    measure = _measure(job, weight=0.5)
    with job.solving() as (problem, options):
        points = analysis.frontier(
            problem, measure, **job.given("max_points", "max_weight"), **options
        )
    job.deliver(points, partial(analysis.plot_frontier, points))
    return int(not points)


def _stability(job: Job) -> int:
    measure, settings = _measure(job), job.given("sizes", "replications", "seed")
    if "sizes" in settings:
        settings["sizes"] = [size for sizes in settings["sizes"] for size in sizes]
    with job.solving() as (problem, options):
        study = analysis.stability(problem, measure, **settings, **options)
    job.deliver(study, partial(analysis.plot_stability, study))
    return int(study.best is None)


_COMMANDS: dict[str, Callable[[Job], int]] = {
    "solve": _solve,
    "evaluate": _evaluate,
    "frontier": _frontier,
    "stability": _stability,
}


def _measure(job: Job, saved: Any = None, **defaults: float) -> Measure:
    """The measure that the flags state, or else the saved one with any flags' changes."""
    risk = job.given("risk").get("risk")
    if risk is None:
        risk = next((name for name, kind in MEASURES.items() if type(saved) is kind), None)
        if risk is None:
            raise InputError("Give --risk: the decision does not come with a built-in measure.")
        defaults = vars(saved)
    return MEASURES[risk](**job.parameters(risk, defaults))


def _decision(items: list[str]) -> tuple[dict[str, float], Any]:
    """The decision that files and NAME=VALUE items add up to, and a saved result's measure."""
    decision, measure = {}, None
    for item in items:
        name, equals, value = item.rpartition("=")
        if equals and not Path(item).is_file():
            decision[name] = finite_number(f"The value of {name}", value)
        elif isinstance(content := read_decision(item), Result):
            decision, measure = decision | content.first_stage, content.measure
        else:
            decision |= content
    return decision, measure
