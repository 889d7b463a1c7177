"""Risk-averse two-stage stochastic integer programs in Pyomo.

The names below, and those of `pyomo_meanrisk.cylinders`, are the public interface. Every other
module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _common, plugin  # noqa: F401  (the first notes the time, the second registers itself)
from ._common import InputError, ScenarioError
from .blocks import (
    CentralDeviationBlock,
    CVaRBlock,
    ExcessProbabilityBlock,
    ExpectedExcessBlock,
    RiskBlock,
    SemideviationBlock,
    ValueAtRiskBlock,
    WorstCaseBlock,
)
from .measures import (
    AboveMean,
    AboveTarget,
    CentralDeviation,
    CVaR,
    ExcessProbability,
    Expectation,
    ExpectedExcess,
    Limit,
    Mean,
    Measure,
    Semideviation,
    Tail,
    ValueAtRisk,
    WorstCase,
)

if TYPE_CHECKING:
    from .analysis import (
        compare,
        confidence,
        dominates,
        frontier,
        plot_distributions,
        plot_frontier,
        plot_history,
        plot_stability,
        stability,
    )
    from .problem import Problem, expected_excess_creator, extensive_form
    from .results import Result
    from .solving import evaluate, solve

__all__ = [
    "AboveMean",
    "AboveTarget",
    "CVaR",
    "CVaRBlock",
    "CentralDeviation",
    "CentralDeviationBlock",
    "ExcessProbability",
    "ExcessProbabilityBlock",
    "Expectation",
    "ExpectedExcess",
    "ExpectedExcessBlock",
    "InputError",
    "Limit",
    "Mean",
    "Measure",
    "Problem",
    "Result",
    "RiskBlock",
    "ScenarioError",
    "Semideviation",
    "SemideviationBlock",
    "Tail",
    "ValueAtRisk",
    "ValueAtRiskBlock",
    "WorstCase",
    "WorstCaseBlock",
    "compare",
    "confidence",
    "dominates",
    "evaluate",
    "expected_excess_creator",
    "extensive_form",
    "frontier",
    "plot_distributions",
    "plot_frontier",
    "plot_history",
    "plot_stability",
    "solve",
    "stability",
]


def __getattr__(name: str) -> Any:
    """Load what needs NumPy, SciPy or HiGHS when it is first asked for."""
    if name in __all__:
        for package in ("results", "problem", "solving", "analysis"):
            module = import_module(f"{__name__}.{package}")
            if name in module.__all__:
                return globals().setdefault(name, getattr(module, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
