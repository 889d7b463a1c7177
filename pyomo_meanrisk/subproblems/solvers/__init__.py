"""One program at a time: HiGHS called directly, and any other solver through Pyomo."""

from collections.abc import Mapping
from typing import Any

from ..clock import Clock
from .highs import SMALL_MILP, Highs
from .interfaces import dialect_of, interface_for
from .lp import Lp
from .pyomo_solver import PyomoSolver
from .request import Monitor, Request, Solution
from .solver import Solver

__all__ = [
    "SMALL_MILP",
    "Highs",
    "Lp",
    "Monitor",
    "PyomoSolver",
    "Request",
    "Solution",
    "Solver",
    "dialect_of",
    "interface_for",
    "solver_named",
]


def solver_named(name: str, clock: Clock, options: Mapping[str, Any] | None) -> Solver:
    """The solver that ``solver=`` names."""
    return Highs(clock, options) if name == "highs" else PyomoSolver(clock, name, options)
