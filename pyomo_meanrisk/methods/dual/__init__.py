"""Dual decomposition: section 4 of the paper."""

from .ascent import Ascent
from .method import NAME, begin_ascent, steps

__all__ = ["NAME", "Ascent", "begin_ascent", "steps"]
