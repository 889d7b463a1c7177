"""Dual decomposition: section 4 of the paper."""

from .ascent import Ascent
from .method import BOUNDS, NAME, begin_ascent, run

__all__ = ["BOUNDS", "NAME", "Ascent", "begin_ascent", "run"]
