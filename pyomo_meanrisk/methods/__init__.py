"""The methods. One search tree, and one keeper of the incumbent and the bound, serve them all."""

from collections.abc import Callable

from . import auto, dual, extensive, lshaped
from .extensive import Form
from .objective import NOISE, Objective
from .progress import Mark, relative_gap
from .search import Search
from .session import Session

#: The methods that one rank leads. `hedging` gives each rank a part of its own, and starts MPI.
RUNNERS: dict[str, Callable[[Search], None]] = {
    "auto": auto.run,
    "extensive": extensive.run,
    "dual": dual.run,
    "lshaped": lshaped.run,
}

__all__ = ["NOISE", "RUNNERS", "Form", "Mark", "Objective", "Search", "Session", "relative_gap"]
