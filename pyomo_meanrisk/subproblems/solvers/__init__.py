"""One program at a time: HiGHS called directly, and any other solver through Pyomo."""

from collections.abc import Mapping
from typing import Any

from ..clock import Clock
from .conflict import Conflict, conflicts_in
from .highs import SMALL_MILP, Highs, on_a_new_thread
from .interfaces import dialect_of, interface_for
from .lp import Lp, row_duals
from .pyomo_solver import PyomoSolver
from .request import Monitor, Request, Solution
from .solver import Solver

__all__ = [
    "SMALL_MILP",
    "Conflict",
    "Highs",
    "Lp",
    "Monitor",
    "PyomoSolver",
    "Request",
    "Solution",
    "Solver",
    "conflicts_in",
    "dialect_of",
    "interface_for",
    "on_a_new_thread",
    "row_duals",
    "solver_named",
]


def solver_named(name: str, clock: Clock, options: Mapping[str, Any] | None) -> Solver:
    """The solver that ``solver=`` names."""
    return Highs(clock, options) if name == "highs" else PyomoSolver(clock, name, options)
