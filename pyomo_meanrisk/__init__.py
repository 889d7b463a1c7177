"""Risk-averse stochastic integer programs in Pyomo.

There are two ways in. Put a risk block such as `SemideviationBlock` into a Pyomo model, and solve
that with any MILP solver or with ``SolverFactory("meanrisk")``. Or make a `Problem`, and pass it to
`solve` with a measure such as `Semideviation`.

The central deviation, the semideviation and the expected excess, and their decomposition, follow
Märkert and Schultz, "On Deviation Measures in Stochastic Integer Programming" (2004).

The names in ``__all__``, and those of `pyomo_meanrisk.cylinders`, are the public interface. Every
other module is private. The names that need NumPy, SciPy or HiGHS are loaded on first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import (
    _common,  # noqa: F401  (comes first, since it notes when the import began)
    plugin,  # noqa: F401  (registers the solver "meanrisk" with Pyomo)
)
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
    Nested,
    Semideviation,
    Tail,
    ValueAtRisk,
    WorstCase,
)

if TYPE_CHECKING:
    from pyomo_meanrisk.problem.problem import Problem
    from pyomo_meanrisk.problem.pyomo.excess import expected_excess_creator
    from pyomo_meanrisk.problem.pyomo.extensive_form import extensive_form
    from pyomo_meanrisk.results.result import Result
    from pyomo_meanrisk.solving.api import evaluate, solve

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
    "Nested",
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


#: The modules of the public names that need NumPy, SciPy or HiGHS.
_LOADED_ON_USE = {
    "Problem": "problem.problem",
    "Result": "results.result",
    "compare": "analysis",
    "confidence": "analysis",
    "dominates": "analysis",
    "evaluate": "solving.api",
    "expected_excess_creator": "problem.pyomo.excess",
    "extensive_form": "problem.pyomo.extensive_form",
    "frontier": "analysis",
    "plot_distributions": "analysis",
    "plot_frontier": "analysis",
    "plot_history": "analysis",
    "plot_stability": "analysis",
    "solve": "solving.api",
    "stability": "analysis",
}


def __getattr__(name: str) -> Any:
    """Load a name when it is first asked for, so that a model with a block starts quickly."""
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_LOADED_ON_USE[name]}")
    # Once the name is a global, Python finds it without calling this function.
    return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    """List the package's names, with those that are not loaded yet."""
    return sorted({*globals(), *__all__})
