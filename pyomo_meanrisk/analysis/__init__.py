"""Questions that take several solves to answer, and plots of the answers.

- Which decisions are optimal for some weight? `frontiers`. It searches the weights by
  `dichotomic_search`, with its geometry in `envelope` and its solves in `weighted_solves`, or for a
  nested measure by `nested_frontier`.
- How do decisions compare, and what is the stochastic model worth? `comparison`, with the
  wait-and-see and expected-value problems in `references` and `ties`.
- Is one decision better than another for every risk-averse user? `dominance`.
- Is the sample of scenarios large enough? `intervals` and `replications` give confidence limits,
  and `resampling` shows how the solution settles as the sample grows.
"""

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
