"""The L-shaped method: branch on x over an LP master that scenario LPs supply with cuts."""

from .method import NAME, obstacle, run

__all__ = ["NAME", "obstacle", "run"]
