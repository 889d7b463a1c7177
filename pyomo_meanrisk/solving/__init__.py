"""Check options, choose a method, return a `Result`."""

from .api import evaluate, solve
from .options import METHODS, Options, check_arguments, check_count, options_for_analysis
from .plugin import MeanRiskSolver
from .run import Log, Run, running
from .wheel import setting_of

__all__ = [
    "METHODS",
    "Log",
    "MeanRiskSolver",
    "Options",
    "Run",
    "check_arguments",
    "check_count",
    "evaluate",
    "options_for_analysis",
    "running",
    "setting_of",
    "solve",
]
