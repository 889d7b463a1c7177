"""Solve the LPs of a family's scenarios at a fixed first stage, and as few of them as will do."""

from .family import Job, Point, Recourse
from .findings import Attained, Bounds, Findings, Stranded
from .first_stage import first_stage_rows, join_first_stage_rows
from .lps import Lps

__all__ = [
    "Attained",
    "Bounds",
    "Findings",
    "Job",
    "Lps",
    "Point",
    "Recourse",
    "Stranded",
    "first_stage_rows",
    "join_first_stage_rows",
]
