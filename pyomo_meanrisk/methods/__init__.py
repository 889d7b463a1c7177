"""The methods. One search tree, and one keeper of the incumbent and the bound, serve them all."""

from collections.abc import Callable

from . import auto, dual, extensive, lshaped
from .dual import BOUNDS
from .progress import NOISE, Mark, relative_gap
from .search import Search
from .session import Session

#: The methods that one rank leads. `hedging` gives each rank a part of its own, and starts MPI.
RUNNERS: dict[str, Callable[[Search], None]] = {
    "auto": auto.run,
    "extensive": extensive.run,
    "dual": dual.run,
    "lshaped": lshaped.run,
}

__all__ = ["BOUNDS", "NOISE", "RUNNERS", "Mark", "Search", "Session", "relative_gap"]
