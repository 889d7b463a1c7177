"""Check options, choose a method, return a `Result`."""

from .api import evaluate, solve
from .log import Log
from .models import solve_model
from .options import Options, check_arguments, check_count, options_for_analysis
from .run import Run, running, running_on
from .wheel import check_hedgeable, setting_of

__all__ = [
    "Log",
    "Options",
    "Run",
    "check_arguments",
    "check_count",
    "check_hedgeable",
    "evaluate",
    "options_for_analysis",
    "running",
    "running_on",
    "setting_of",
    "solve",
    "solve_model",
]
