"""Minimize the LP relaxation of the whole problem, within a trust region."""

import math
import time
from collections.abc import Iterator

import numpy as np

from ..._common import Floats
from ...problem import Box
from ..passes import Pass
from ..search import Search
from .master import Master, Undecided
from .separator import Separator
import os
E=os.environ.get

#: A trial point has to gain this share of what the cuts promise, or its pass stops.
_DEMAND = float(E("DEM",0.2))
#: An optimum further out than this is taken as a sign that there is none.
FAR = 1e9


class Descent:
    """Cutting planes alone jump from corner to corner, and each jump costs a pass."""

    def __init__(self, search: Search, master: Master, separator: Separator, center: Pass) -> None:
        self._search, self._master, self._separator = search, master, separator
        self._box, self.center = search.pool.outline.box, center
        lower, upper = self._box
        size = np.abs(center.x)
        usual = float(size[size > 0].mean()) if size.any() else 1.0
        self._widths = np.minimum(np.maximum(size, usual) if E("WID","1")=="1" else usual+0*size, upper - lower)
        self._radius, self._misses = float(E("R0",0.1)), 0
        #: Seconds in the last passes, in all steps, and in solves over the whole box.
        self._pass_seconds, self._stepping, self._bounding = center.seconds, center.seconds, 0.0

    def bounds(self, gap: float) -> Iterator[float]:
        """Proven bounds, a step at a time, until the relaxation is solved to this relative `gap`."""
        bound, progress = -math.inf, self._search.progress
        self._master.learn(self.center.x)
        while True:
            tolerance = max(gap * abs(self.center.value), progress.tolerance if progress.best else 0, 1e-6)
            began = time.perf_counter()
            moved = self._step(tolerance)
            self._stepping += time.perf_counter() - began
            if moved is None:
                return
            if not moved or self._bounding < 0.05 * self._stepping:
                began = time.perf_counter()
                whole = self._master.solve(self._box, self.center.value - (0 if moved else tolerance), self._pass_seconds if moved else math.inf)
                self._bounding += time.perf_counter() - began
                bound = max(bound, whole.bound)
                if E("V"): print('   global', bound, time.perf_counter() - began)
            yield bound
            if self.center.value - bound <= tolerance:
                return
            if not moved and not self._widen():
                return

    def _step(self, tolerance: float) -> bool | None:
        """Try the cuts' best point in the region, unless it promises too little; say which."""
        center, reach = self.center, self._radius * self._widths
        region = Box(*(np.clip(center.x + side * reach, *self._box) for side in (-1, 1)))
        t=time.perf_counter()
        bound, x, value, _ = self._master.solve(region, center.value, float(E("MT",1))*self._pass_seconds)
        t=time.perf_counter()-t
        if x is None:
            return None
        if center.value - bound <= tolerance * float(E("LT",0.5)):
            return False
        promise = center.value - value
        if promise <= 0:
            self._pass_seconds *= 1.5
            return True
        if self._separator.has_cut_at(x):
            return None
        n=self._search.evaluator.passes.lps
        trial = self._separator.cut(x, center.value - _DEMAND * promise)
        self._pass_seconds = 0.7 * self._pass_seconds + 0.3 * trial.seconds
        self._master.learn(trial.x)
        ratio = (center.value - trial.value) / promise
        if E("V"): print(f"{self._search.pool.clock.elapsed:.2f} c {center.value:.6f} lb {center.value-bound:.4g} prom {promise:.4g} ratio {ratio:.2f} r {self._radius:.3g} lps {self._search.evaluator.passes.lps-n} t {trial.seconds:.3f} master {t:.3f} rows {len(self._master._rows._lower)}")
        if trial.exact and ratio > 0:
            self.center, self._misses = trial, 0
            if ratio > 0.5 and np.any((np.abs(x - center.x) > 0.99 * reach) & (reach > 0)):
                self._widen(2)
        else:
            self._misses += 1
            if self._misses >= int(E("MISS",3)):
                self._radius, self._misses = self._radius * float(E("SHR",0.7)), 0
        return True

    def _widen(self, factor: float = 2) -> bool:
        reach = self._radius * self._widths
        if reach.max(initial=0) > FAR:
            raise Undecided
        self._radius *= factor
        return bool(np.any(reach < np.subtract(*self._box[::-1])))
