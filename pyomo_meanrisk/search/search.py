"""The `Search`: everything that the methods and heuristics of one solve work on.

A search minimizes one objective over a *pool*, the loaded scenarios with the workers that solve
them. Methods and heuristics do not call each other. They meet here: in the incumbent and the bound,
in the cuts, and in the latest *proposals*, the first stages that single scenarios would choose. A
*pass* solves the scenarios' problems at one point.

One run may make several searches over the same pool, such as one for each point of a frontier. The
`SearchCache` carries from each to the next what does not depend on the objective.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pyomo_meanrisk._common import Flags, Floats
from pyomo_meanrisk.measures.linear import Range
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.benders.passes import Pass
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.tasks.gather import GatherScenarios
from pyomo_meanrisk.subproblems.tasks.scenario_lps import SolveScenarioLps

from .evaluation import Evaluation
from .evaluator import Evaluator
from .extensive_form import ExtensiveForm
from .objective import Objective
from .progress import Progress
from .proposals import Proposals
from .saved_state import SavedState

#: A decision's scenario MILPs are taken to need this many times as long as their LP relaxations.
_MILP_TO_LP_TIME = 20
#: Those MILPs are worth their time if the LPs promise to close more than this share of the gap.
_WORTHWHILE_SHARE_OF_GAP = 0.2
#: An incumbent is sound if its unsettled scenario costs explain at most this share of the gap.
#: Beyond that, better recourse may gain more than another first stage.
_UNSETTLED_SHARE_OF_GAP = 0.5
#: No LP is taken to be quicker than this, so that one can divide by its time.
_LEAST_LP_SECONDS = 1e-6


@dataclass(eq=False)
class SearchCache:
    """What holds for every objective, and so passes from one search over a pool to the next."""

    #: Keeps the evaluated decisions and the cuts.
    evaluator: Evaluator
    #: The one-scenario problem whose data are the mean of the scenarios' data.
    expected_value_problem: Program | None = None
    #: The seconds that its LP took, which stand for those of any one scenario's LP.
    lp_seconds: float = 0.0
    #: The lower bound on the expected cost that its LP gives; −inf if it gives none.
    expected_value_bound: float = -math.inf
    #: The seconds of a pass over the scenario MILPs with x free, once one has been made.
    pass_seconds: float = 0.0
    #: A first guess at the first stage that is optimal in the LP relaxation.
    start: Floats = field(default_factory=lambda: np.zeros(0))
    #: For each scenario, a lower bound on its cost at any decision, from its LP with x free.
    cost_lower_bounds: Floats | None = None
    #: If an LP with x free has proved too dear: for each scenario, the slopes and the constant of a
    #: cut that takes no LP.
    cost_floors: Floats | None = None
    #: Whether `start` is still arbitrary, for want of that LP.
    lacks_start: bool = False
    #: The latest proposals from any method or heuristic.
    proposals: Proposals | None = None
    #: Whether rounding the first proposals has given no feasible decision.
    has_rounding_failed: bool = False
    #: Whether mixed-integer rounding cuts have been looked for.
    has_sought_mir_cuts: bool = False
    #: By the name of a method, what it would like to begin its next search from.
    warm_starts: dict[str, Any] = field(default_factory=dict)

    def lps_within(self, seconds: float) -> float:
        """Return about how many scenario LPs one worker solves from scratch in `seconds`."""
        return seconds / max(self.lp_seconds, _LEAST_LP_SECONDS)


@dataclass(eq=False)
class Search:
    """One objective to minimize over the scenarios of a pool."""

    #: The scenarios, and the workers that solve them.
    pool: Pool
    #: What this search shares with the others over the same pool.
    cache: SearchCache
    #: The objective, the incumbent and the bound.
    progress: Progress
    #: The kind of Lagrangian bound that dual decomposition is to use.
    bound: str = "risk-adjusted"
    #: The most branch-and-bound nodes of a method.
    node_limit: int | None = None
    #: The name of the method that is running or has run.
    method: str = ""
    #: Remarks for the user.
    notes: list[str] = field(default_factory=list)
    #: Scenarios that can happen, and are known to have a ray along which their recourse cost falls.
    unbounded: list[int] = field(default_factory=list)
    #: Whether the answer has failed its check, and no search under new precautions has replaced it.
    is_restarting: bool = False
    #: Set by the method that the node limit ends.
    hit_limit: bool = False
    #: What the methods keep in a checkpoint, and what they get from one.
    saved_state: SavedState = field(default_factory=SavedState)
    #: The extensive form, once a method or heuristic has needed it.
    _form: ExtensiveForm | None = None

    @property
    def objective(self) -> Objective:
        """The function that is minimized."""
        return self.progress.objective

    @property
    def evaluator(self) -> Evaluator:
        """The evaluator of decisions, which also keeps the cuts."""
        return self.cache.evaluator

    def restart(self, pool: Pool, cache: SearchCache, progress: Progress) -> None:
        """Begin the search anew, on scenarios that have been loaded again."""
        self.pool = pool
        self.cache = cache
        self.progress = progress
        self.unbounded = []
        self.hit_limit = False
        self.saved_state = SavedState()
        self._form = None

    def until_new_proposals(self) -> Callable[[], bool]:
        """Return a condition that holds once the present proposals have been replaced."""
        present = self.cache.proposals
        return lambda: self.cache.proposals is not present

    # Evaluating decisions.

    def evaluate(self, x: Floats, lower_bounds: Floats | None = None) -> Evaluation:
        """Round `x` to a decision, evaluate that exactly, and offer it as an incumbent.

        The evaluation stops once the decision is proven not to beat the incumbent. `lower_bounds`
        are proven bounds on its scenario costs, which may show that sooner.
        """
        decision = self.pool.first_stage.snap(x)
        return self.evaluator.evaluate(decision, self.progress, lower_bounds)

    def try_decision(self, x: Floats) -> Generator[None, None, Evaluation]:
        """Round `x` to a decision, evaluate that quickly, and offer it as an incumbent.

        This is the heuristics' way to evaluate. It yields after each batch of scenarios, accepts
        a feasible recourse where the optimal one would take long, and stops once the decision is
        proven not to beat the incumbent.
        """
        decision = self.pool.first_stage.snap(x)
        evaluation = self.evaluator.evaluation_of(decision)
        yield from self.evaluator.complete_in_batches(
            evaluation, self.progress, unless_hopeless=True, exactly=False
        )
        return evaluation

    def offer_best_known(self) -> None:
        """Offer the decision that is best for this objective among those evaluated before."""
        known = self.evaluator.known()
        if known:
            best = min(known, key=lambda each: self.objective.value(each.x, each.upper))
            self.progress.offer(best)

    def value_lower_bound(self, evaluation: Evaluation) -> float:
        """Return a proven lower bound on the objective value of an evaluated decision."""
        return self.objective.value(evaluation.x, evaluation.lower)

    def can_afford_evaluation(self, lp_pass: Pass) -> bool:
        """Return whether there is time for the MILPs of the decision whose LPs `lp_pass` solved.

        Until the run has taken as long as those MILPs would, one incumbent will do.
        """
        if not self.pool.integer_recourse or self.progress.best is None:
            return True
        return self.pool.clock.now >= _MILP_TO_LP_TIME * lp_pass.seconds

    def is_worth_evaluating(self, lp_pass: Pass) -> bool:
        """Return whether a decision's LPs, in `lp_pass`, promise enough to justify its MILPs."""
        if not self.pool.integer_recourse or self.progress.best is None:
            return True
        promised_gain = self.progress.incumbent - lp_pass.value
        return promised_gain > _WORTHWHILE_SHARE_OF_GAP * self.room_for_improvement()

    def room_for_improvement(self) -> float:
        """Return the absolute gap, or the incumbent's magnitude if that is smaller."""
        progress = self.progress
        return min(progress.incumbent - progress.bound, abs(progress.incumbent))

    def has_a_sound_incumbent(self) -> bool:
        """Return whether there is an incumbent whose own poor recourse is not most of the gap."""
        progress = self.progress
        best = progress.best
        if best is None:
            return False
        if not self.pool.integer_recourse:
            return True
        unsettled = progress.incumbent - self.value_lower_bound(best)
        return unsettled <= _UNSETTLED_SHARE_OF_GAP * (progress.incumbent - progress.bound)

    # Extensive forms.

    def extensive_form(self) -> ExtensiveForm:
        """Return the extensive form with all scenarios.

        It is built once for a search. But an objective that is not convex needs big Ms, which
        shrink as the incumbent improves, so its own rows are built anew on every call.
        """
        if self._form is None:
            block_angular = self._block_angular(self._all_scenarios())
        elif self.objective.is_convex:
            return self._form
        else:
            block_angular = self._form.block_angular
        cost_range = self._cost_range()
        self._form = ExtensiveForm(
            self.objective, block_angular, has_all_scenarios=True, cost_range=cost_range
        )
        return self._form

    def sampled_form(self, p: Floats) -> ExtensiveForm:
        """Return the extensive form of a sample: the scenarios with a positive probability in `p`.

        Bounds on the scenario costs are used if they are at hand, but are not computed for it.
        """
        chosen = p > 0
        cost_range = None
        if self.cache.cost_lower_bounds is not None:
            cost_range = self._cost_range()
        if cost_range is not None:
            lower, upper = cost_range
            cost_range = Range(lower[chosen], upper[chosen])
        objective = replace(self.objective, p=p[chosen])
        return ExtensiveForm(
            objective, self._block_angular(chosen), has_all_scenarios=False, cost_range=cost_range
        )

    def cost_lower_bounds(self) -> Floats:
        """Return a lower bound on each scenario's cost. The first call may solve all their LPs."""
        if self.cache.cost_lower_bounds is None:
            task = SolveScenarioLps(self.pool.first_stage.box, self._all_scenarios())
            self.cache.cost_lower_bounds = self.pool.run(task).values
        return self.cache.cost_lower_bounds

    def _all_scenarios(self) -> Flags:
        """Return the mask that chooses every scenario."""
        return np.ones(len(self.pool.p), dtype=bool)

    def _block_angular(self, chosen: Flags) -> BlockAngular:
        """Fetch the `chosen` scenarios from their ranks, and join them over one first stage."""
        families = self.pool.run(GatherScenarios(chosen))
        return BlockAngular.of(families, self.pool.first_stage.box)

    def _cost_range(self) -> Range | None:
        """Return the bounds on the scenario costs that big Ms rest on; None if none is needed."""
        if self.objective.is_convex:
            return None
        box = self.pool.first_stage.box
        return self.objective.cost_range(box, self.cost_lower_bounds(), self.progress.incumbent)
