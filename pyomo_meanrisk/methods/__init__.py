"""The methods. One scheduler, and one keeper of the incumbent and the bound, serve them all."""

from .ending import conclude, wrap_up
from .evaluator import Evaluator
from .form import Form
from .objective import NOISE, Evaluation, Objective
from .plans import run_method
from .progress import Mark, Progress, relative_gap
from .search import Memory, Search

__all__ = [
    "NOISE",
    "Evaluation",
    "Evaluator",
    "Form",
    "Mark",
    "Memory",
    "Objective",
    "Progress",
    "Search",
    "conclude",
    "relative_gap",
    "run_method",
    "wrap_up",
]
