"""Solve many scenarios at once: which solver, on which threads or MPI ranks."""

from .clock import Clock, Stopped, catching_signals, interrupted
from .highs import SMALL_MILP, Lp
from .lagrangian import Proposals, Subproblem
from .pool import Pool, solve_recourse
from .pyomo_solver import interface_for, needed_options
from .ranks import agreed, leads, share_of, world
from .recourse import Relaxed
from .solver import Monitor, Request, Solution, Solver
from .workers import still_running

__all__ = [
    "SMALL_MILP",
    "Clock",
    "Lp",
    "Monitor",
    "Pool",
    "Proposals",
    "Relaxed",
    "Request",
    "Solution",
    "Solver",
    "Stopped",
    "Subproblem",
    "agreed",
    "catching_signals",
    "interface_for",
    "interrupted",
    "leads",
    "needed_options",
    "share_of",
    "solve_recourse",
    "still_running",
    "world",
]
