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

import math
from functools import partial
from typing import Any

import numpy as np
from mpisppy.cylinders.lagrangian_bounder import LagrangianOuterBound

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.methods.dual import ProximalBundle
from pyomo_meanrisk.methods.dual.saving import saved_form, warm_start_from
from pyomo_meanrisk.search.search import Search

from .cylinder_search import IDLE_SECONDS, CylinderSearch, multipliers_by_group
from .dual_ascent import DualAscent
from .messages import Findings
from .mpi_windows import SpokeWithSerialWindows, making_mpi_progress

#: Each time that the hub's multipliers do not raise the bound, this many times more of them are
#: skipped, so that unhelpful ones take ever less of the time.
_BACKOFF_FACTOR = 2
#: After a warm start, this many of the hub's multipliers are skipped, since the hub lags behind.
_SKIPS_AFTER_WARM_START = 4


class MeanRiskLagrangian(SpokeWithSerialWindows, LagrangianOuterBound):
    """mpi-sppy's Lagrangian spoke, with a bound on the true mean-risk objective.

    mpi-sppy's main loop calls the public methods. Its versions differ in the arguments that they
    pass, and none of those matters here.
    """

    def main(self, *arguments: Any, **keywords: Any) -> None:
        """Run mpi-sppy's main loop, while answering the hub's reads."""
        with making_mpi_progress(self.fullcomm):
            super().main(*arguments, **keywords)
            self._run_last_pass()

    def lagrangian_prep(self) -> None:
        """Set the spoke up, before its first bound."""
        self.opt.PH_Prep(attach_prox=False)
        self._cylinder_search = CylinderSearch(self)
        self._ascent: DualAscent | None = None
        #: The decision that the wheel starts from, until it has joined the bundle.
        self._start = self._cylinder_search.setting.start.incumbent
        #: The best bound that this spoke has proven, in its search's units.
        self._best_bound = -math.inf
        #: How many more of the hub's multipliers to skip before trying them again.
        self._skips_left = 0
        #: How many were to be skipped after the last try.
        self._skips_per_try = 1

    def lagrangian(self, *_arguments: Any, **_keywords: Any) -> float:
        """Work on the bound with the hub's latest multipliers, and return the best bound so far."""
        hub_multipliers = self._cylinder_search.gather(self.localWs)
        are_usable = np.isfinite(hub_multipliers).all()
        bound = self._improve_bound(hub_multipliers if are_usable else None)
        self._cylinder_search.stops_with_hub = True
        return bound

    def do_while_waiting_for_new_Ws(self, *_arguments: Any, **_keywords: Any) -> None:
        """Take a step of the bundle method, and send the hub the best bound so far."""
        self.send_bound(self._improve_bound(hub_multipliers=None))

    def finalize(self) -> Any:
        """Release the spoke's threads, and return what mpi-sppy's spoke does."""
        self._cylinder_search.executor.close()
        return super().finalize()

    def _run_last_pass(self) -> None:
        """Make one exact pass if the hub has ended before the first."""
        is_relaxed = self._ascent is not None and not self._ascent.is_exact
        if not self.allreduce_or(is_relaxed):
            return

        def make_exact_pass(search: Search) -> float:
            assert self._ascent is not None
            self._ascent.skip_relaxations()
            self._report(search, self._ascent)
            return search.objective.to_user(self._best_bound)

        self._cylinder_search.outlast_hub()
        bound = self._cylinder_search.lead(make_exact_pass)
        if bound is not None:
            self.send_bound(bound)

    def _improve_bound(self, hub_multipliers: Floats | None) -> float:
        """Run one iteration with all ranks, and return the best bound in the user's units."""
        bound = self._cylinder_search.lead(partial(self._iterate, hub_multipliers=hub_multipliers))
        return self.BestOuterBound if bound is None else bound

    def _iterate(self, search: Search, hub_multipliers: Floats | None) -> float:
        """Evaluate the dual function at one more point, and return the best bound so far.

        The point has the hub's multipliers if it is their turn, and else the bundle method chooses
        it. This runs on the first rank.
        """
        ascent = self._ascent
        if ascent is None:
            ascent = self._start_ascent(search)
        elif ascent.has_ended:
            search.pool.clock.sleep(IDLE_SECONDS)
            return search.objective.to_user(self._best_bound)
        elif hub_multipliers is None or not ascent.is_exact:
            ascent.step()
        elif self._skips_left > 0:
            self._skips_left -= 1
            ascent.step()
        else:
            self._try_hub_multipliers(search, ascent.method, hub_multipliers)

        if ascent.is_exact and self._start is not None:
            ascent.method.add_cuts_from(self._start.evaluation_in(search))
            self._start = None
        self._report(search, ascent)
        return search.objective.to_user(self._best_bound)

    def _start_ascent(self, search: Search) -> DualAscent:
        """Make the first pass, at the multipliers of a checkpoint if there are any."""
        saved = self._cylinder_search.setting.start.bundle
        warm_start = None if saved is None else warm_start_from(search, saved)
        self._ascent = DualAscent(search, warm_start)
        if warm_start is not None or not self._ascent.is_exact:
            self._skips_left = _SKIPS_AFTER_WARM_START
        return self._ascent

    def _report(self, search: Search, ascent: DualAscent) -> None:
        """Note the bound, and send it on with the state that a checkpoint needs."""
        self._best_bound = max(self._best_bound, ascent.method.bound)
        search.progress.update_dual_bound(self._best_bound, "hedging")
        bundle = None
        if self._cylinder_search.setting.sends_bundle:
            bundle = saved_form(search, ascent.state())
        bound = search.objective.to_user(self._best_bound)
        self._cylinder_search.send(Findings(bound=bound, bundle=bundle))

    def _try_hub_multipliers(
        self, search: Search, bundle_method: ProximalBundle, hub_multipliers: Floats
    ) -> None:
        """Evaluate the hub's multipliers, and decide how many of its next ones to skip."""
        unit = abs(search.objective.unit)
        multipliers = multipliers_by_group(search.pool, hub_multipliers, unit)
        bound_before = bundle_method.bound
        bundle_method.try_point(bundle_method.point_with(multipliers))
        if bundle_method.bound > bound_before:
            self._skips_per_try = 1
        else:
            self._skips_per_try *= _BACKOFF_FACTOR
        self._skips_left = self._skips_per_try
