"""Risk-averse two-stage stochastic integer programs in Pyomo.

The names below, and those of `pyomo_meanrisk.cylinders`, are the public interface. Every other
module is private.
"""

from ._common import InputError, ScenarioError
from .analysis import (
    compare,
    dominates,
    frontier,
    plot_distributions,
    plot_frontier,
    plot_history,
    plot_stability,
    stability,
)
from .blocks import (
    CentralDeviationBlock,
    CVaRBlock,
    ExpectedExcessBlock,
    RiskBlock,
    SemideviationBlock,
    WorstCaseBlock,
)
from .measures import (
    AboveMean,
    AboveTarget,
    CentralDeviation,
    CVaR,
    Expectation,
    ExpectedExcess,
    Mean,
    Measure,
    Semideviation,
    Tail,
    WorstCase,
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
    "Expectation",
    "ExpectedExcess",
    "ExpectedExcessBlock",
    "InputError",
    "Mean",
    "Measure",
    "Problem",
    "Result",
    "RiskBlock",
    "ScenarioError",
    "Semideviation",
    "SemideviationBlock",
    "Tail",
    "WorstCase",
    "WorstCaseBlock",
    "compare",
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
