"""The Lagrangian spoke, which proves bounds on the true mean-risk objective.

In mpi-sppy, a *spoke* runs beside the *hub*, which does progressive hedging. The hub's multipliers
W have an expectation of zero, so the Lagrangian dual function at W is a bound (Gade and others
2016). mpi-sppy's spoke computes that bound for the expected cost. Ours differs in two ways:

- It evaluates the dual function of the mean-risk objective, the one of dual decomposition.
- The hub's multipliers are only trial points of a proximal bundle method, which also takes steps of
  its own. So the bound converges even where the hub's multipliers do not.

Every bound is a sum of bounds that the solver has just proven, at multipliers that have been
projected to sum to zero.
"""

from functools import partial
from typing import Any

import numpy as np
from mpisppy.cylinders.lagrangian_bounder import LagrangianOuterBound

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.methods.dual import ProximalBundle, start_bundle_method
from pyomo_meanrisk.search.search import Search

from .mpi_windows import SpokeWithSerialWindows, making_mpi_progress
from .spoke_search import IDLE_SECONDS, SpokeSearch

#: The bundle method ends at a predicted gain of the search's tolerance divided by this. No
#: branching follows, so the dual is solved well within the gap.
_TOLERANCE_DIVISOR = 10
#: Each time that the hub's multipliers do not raise the bound, this many times more of them are
#: skipped, so that unhelpful ones take ever less of the time.
_BACKOFF_FACTOR = 2


class MeanRiskLagrangian(SpokeWithSerialWindows, LagrangianOuterBound):
    """mpi-sppy's Lagrangian spoke, with a bound on the true mean-risk objective.

    mpi-sppy's main loop calls the public methods. Its versions differ in the arguments that they
    pass, and none of those matters here.
    """

    def main(self, *arguments: Any, **keywords: Any) -> None:
        """Run mpi-sppy's main loop, while answering the hub's reads."""
        with making_mpi_progress(self.fullcomm):
            super().main(*arguments, **keywords)

    def lagrangian_prep(self) -> None:
        """Set the spoke up, before its first bound."""
        self.opt.PH_Prep(attach_prox=False)
        self._spoke_search = SpokeSearch(self)
        self._bundle_method: ProximalBundle | None = None
        self._bundle_method_has_ended = False
        #: How many more of the hub's multipliers to skip before trying them again.
        self._skips_left = 0
        #: How many were to be skipped after the last try.
        self._skips_per_try = 1

    def lagrangian(self, *_arguments: Any, **_keywords: Any) -> float:
        """Work on the bound with the hub's latest multipliers, and return the best bound so far."""
        hub_multipliers = self._spoke_search.gather(self.localWs)
        are_usable = np.isfinite(hub_multipliers).all()
        bound = self._improve_bound(hub_multipliers if are_usable else None)
        self._spoke_search.stops_with_hub = True
        return bound

    def do_while_waiting_for_new_Ws(self, *_arguments: Any, **_keywords: Any) -> None:
        """Take a step of the bundle method, and send the hub the best bound so far."""
        self.send_bound(self._improve_bound(hub_multipliers=None))

    def finalize(self) -> Any:
        """Release the spoke's threads, and return what mpi-sppy's spoke does."""
        self._spoke_search.executor.close()
        return super().finalize()

    def _improve_bound(self, hub_multipliers: Floats | None) -> float:
        """Run one iteration with all ranks, and return the best bound in the user's units."""
        bound = self._spoke_search.lead(partial(self._iterate, hub_multipliers=hub_multipliers))
        return self.BestOuterBound if bound is None else bound

    def _iterate(self, search: Search, hub_multipliers: Floats | None) -> float:
        """Evaluate the dual function at one more point, and return the best bound so far.

        The point has the hub's multipliers if it is their turn, and else the bundle method chooses
        it. This runs on the first rank.
        """
        if self._bundle_method is None:
            box = search.pool.first_stage.box
            self._bundle_method = start_bundle_method(search, search.bound, box)
        elif self._bundle_method_has_ended:
            search.pool.clock.sleep(IDLE_SECONDS)
        elif hub_multipliers is not None and self._skips_left == 0:
            self._try_hub_multipliers(search, self._bundle_method, hub_multipliers)
        else:
            if hub_multipliers is not None:
                self._skips_left -= 1
            has_stepped = self._bundle_method.step(search.progress.tolerance / _TOLERANCE_DIVISOR)
            self._bundle_method_has_ended = not has_stepped

        search.progress.update_dual_bound(self._bundle_method.bound, "hedging")
        return search.objective.to_user(search.progress.bound)

    def _try_hub_multipliers(
        self, search: Search, bundle_method: ProximalBundle, hub_multipliers: Floats
    ) -> None:
        """Evaluate the hub's multipliers, and decide how many of its next ones to skip."""
        # The hub has a row W_j for each of the user's scenarios, in the user's units. The dual
        # function has one row for each group of scenarios: the sum of p_j W_j, in scaled units.
        pool = search.pool
        scaled = hub_multipliers * pool.units.first_stage / abs(search.objective.unit)
        group_of_scenario = pool.group[pool.merged]
        multipliers = np.zeros_like(bundle_method.center.point.multipliers)
        np.add.at(multipliers, group_of_scenario, pool.probabilities[:, None] * scaled)

        bound_before = bundle_method.bound
        bundle_method.try_point(bundle_method.point_with(multipliers))
        if bundle_method.bound > bound_before:
            self._skips_per_try = 1
        else:
            self._skips_per_try *= _BACKOFF_FACTOR
        self._skips_left = self._skips_per_try
