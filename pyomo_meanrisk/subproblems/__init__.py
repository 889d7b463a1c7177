"""Solve many scenarios at once: which solver, on which threads or MPI ranks."""

from .clock import Clock, Stopped, catching_signals, interrupted
from .crew import Crew
from .holding import Holding, Units
from .loading import load
from .pool import Pool
from .ranks import agreed, share_of
from .second_stage import SecondStageValues
from .solvers import SMALL_MILP, Lp, Monitor, Request, Solution, Solver, dialect_of, interface_for
from .workers import still_running

__all__ = [
    "SMALL_MILP",
    "Clock",
    "Crew",
    "Holding",
    "Lp",
    "Monitor",
    "Pool",
    "Request",
    "SecondStageValues",
    "Solution",
    "Solver",
    "Stopped",
    "Units",
    "agreed",
    "catching_signals",
    "dialect_of",
    "interface_for",
    "interrupted",
    "load",
    "share_of",
    "still_running",
]
