"""The xhat spoke, which finds incumbents and reports their true mean-risk objective.

In mpi-sppy, a *hub* runs progressive hedging, and *spokes* on other MPI ranks work from its
iterates. "Xhat" is a candidate decision. The hub sends the first stage of every scenario, its
*proposal*. Whenever new proposals arrive, this spoke evaluates the two candidates of Märkert and
Schultz (2004): the most frequent proposal and the rounded average. In between it evaluates single
proposals in random order, and runs the heuristics that the other methods use.

mpi-sppy calls the first-stage variables *nonants*, an incumbent's objective the *inner bound*, and
the proven bound the *outer bound*. The spoke solves the scenarios in a *pool* of its own, which
holds them in scaled units and with identical ones merged.
"""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from mpisppy.cylinders.spoke import InnerBoundNonantSpoke

from pyomo_meanrisk._common import Floats, run_to_end
from pyomo_meanrisk.heuristics import registry
from pyomo_meanrisk.heuristics.initialization import initialize
from pyomo_meanrisk.scheduling.scheduler import Scheduler
from pyomo_meanrisk.search.proposals import Proposals, propose, spread
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.parallel.clock import Stopped
from pyomo_meanrisk.subproblems.recourse_values import SecondStageValues

from .cylinder_search import IDLE_SECONDS, CylinderSearch
from .messages import Findings, Incumbent
from .mpi_windows import SpokeWithSerialWindows, making_mpi_progress


class MeanRiskXhat(SpokeWithSerialWindows, InnerBoundNonantSpoke):
    """An xhat spoke that reports the true mean-risk objective of its decisions."""

    #: The letter that marks this spoke's bounds in the hub's log.
    converger_spoke_char = "X"
    #: The best decision so far, on every rank of the spoke.
    incumbent: Incumbent | None = None

    def main(self) -> None:
        """Look for incumbents until the hub ends, while answering the hub's reads."""
        with making_mpi_progress(self.fullcomm):
            self._set_up()
            while not self.got_kill_signal():
                self._run_round()
            self._run_last_round()

    def finalize(self) -> Any:
        """Put the solution into the models, release the threads, and return mpi-sppy's result."""
        bound = super().finalize()
        if self._scheduler is not None:
            self._scheduler.close()
        is_run_by_user = not self._cylinder_search.setting.managed  # And not by `solve`.
        if self.incumbent is not None and is_run_by_user:
            self._load_recourse(self.incumbent.x)
        self._cylinder_search.executor.close()
        return bound

    # On every rank

    def _set_up(self) -> None:
        self._cylinder_search = CylinderSearch(self)
        #: The hub's distinct proposals that are still to be evaluated one by one.
        self._single_proposals: deque[Floats] = deque()
        #: How often the hub has sent proposals. It seeds their random order.
        self._proposal_update_count = 0
        #: The hub's latest proposals, until the heuristics have been given them.
        self._proposals_for_heuristics: Proposals | None = None
        #: Runs the heuristics, from their first turn on.
        self._scheduler: Scheduler | None = None
        #: The decision that the wheel starts from, until it has been evaluated here.
        self._start = self._cylinder_search.setting.start.incumbent
        #: The objective of the last decision that was sent, in the units of this spoke's search.
        self._value_sent = math.inf

    def _run_round(self) -> None:
        """Read the hub's proposals, search for a while, and report a better incumbent."""
        hub_proposals = None
        if self.update_nonants():
            hub_proposals = self._cylinder_search.gather(self.localnonants)
        incumbent = self._cylinder_search.lead(partial(self._improve, hub_proposals=hub_proposals))
        if incumbent is not None:
            self._report_incumbent(incumbent)

    def _run_last_round(self) -> None:
        """Try the hub's last proposals, which are its best, unless the gap has been reached."""
        self.update_hub_bounds()
        is_needed = self.incumbent is None or not self._gap_is_reached()
        if self.allreduce_or(is_needed):
            self._cylinder_search.outlast_hub()
            self._run_round()

    def _gap_is_reached(self) -> bool:
        """Return whether the hub's bounds are within the gap. Those it has yet to send are NaN."""
        gap = abs(self.hub_inner_bound - self.hub_outer_bound)
        allowed = self._cylinder_search.setting.gap * abs(self.hub_inner_bound)
        return math.isfinite(gap) and gap <= allowed

    def _report_incumbent(self, incumbent: Incumbent) -> None:
        """Put `incumbent` into this rank's models, and send its objective to the hub."""
        self.incumbent = incumbent
        self._cylinder_search.stops_with_hub = True
        indices = self._cylinder_search.setting.local_indices(self.opt)
        for index, model in zip(indices, self.opt.local_scenarios.values(), strict=True):
            _set_values(model._mpisppy_data.nonant_indices.values(), incumbent.x)
            model._mpisppy_data.inner_bound = incumbent.upper[index]
        self.update_if_improving(incumbent.objective)

    def _load_recourse(self, x: Floats) -> None:
        """Put the optimal recourse at `x` into the models, so that mpi-sppy can write it."""
        setting = self._cylinder_search.setting
        recourse_of = SecondStageValues(
            self._cylinder_search.executor,
            x,
            kept={},
            solver=setting.solver,
            solver_options=setting.solver_options,
        )
        for name in self.opt.local_scenario_names:
            values = recourse_of(setting.index_of[name])
            if values is not None:
                _set_values(setting.recourse_variables[name], values)

    # On the first rank

    def _improve(self, search: Search, hub_proposals: Floats | None) -> Incumbent | None:
        """Evaluate the next candidates, run the heuristics, and return any new incumbent."""
        clock = search.pool.clock
        began = clock.now
        candidates = self._next_candidates(search, hub_proposals)
        with suppress(Stopped), clock.observed_by(partial(self._send_incumbent, search)):
            self._evaluate_start(search)
            for candidate in candidates:
                search.evaluate(candidate)
            # The heuristics get half of the time, and all of it while the hub has nothing new.
            seconds = max(clock.now - began, IDLE_SECONDS)
            heuristics_remain = self._run_heuristics(search, seconds)
            if not heuristics_remain and not candidates:
                clock.sleep(IDLE_SECONDS)
        self._send_incumbent(search)
        return self._new_incumbent(search)

    def _evaluate_start(self, search: Search) -> None:
        """Solve the scenarios at the starting decision, whose recourse the heuristics need."""
        if self._start is not None:
            x = self._start.x / search.pool.units.first_stage
            self._start = None
            run_to_end(search.try_decision(x))

    def _send_incumbent(self, search: Search) -> None:
        """Send a better decision to the first rank's search at once, even during long work."""
        value = search.progress.incumbent
        best = search.progress.best
        if best is None or value >= self._value_sent:
            return
        # A running solver may have told the search a value before it has handed in the decision.
        value_of_best = search.objective.value(best.x, best.upper)
        if value_of_best < self._value_sent:
            self._value_sent = value_of_best
            self._cylinder_search.send(Findings(incumbent=Incumbent.of(search)))

    def _next_candidates(self, search: Search, hub_proposals: Floats | None) -> list[Floats]:
        """Return the two candidates from any new proposals, and then one single proposal."""
        pool = search.pool
        candidates: list[Floats] = []
        if hub_proposals is not None:
            proposals = hub_proposals / pool.units.first_stage
            candidates.extend(propose(pool.first_stage, proposals, pool.probabilities))
            rng = np.random.default_rng(self._proposal_update_count)
            distinct_proposals = np.unique(proposals, axis=0)
            self._single_proposals = deque(rng.permutation(distinct_proposals))
            self._proposal_update_count += 1
            self._proposals_for_heuristics = Proposals(proposals, pool.probabilities)
        if self._single_proposals:
            candidates.append(self._single_proposals.popleft())
        return candidates

    def _run_heuristics(self, search: Search, seconds: float) -> bool:
        """Run the heuristics for about `seconds`, and return whether any has yet to end."""
        if self._scheduler is None:
            initialize(search, proves=False)  # Bounds are left to the Lagrangian spoke.
            self._scheduler = Scheduler(search, registry.steps(search))
        if self._proposals_for_heuristics is not None:
            search.cache.proposals = self._proposals_for_heuristics
            self._proposals_for_heuristics = None
        return self._scheduler.run_for(seconds)

    def _new_incumbent(self, search: Search) -> Incumbent | None:
        """Return the search's best decision in the user's terms, unless it has been reported."""
        incumbent = Incumbent.of(search)
        if incumbent is None or self.incumbent is None:
            return incumbent
        return None if incumbent.objective == self.incumbent.objective else incumbent


class AverageXhat(MeanRiskXhat):
    """A second xhat spoke, which evaluates only the hub's average first stage."""

    def _improve(self, search: Search, hub_proposals: Floats | None) -> Incumbent | None:
        """Evaluate the rounded average of any new proposals, and return any new incumbent."""
        pool = search.pool
        if hub_proposals is None:
            pool.clock.sleep(IDLE_SECONDS)
            return None
        average, _ = spread(hub_proposals / pool.units.first_stage, pool.probabilities)
        search.evaluate(average)
        self._send_incumbent(search)
        return self._new_incumbent(search)


def _set_values(variables: Iterable[Any], values: Floats) -> None:
    """Give Pyomo variables these values, even where a solver's tolerance breaks their bounds."""
    for variable, value in zip(variables, values.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
