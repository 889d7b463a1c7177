"""What one solve hands to its method."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .._common import Floats
from ..subproblems import Pool
from .evaluator import Evaluator
from .objective import Evaluation, Objective
from .progress import Progress


@dataclass(eq=False)
class Search:
    """One objective to minimize over the scenarios of a pool."""

    pool: Pool
    evaluator: Evaluator
    progress: Progress
    bound: str = "risk-adjusted"
    node_limit: int | None = None
    #: What a method may keep for a later search over the same pool, with another objective.
    memory: dict[str, Any] = field(default_factory=dict)
    #: The method that is running or has run, and remarks for the user.
    method: str = ""
    notes: list[str] = field(default_factory=list)
    #: Scenarios that can happen, and are known to have a ray along which their recourse cost falls.
    unbounded: list[int] = field(default_factory=list)
    #: Set by the method that a node limit ends.
    hit_limit: bool = False
    #: Asks for a worker for a long job of the method's own, and says if it may have one.
    claim_worker: Callable[[], bool] = lambda: True

    @property
    def objective(self) -> Objective:
        """What is minimized."""
        return self.progress.objective

    def evaluate(self, x: Floats, floors: Floats | None = None) -> Evaluation:
        """Offer the decision nearest to `x`, at its true costs."""
        return self.evaluator.evaluate(self.pool.outline.snap(x), self.progress, floors)

    def recall(self) -> None:
        """Offer the best decision that earlier searches have priced."""
        if known := self.evaluator.known():
            self.progress.offer(min(known, key=lambda e: self.objective.value(e.x, e.upper)))

    def least_value(self, evaluation: Evaluation) -> float:
        """A proven lower bound on the objective of an evaluated decision."""
        return self.objective.value(evaluation.x, evaluation.lower)
