"""Check options, choose a method, return a `Result`."""

from .api import evaluate, solve
from .models import solve_model
from .options import Options, check_arguments, check_count, options_for_analysis
from .run import Log, Run, running
from .wheel import setting_of

__all__ = [
    "Log",
    "Options",
    "Run",
    "check_arguments",
    "check_count",
    "evaluate",
    "options_for_analysis",
    "running",
    "setting_of",
    "solve",
    "solve_model",
]
