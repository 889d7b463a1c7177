"""Solve many scenarios at once: which solver, on which threads or MPI ranks."""

from .clock import Clock, Stopped, catching_signals, interrupted
from .highs import Lp
from .lagrangian import Proposals, Subproblem
from .pool import Pool
from .pyomo_solver import interface_for
from .ranks import leads, share_of_cores, world
from .recourse import Relaxed
from .solver import Monitor, Request, Solution, Solver
from .workers import still_running

__all__ = [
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
    "catching_signals",
    "interface_for",
    "interrupted",
    "leads",
    "share_of_cores",
    "still_running",
    "world",
]
