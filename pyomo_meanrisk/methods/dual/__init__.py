"""Dual decomposition: section 4 of the paper."""

from .ascent import Ascent
from .function import Prices
from .method import BOUNDS, NAME, begin_ascent, run

__all__ = ["BOUNDS", "NAME", "Ascent", "Prices", "begin_ascent", "run"]
