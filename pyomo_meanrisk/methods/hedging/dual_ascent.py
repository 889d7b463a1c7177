"""The bundle method of the Lagrangian spoke, which works on ever tighter subproblems.

A *pass* solves every scenario's subproblem once. With integer recourse that takes long, and the
first passes are far from the best multipliers anyway. So the dual is maximized in up to three
stages, each of which starts at the multipliers of the last:

1. with all variables continuous;
2. with only the first stage integer;
3. with the subproblems as they are.

A relaxation's bound is a bound on the problem. Its solutions are not feasible, though, so its cuts
do not pass to the next stage. The first two stages also leave out the limits.
"""

import math
from enum import Enum

from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.methods.dual import ProximalBundle, start_bundle_method
from pyomo_meanrisk.methods.dual.bounds import RISK_ADJUSTED
from pyomo_meanrisk.methods.dual.bundle import Bundle
from pyomo_meanrisk.methods.dual.dual_function import DualFunction
from pyomo_meanrisk.methods.dual.proximal_bundle import WarmStart
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.tasks.lagrangian import RelaxRecourse

#: A relaxation ends at a predicted gain of this fraction of the bound. It need only give a start.
_RELAXED_GAIN_OF_BOUND = 1e-3
#: The last stage ends at a predicted gain of the search's tolerance divided by this. No branching
#: follows, so the dual is solved well within the gap.
_TOLERANCE_DIVISOR = 10


class _Stage(Enum):
    LP = "all variables continuous"
    INTEGER_FIRST_STAGE = "only the first stage integer"
    EXACT = "the subproblems as they are"


#: The most passes of each relaxation, so that it costs no more than a few exact passes do.
_MAX_PASSES = {_Stage.LP: 80, _Stage.INTEGER_FIRST_STAGE: 25}


class DualAscent:
    """Maximizes the Lagrangian dual, by one pass for each call of `step`.

    Creating the object makes the first pass, at the multipliers of `warm_start` if there is one.
    """

    #: The bundle method of the present stage.
    method: ProximalBundle

    def __init__(self, search: Search, warm_start: WarmStart | None) -> None:
        self._search = search
        #: The present stage, followed by those to come.
        self._stages = _stages_for(search, warm_start)
        self._start(self._stages[0], warm_start)
        #: A step length that suits a bundle with few cuts. Later ones would overshoot with those.
        self._first_step_length = self.method.step_length
        #: Whether no further gain is in sight.
        self.has_ended = False

    @property
    def is_exact(self) -> bool:
        """Whether the present stage is the last, whose subproblems are not relaxed."""
        return self._stages[0] is _Stage.EXACT

    def step(self) -> None:
        """Take a step of the bundle method, or begin the next stage once it has levelled off."""
        method = self.method
        if self.is_exact:
            self.has_ended = not method.step(self._search.progress.tolerance / _TOLERANCE_DIVISOR)
            return
        has_bound = math.isfinite(method.bound)
        may_step = has_bound and method.pass_count < _MAX_PASSES[self._stages[0]]
        if may_step and method.step(_RELAXED_GAIN_OF_BOUND * abs(method.bound)):
            return
        self._go_on_with(self._stages[1:])

    def skip_relaxations(self) -> None:
        """Make the first pass over the exact subproblems now."""
        self._go_on_with([_Stage.EXACT])

    def state(self) -> WarmStart:
        """Return what a bundle method on the exact subproblems can start from."""
        state = self.method.warm_start()
        if self.is_exact:
            return state
        cuts = state.bundle
        no_cuts = Bundle(
            group=cuts.group[:0],
            x=cuts.x[:0],
            costs=cuts.costs[:0],
            is_ray=cuts.is_ray[:0],
            age=cuts.age[:0],
        )
        return WarmStart(state.point, no_cuts, state.scales, self._first_step_length)

    def _go_on_with(self, stages: list[_Stage]) -> None:
        """Begin the first of these stages at the present multipliers, if those give a bound."""
        has_bound = math.isfinite(self.method.bound)
        self._start(stages[0], self.state() if has_bound else None)
        self._stages = stages

    def _start(self, stage: _Stage, warm_start: WarmStart | None) -> None:
        """Make the first pass of a stage."""
        search = self._search
        box = search.pool.first_stage.box
        search.pool.run(RelaxRecourse(stage is _Stage.INTEGER_FIRST_STAGE))
        if stage is _Stage.EXACT:
            self.method = start_bundle_method(search, search.bound, box, warm_start)
        else:
            dual = DualFunction(search, search.objective.formula, box, relaxed=stage is _Stage.LP)
            self.method = ProximalBundle(dual, warm_start)
        if warm_start is not None and len(warm_start.bundle) == 0:
            self.method.step_length = warm_start.step_length


def _stages_for(search: Search, warm_start: WarmStart | None) -> list[_Stage]:
    """Return the stages that are worth their time."""
    pool = search.pool
    are_cheaper = pool.integer_recourse and pool.uses_highs
    # A user who asks for one of the weaker bounds wants to see that bound as it is.
    are_wanted = search.bound == RISK_ADJUSTED and is_on("lp_warm_up")
    if not are_cheaper or not are_wanted:
        return [_Stage.EXACT]
    relaxations = [_Stage.LP]
    if pool.first_stage.integer.any():
        relaxations.append(_Stage.INTEGER_FIRST_STAGE)
    if warm_start is None:
        return [*relaxations, _Stage.EXACT]
    if len(warm_start.bundle) == 0:  # It was saved during a relaxation.
        return [relaxations[-1], _Stage.EXACT]
    return [_Stage.EXACT]
