"""The L-shaped method: branch on x over an LP master that scenario LPs supply with cuts."""

from .method import NAME, obstacle, run
from .table import decision_count

__all__ = ["NAME", "decision_count", "obstacle", "run"]
