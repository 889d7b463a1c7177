"""Solve the LPs of a family's scenarios at a fixed first stage, and as few of them as will do."""

from .findings import Bounds, Feasible, Findings, Stranded
from .first_stage import first_stage_rows, join_first_stage_rows, keys_of, stacked
from .lps import Lps
from .planning import Chore, Planner
from .repair import repair
from .solving import FamilySolver, Point

__all__ = [
    "Bounds",
    "Chore",
    "FamilySolver",
    "Feasible",
    "Findings",
    "Lps",
    "Planner",
    "Point",
    "Stranded",
    "first_stage_rows",
    "join_first_stage_rows",
    "keys_of",
    "repair",
    "stacked",
]
