"""Random neighbourhoods of a decision, for large neighbourhood search.

A neighbourhood is a box in which a few first-stage variables are free, and the others are fixed at
the decision's values. The variables with the highest scores are freed.
A score is  doubt · √relatedness · √noise,  with these factors:

- *Doubt*: how far the scenarios' *proposals*, the first stages that each would choose by itself,
  are from the decision in that variable.
- *Relatedness* to one seed variable, which is drawn by its doubt. Variables are related if few rows
  lie between them, like the arcs at one node of a network. Related variables can make up for one
  another, which is why Shaw (1998) frees them together.
- Random noise, so that the same decision gets a new neighbourhood every time.

The number of free variables grows while solves end early, and shrinks while they time out.
"""

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats
from pyomo_meanrisk.problem.matrix.first_stage import Box
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.search import Search

#: The first neighbourhood frees this share of the candidates, so that its solve is likely to end.
_FIRST_SHARE = 0.1
#: The first neighbourhood frees at least this many, since a swap takes two variables.
_LEAST_FIRST_SIZE = 2.0
#: The neighbourhoods are exhausted at this many times the number of candidates. The size gets there
#: only after repeated easy solves with all of them free.
_EXHAUSTED_MULTIPLE = 2

#: A solve that has used less than this share of its limit was easy, and leaves room for more.
_EASY_EFFORT = 0.5
#: A solve that has used more than this share has timed out. A solver may stop a little early.
TIMED_OUT_EFFORT = 0.95
#: The size grows by this factor after an easy solve that has found nothing.
_GROWTH = 1.4
#: The size grows less after a solve that has improved the incumbent, since that size is working.
_GROWTH_IF_IMPROVED = 1.1
#: The size is divided by this after a time-out that has found nothing.
_SHRINKAGE = 1.6
#: The size shrinks less after a time-out that has improved the incumbent, for the same reason.
_SHRINKAGE_IF_IMPROVED = 1.15

#: The doubt of a variable on which all proposals agree with the decision, so that it has a chance.
_LEAST_DOUBT = 0.01
#: Where most variables are at their lower bounds, a better decision has to trade the others. So
#: those get up to this much more doubt.
_DOUBT_IF_IN_USE = 0.3
#: Stands in for the range of a fixed variable, so that one can divide by it.
_LEAST_WIDTH = 1e-9

#: Relatedness reaches over this many rows. It takes several, since two first-stage variables are
#: mostly linked through second-stage variables.
_RELATEDNESS_STEPS = 6
#: This much relatedness is spread over all variables, so that unrelated ones have a chance.
_BACKGROUND_RELATEDNESS = 1e-3
#: Stands in for a sum of zero, so that one can divide by it.
_TINY = 1e-300


class Neighbourhoods:
    """Draws neighbourhoods of decisions, and adapts their size to how hard they are to solve."""

    def __init__(self, search: Search, seed: int) -> None:
        self._search = search
        self._rng = np.random.default_rng(seed)

        first_stage = search.pool.first_stage
        is_candidate = first_stage.box.lower < first_stage.box.upper
        # Supplementary variables, those of mpi-sppy's `nonant_ef_suppl_list`, come last. They
        # mostly follow from the others.
        first_supplementary = len(is_candidate) - len(first_stage.supplementary)
        is_candidate[first_supplementary:] = False
        # Continuous variables are cheap to leave free, unless the recourse is integer.
        if not search.pool.integer_recourse:
            is_candidate &= first_stage.integer
        #: Whether a neighbourhood may fix each variable. The others keep their own bounds.
        self._is_candidate = is_candidate
        #: The number of candidates to free, before rounding down.
        self._size = max(_FIRST_SHARE * is_candidate.sum(), _LEAST_FIRST_SIZE)

        assert search.cache.expected_value_problem is not None
        self._incidence = _weighted_incidence(search.cache.expected_value_problem)

    @property
    def exhausted(self) -> bool:
        """Whether neighbourhoods that free the entire first stage have been solved with ease."""
        return bool(self._size >= _EXHAUSTED_MULTIPLE * self._is_candidate.sum())

    def around(self, x: Floats) -> Box:
        """Draw a new neighbourhood of the decision `x`."""
        scores = np.where(self._is_candidate, self._draw_scores(x), 0)
        highest_first = np.argsort(-scores, kind="stable")
        is_free = ~self._is_candidate
        is_free[highest_first[: int(self._size)]] = True
        box = self._search.pool.first_stage.box
        return Box(np.where(is_free, box.lower, x), np.where(is_free, box.upper, x))

    def adapt(self, effort: float, improved: bool) -> None:
        """Resize the neighbourhoods after a solve.

        `effort` is the share of its limit that the solve has used, and `improved` says whether it
        has found a better incumbent.
        """
        if effort < _EASY_EFFORT:
            self._size *= _GROWTH_IF_IMPROVED if improved else _GROWTH
        elif effort > TIMED_OUT_EFFORT:
            shrinkage = _SHRINKAGE_IF_IMPROVED if improved else _SHRINKAGE
            self._size = max(self._size / shrinkage, 1.0)

    def _draw_scores(self, x: Floats) -> Floats:
        """Return random scores that are high for doubtful variables near one doubtful seed."""
        doubt = self._doubt(x)
        seed_variable = self._rng.choice(len(x), p=doubt / doubt.sum())
        relatedness = self._relatedness(seed_variable, x_count=len(x))
        noise = self._rng.exponential(size=len(x))
        # The roots keep either factor from deciding alone.
        return doubt * np.sqrt(relatedness) * np.sqrt(noise)

    def _doubt(self, x: Floats) -> Floats:
        """Return a positive number for each variable that is high if `x` may be wrong in it."""
        proposals = self._search.cache.proposals
        assert proposals is not None
        box = self._search.pool.first_stage.box

        # A distance counts relative to the variable's range, or to its value if that is smaller.
        width = np.clip(box.upper - box.lower, _LEAST_WIDTH, np.maximum(np.abs(x), 1))
        mean_distance = proposals.weights @ np.abs(proposals.x - x)
        disagreement = np.minimum(mean_distance / width, 1)
        doubt = np.sqrt(disagreement) + _LEAST_DOUBT

        share_unused = np.mean(x == box.lower)
        doubt[x > box.lower] += _DOUBT_IF_IN_USE * share_unused
        return doubt

    def _relatedness(self, seed_variable: int, x_count: int) -> Floats:
        """Return how closely the rows tie each first-stage variable to the `seed_variable`.

        A unit of mass starts at the seed, and each step spreads it from the variables over their
        rows to the other variables of those rows. Relatedness is the mass that a variable has had
        in all steps together, where each step is scaled to put one unit on the first stage.
        """
        mass = np.zeros(self._incidence.shape[1])
        mass[seed_variable] = 1
        relatedness = mass[:x_count]
        for _ in range(_RELATEDNESS_STEPS):
            mass = self._incidence.T @ (self._incidence @ mass)
            on_first_stage = mass[:x_count]
            relatedness = relatedness + on_first_stage / max(on_first_stage.sum(), _TINY)
        return relatedness + _BACKGROUND_RELATEDNESS / x_count


def _weighted_incidence(program: Program) -> sparse.csr_array:
    """Return a `program`'s nonzero pattern, weighted so that long rows and columns tie loosely.

    Each entry is  1 / √(nonzeros in its row · nonzeros in its column).
    """
    pattern = sparse.csr_array(program.matrix != 0).astype(float)
    row_weights = np.maximum(pattern.sum(axis=1), 1) ** -0.5
    column_weights = np.maximum(pattern.sum(axis=0), 1) ** -0.5
    return sparse.csr_array(pattern.multiply(row_weights[:, np.newaxis]).multiply(column_weights))
