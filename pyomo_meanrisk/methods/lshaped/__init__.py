"""The L-shaped method: branch on x over an LP master that scenario LPs supply with cuts."""

from .method import NAME, check, obstacle, steps, traced_master

__all__ = ["NAME", "check", "obstacle", "steps", "traced_master"]
