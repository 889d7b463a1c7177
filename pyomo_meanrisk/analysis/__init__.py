"""comparison, stability and plots, built on solving and evaluating."""

from .comparison import compare
from .dominance import dominates
from .frontiers import frontier
from .plots import (
    plot_distributions,
    plot_frontier,
    plot_history,
    plot_stability,
    require_matplotlib,
)
from .resampling import stability

__all__ = [
    "compare",
    "dominates",
    "frontier",
    "plot_distributions",
    "plot_frontier",
    "plot_history",
    "plot_stability",
    "require_matplotlib",
    "stability",
]
