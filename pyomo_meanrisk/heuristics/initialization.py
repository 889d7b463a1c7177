"""The cheap LPs with which every search begins. They give a first bound and first proposals.

1. The LP relaxation of the *expected-value problem*, the one scenario whose data are the mean of
   all. Its solution is a first guess at x. If the scenarios share their recourse matrix and
   recourse cost, a scenario's LP value is convex in the data that vary. By Jensen's inequality,
   the expected-value problem then bounds the expected cost f from below. For the data ξ::

       min_x f_LP(x, E ξ)  ≤  min_x E f(x, ξ)

2. Each scenario's LP relaxation with a first stage of its own: the wait-and-see LPs. Each one's
   value bounds that scenario's cost at every decision, and since the objective is monotone, these
   values bound the objective. Each one's first stage is a *proposal*, from which the heuristics
   start, and its reduced costs give an optimality cut.

A few dense first-stage columns can make an LP with x free many times dearer than the same LP with x
fixed. With continuous recourse, such a problem gets only a moment for the first LP. If that is too
short, both steps are left out, and the L-shaped method finds its start by cuts.

The results are kept in the search's cache, so that later searches over the same scenarios need not
solve these LPs again.

The *pool* holds the scenarios, with their probabilities ``p``, and solves them.
"""

import math

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.search.search import Search
from pyomo_meanrisk.subproblems.pool import Pool
from pyomo_meanrisk.subproblems.recourse.lp_results import OptimalityCuts
from pyomo_meanrisk.subproblems.solvers.request import Request, Solution
from pyomo_meanrisk.subproblems.tasks.cost_floors import CostFloors
from pyomo_meanrisk.subproblems.tasks.gather import AverageScenario
from pyomo_meanrisk.subproblems.tasks.scenario_lps import SolveScenarioLps

#: The name under which this work and its bounds are booked.
INITIALIZATION = "initialization"

#: A sample gives a better first guess at x than the mean does. Its extensive form has at most this
#: many entries, so that it is still a cheap LP.
_MOST_SAMPLE_NONZEROS = 30_000
#: The sample has at most one in this many scenarios, so that it is far cheaper than the problem.
_SCENARIOS_PER_DRAW = 20
#: A smaller sample than this says too little of the distribution, and is not solved.
_FEWEST_DRAWS = 10

#: The first stage is dense if its columns have this many entries on average, as a capacity has that
#: bounds every hour of a week or more.
_DENSE_COLUMN_ENTRIES = 150
#: The seconds that an LP with such columns gets. One that is quicker holds nothing up.
_DENSE_LP_SECONDS = 0.5

#: The most scenarios that are solved only for their proposals. An LP with x free is dear.
_MOST_PROPOSALS = 64
#: Added to each proposal's weight, so that the weights have a positive sum even if only scenarios
#: of probability zero have a proposal.
_LEAST_WEIGHT = 1e-9


def initialize(search: Search, proves: bool = True) -> None:
    """Solve the expected-value problem and, unless the problem is an LP, the wait-and-see LPs.

    If `proves`, report the bounds that they give to the search.
    """
    cache = search.cache
    with search.progress.timing(INITIALIZATION, search.pool.capacity):
        if cache.expected_value_problem is None:
            _solve_expected_value_problem(search)
        if proves:
            _report_expected_value_bound(search)

        if cache.proposals is None:
            cache.proposals = Proposals.equally_weighted(cache.start[np.newaxis])
            if not search.pool.is_lp and not cache.lacks_start:
                _solve_wait_and_see_lps(search)
        if proves:
            _report_wait_and_see_bound(search)


def proposal_weights(p: Floats) -> Floats:
    """Return a weight for each scenario that is to make a proposal, and zero for the others.

    Few scenarios all keep their probabilities `p`. Of many, a sample is drawn.
    """
    if len(p) <= _MOST_PROPOSALS:
        return p
    return _sample(p, _MOST_PROPOSALS)


def _sample(p: Floats, draw_count: int) -> Floats:
    """Return each scenario's share of `draw_count` random draws, which are the same every time."""
    draws = np.random.default_rng(0).choice(len(p), draw_count, p=p)
    return np.bincount(draws, minlength=len(p)) / draw_count


def _solve_expected_value_problem(search: Search) -> None:
    """Store the expected-value problem in the cache, with its time, its bound and a guess at x."""
    pool = search.pool
    cache = search.cache
    box = pool.first_stage.box
    problem, jensen_applies = pool.run(AverageScenario())
    outside = search.objective.outside_per_expected_cost()

    # With integer recourse, no method can do without solves in which x is free.
    can_do_without = not pool.integer_recourse and is_on("level_method")
    may_give_up = can_do_without and _has_dense_first_stage(problem, len(box.lower))
    seconds = _DENSE_LP_SECONDS if may_give_up else math.inf
    began = pool.clock.now
    solution = _solve_relaxation(pool, problem.within(*box).with_leading_cost(outside), seconds)
    cache.lp_seconds = pool.clock.now - began
    if may_give_up and not solution.complete:
        _do_without_free_lps(search)
        cache.expected_value_problem = problem
        return

    guess = _solve_a_sample(search)
    if guess is None:
        guess = solution.values
    if guess is None:
        guess = np.zeros(len(box.lower))
    cache.start = np.clip(guess[: len(box.lower)], box.lower, box.upper)

    cache.expected_value_problem = problem
    # With an outside cost in it, the LP's value is not one of the scenario costs alone.
    if jensen_applies and math.isfinite(solution.bound) and not outside.any():
        cache.expected_value_bound = solution.bound


def _has_dense_first_stage(problem: Program, x_count: int) -> bool:
    """Return whether the `x_count` leading columns have many entries each, on average."""
    entries = np.count_nonzero(problem.matrix.indices < x_count)
    return bool(x_count > 0 and entries >= _DENSE_COLUMN_ENTRIES * x_count)


def _do_without_free_lps(search: Search) -> None:
    """Start from the point nearest to 0, and with the cuts that take no LP."""
    cache = search.cache
    box = search.pool.first_stage.box
    floors = search.pool.run(CostFloors())
    scenarios = np.flatnonzero(np.isfinite(floors[:, -1]))
    if len(scenarios) > 0:
        slopes = floors[scenarios, :-1]
        constants = floors[scenarios, -1]
        at_origin = np.zeros_like(slopes)
        _add_optimality_cuts(search, scenarios, constants, at_origin, slopes)
    cache.cost_floors = floors
    cache.start = np.clip(0.0, box.lower, box.upper)
    cache.lacks_start = True


def _solve_a_sample(search: Search) -> Floats | None:
    """Return the LP solution of a sample's extensive form, if the scenarios are many and tiny."""
    pool = search.pool
    scenario_count = len(pool.p)
    fitting_draws = _MOST_SAMPLE_NONZEROS * scenario_count // max(pool.nonzeros, 1)
    draw_count = min(fitting_draws, scenario_count // _SCENARIOS_PER_DRAW)
    if draw_count < _FEWEST_DRAWS:
        return None
    form = search.sampled_form(_sample(pool.p, draw_count))
    return _solve_relaxation(pool, form.program).values


def _solve_relaxation(pool: Pool, program: Program, seconds: float = math.inf) -> Solution:
    """Solve the LP relaxation of `program` with HiGHS, whichever solver has the MILPs."""
    request = Request(seconds=seconds)
    return pool.call(lambda: pool.executor.context.highs.attempt(program.relaxed(), request))


def _report_expected_value_bound(search: Search) -> None:
    """Turn the lower bound on the expected cost, if there is one, into a bound on the objective."""
    least_expected_cost = search.cache.expected_value_bound
    if least_expected_cost == -math.inf or search.objective.outside.any():
        return
    minorant = search.objective.formula.expectation_bound()
    bound = minorant.mean * least_expected_cost + minorant.constant
    search.progress.update_dual_bound(bound, INITIALIZATION)


def _solve_wait_and_see_lps(search: Search) -> None:
    """Solve the scenarios' LPs with x free, and store their bounds, cuts and proposals."""
    pool = search.pool
    scenario_count = len(pool.p)
    weights = proposal_weights(pool.p)
    if scenario_count <= _MOST_PROPOSALS:
        chosen = np.ones(scenario_count, dtype=bool)
    else:
        chosen = weights > 0
    scenarios = np.flatnonzero(chosen)
    values, x, reduced_costs = pool.run(SolveScenarioLps(pool.first_stage.box, chosen))

    # A bound on the objective takes every scenario, or else one that is infeasible.
    if chosen.all() or np.isposinf(values).any():
        lower_bounds = np.full(scenario_count, -math.inf)
        lower_bounds[scenarios] = values
        search.cache.cost_lower_bounds = lower_bounds

    solved = np.isfinite(values)
    if not solved.any():
        return
    if is_on("initial_cuts"):
        _add_optimality_cuts(
            search,
            scenarios=scenarios[solved],
            values=values[solved],
            x=x[solved],
            slopes=reduced_costs[solved],
        )
    weights = weights[scenarios[solved]] + _LEAST_WEIGHT
    search.cache.proposals = Proposals(x[solved], weights / weights.sum())


def _add_optimality_cuts(
    search: Search, scenarios: Integers, values: Floats, x: Floats, slopes: Floats
) -> None:
    """Add the cut  f_j(x) ≥ value_j + slopes_j · (x − x_j)  for each of the `scenarios`.

    Each scenario's cut is taken at a point x_j of its own. The store of cuts wants the values of
    all at one point, so they are given at the origin.
    """
    origin = np.zeros(x.shape[1])
    values_at_origin = values - np.einsum("jn,jn->j", slopes, x)
    row_of_slopes = np.arange(len(scenarios))
    cuts = OptimalityCuts(scenarios, values_at_origin, row_of_slopes, slopes)
    search.evaluator.cuts.add(origin, cuts)


def _report_wait_and_see_bound(search: Search) -> None:
    """Turn the lower bounds on the scenario costs, if there are any, into one on the objective."""
    lower_bounds = search.cache.cost_lower_bounds
    if lower_bounds is not None:
        bound = search.objective.least(search.pool.first_stage.box, lower_bounds)
        search.progress.update_dual_bound(bound, INITIALIZATION)
