"""The frontier, comparison, stability, confidence limits and plots."""

from .comparison import compare
from .dominance import dominates
from .frontiers import frontier
from .intervals import check_confidence, confidence
from .plots import (
    plot_distributions,
    plot_frontier,
    plot_history,
    plot_stability,
    require_matplotlib,
)
from .resampling import stability

__all__ = [
    "check_confidence",
    "compare",
    "confidence",
    "dominates",
    "frontier",
    "plot_distributions",
    "plot_frontier",
    "plot_history",
    "plot_stability",
    "require_matplotlib",
    "stability",
]
