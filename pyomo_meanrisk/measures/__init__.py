"""The mathematics of each measure, stated once."""

from .catalog import (
    MEASURES,
    CentralDeviation,
    CVaR,
    Expectation,
    ExpectedExcess,
    Semideviation,
    WorstCase,
)
from .formula import Formula
from .measure import Measure, figures_of, formula_of, mean_weight_of
from .probabilities import checked_total, normalize
from .terms import AboveMean, AboveTarget, Hinge, Mean, Tail

__all__ = [
    "MEASURES",
    "AboveMean",
    "AboveTarget",
    "CVaR",
    "CentralDeviation",
    "Expectation",
    "ExpectedExcess",
    "Formula",
    "Hinge",
    "Mean",
    "Measure",
    "Semideviation",
    "Tail",
    "WorstCase",
    "checked_total",
    "figures_of",
    "formula_of",
    "mean_weight_of",
    "normalize",
]
