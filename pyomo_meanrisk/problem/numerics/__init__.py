"""Bring a model's numbers into the range where solvers' absolute tolerances make sense."""

from .rounding import Inequality, rounded_row
from .scaling import Scaled, column_sizes, scale_of, scaled, split_off_giants
from .tightening import tightened
from .trouble import Trouble, trouble_in

__all__ = [
    "Inequality",
    "Scaled",
    "Trouble",
    "column_sizes",
    "rounded_row",
    "scale_of",
    "scaled",
    "split_off_giants",
    "tightened",
    "trouble_in",
]
