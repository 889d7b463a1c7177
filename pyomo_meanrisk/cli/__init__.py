"""The ``pyomo-meanrisk`` command: arguments in, tables and files out."""

from .entry import main, run

__all__ = ["main", "run"]
