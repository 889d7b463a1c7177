"""The mathematics of the mean-risk measures, stated once for blocks and methods alike.

Throughout, f holds the costs of the scenarios at one first-stage decision, and p their
probabilities. Equation numbers are those of Märkert and Schultz (2004), "On deviation measures in
stochastic integer programming".

- `measure` and `catalog`: the measures as users state them. Each is a sum of terms.
- `nested`: a measure that is applied at every node of a scenario tree.
- `thresholds`, `terms` and `jumps`: those terms. A *hinge* charges for the excess of the costs over
  a threshold, and a *jump* only counts the scenarios above one.
- `formula`: a sum of terms, which is all that the methods know of a measure.
- `limits` and `caps`: a limit on a risk as users state it, and as the methods see it (a *cap*).
- `linear`: a formula and its caps as a mixed-integer linear program.
- `distribution`, `probabilities` and `tables`: reading and checking the data that users pass.

Importing this package loads neither NumPy, SciPy nor pandas, so that a model with a risk block
starts as quickly as Pyomo does. For that reason `linear` is not imported here.
"""

from . import tables
from .caps import Cap, on_targets
from .catalog import (
    MEASURES,
    CentralDeviation,
    CVaR,
    ExcessProbability,
    Expectation,
    ExpectedExcess,
    Semideviation,
    Sum,
    ValueAtRisk,
    WorstCase,
)
from .formula import Formula
from .jumps import SAME_PROBABILITY, Chance, Jump, Quantile
from .limits import (
    NOT_MONOTONE,
    Limit,
    attained,
    checked_limits,
    describe,
    limit_of,
    limited,
    side_of,
)
from .measure import Measure, figures_of, formula_of, mean_weight_of
from .nested import Nested, NestedByStage, measures_by_stage
from .probabilities import checked_total, normalize
from .terms import AboveMean, AboveTarget, Hinge, Mean, Tail

__all__ = [
    "MEASURES",
    "NOT_MONOTONE",
    "SAME_PROBABILITY",
    "AboveMean",
    "AboveTarget",
    "CVaR",
    "Cap",
    "CentralDeviation",
    "Chance",
    "ExcessProbability",
    "Expectation",
    "ExpectedExcess",
    "Formula",
    "Hinge",
    "Jump",
    "Limit",
    "Mean",
    "Measure",
    "Nested",
    "NestedByStage",
    "Quantile",
    "Semideviation",
    "Sum",
    "Tail",
    "ValueAtRisk",
    "WorstCase",
    "attained",
    "checked_limits",
    "checked_total",
    "describe",
    "figures_of",
    "formula_of",
    "limit_of",
    "limited",
    "mean_weight_of",
    "measures_by_stage",
    "normalize",
    "on_targets",
    "side_of",
    "tables",
]
