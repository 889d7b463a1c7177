"""Solve second-stage LPs at a fixed first stage, and turn the solutions into cuts.

This is the subproblem step of the L-shaped method (Van Slyke and Wets 1969), for one *family*:
scenarios whose programs differ only in their numbers. An optimal LP gives an optimality cut, and an
infeasible one a feasibility cut. If an LP's solution is integer feasible, it also bounds the
scenario's cost from above.

There are two ways to solve scenarios. `FamilySolver.solve` gives each of them to the LP solver.
`FamilySolver.bunch` solves a few, and applies their optimal bases to the rest. Both enter their
dual solutions in the *dual pool*, from which they bound other scenarios. All the work at one first
stage is a *pass*.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk._switches import is_on
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.first_stage import FirstStage

from .bunching import MIN_BUNCH_SIZE, Basis
from .dual_pool import DualPool
from .dual_sharing import BOUND_TOLERANCE, DualSharing, DualSolutions
from .feasibility_cuts import feasibility_cut
from .first_stage_rows import first_stage_rows
from .lp_results import FeasibilityCut, FeasibleRecourse, LpResults, OptimalityCuts
from .second_stage import RecourseBounds, SecondStage, is_within
from .singleton_rows import SingletonRows
from .thread_lps import ThreadLps

#: The weight of the latest observation in a moving average, which thus reflects about five.
_LATEST_WEIGHT = 0.2
#: Where the moving average of the bunch sizes starts. It is well above the size at which bunching
#: stops, so that a few poor bases at the start do not end it.
_INITIAL_BUNCH_SIZE = 3.0 * MIN_BUNCH_SIZE
#: How far rounding may part the primal and dual values of one basis, relative to them.
_DUALITY_GAP = 1e-9


class PassState(NamedTuple):
    """The state of a pass over the scenarios at one first stage, as one family sees it."""

    #: The first stage.
    x: Floats
    #: By scenario, the best lower bound on its cost at `x` so far.
    known_bounds: Floats
    #: By scenario, how much its cost matters to the objective; 0 if it is solved already.
    importance: Floats
    #: Whether the caller wants the recourse itself, and not only its cost.
    with_recourse: bool


class Block(NamedTuple):
    """Scenarios that are solved together, as one block-diagonal LP."""

    scenarios: Integers
    #: The key under which the block's basis is kept for later passes; None if it will not recur.
    key: int | None = None


class FamilySolver:
    """Solves the second-stage LPs of one family. Several threads may call it at once.

    Scenarios have their numbers in the family, in the arguments and in the `LpResults`.
    """

    def __init__(
        self, family: Family, first_stage: FirstStage, lps: ThreadLps, takes_shortcuts: bool
    ) -> None:
        """Set up the solver. Unless it `takes_shortcuts`, each scenario gets its own, whole LP."""
        self._family = family
        self._first_stage = first_stage
        self._lps = lps
        self._clock = lps.highs.clock
        self.stage = SecondStage(family, len(first_stage.integer))
        self._first_stage_rows = first_stage_rows(family, self.stage.x_count)
        #: The rows that become bounds, if any do. Each scenario must then be a block by itself.
        self.singletons: SingletonRows | None = None
        if takes_shortcuts and is_on("singleton_rows"):
            self.singletons = SingletonRows.if_worthwhile(self.stage)
        #: The last optimal basis of each block, by the block's key.
        self._bases: dict[int | None, Any] = {}
        #: A moving average of the seconds per LP that went into LPs without a solution.
        self._wasted_seconds = 0.0
        #: The seconds that the last search for a feasibility cut took.
        self._feasibility_test_seconds = 0.0

        #: The family's stored dual solutions; None if its scenarios do not share them.
        self.dual_pool: DualPool | None = None
        is_empty_lp = 0 in self.stage.shape
        can_share = self.stage.has_fixed_recourse and len(family) > 1 and not is_empty_lp
        if takes_shortcuts and can_share and is_on("dual_sharing"):
            self.dual_pool = DualPool(DualSharing(self.stage))

    def check_first_stage_rows(self, x: Floats) -> LpResults | None:
        """Return a first-stage row that `x` violates as a feasibility cut; None if there is none.

        Such a row makes every scenario of the family infeasible.
        """
        rows = self._first_stage_rows
        violated = rows.violated_rows(x)
        if len(violated) == 0:
            return None
        row = violated[0]
        slopes = rows.matrix[[row]].toarray()[0]
        if slopes @ x > rows.row_upper[row]:
            cut = np.append(slopes, -rows.row_upper[row])
        else:
            cut = np.append(-slopes, rows.row_lower[row])
        scenarios = np.arange(len(self._family))
        return LpResults(
            solved=[scenarios], feasibility_cuts=[FeasibilityCut(scenarios, cut, nearest=None)]
        )

    def solve(self, state: PassState, blocks: list[Block]) -> LpResults:
        """Solve one block after another, and stop at the first feasibility cut.

        Python runs on one thread at a time, so the loop does little but call the solver. Bounds are
        computed before it, and cuts after it, for all blocks at once.
        """
        began = self._clock.now
        scenarios = np.concatenate([block.scenarios for block in blocks])
        bounds = self.stage.bounds(scenarios, state.x)
        height, width = self.stage.shape

        results = []
        is_optimal = np.zeros(len(scenarios), dtype=bool)
        primal_values = []
        dual_values = []
        end = 0
        for block in blocks:
            size = len(block.scenarios)
            span = slice(end, end + size)
            end += size

            # While infeasible LPs cost more time than a test for feasibility, the test comes first.
            if size == 1 and self._wasted_seconds > self._feasibility_test_seconds:
                results.append(self._find_feasibility_cut(state, block.scenarios))
                if results[-1].feasibility_cuts:
                    break

            lp_began = self._clock.now
            basis = self._bases.get(block.key)
            solution = self._lps.solve(
                self.stage, block.scenarios, bounds.select(span), basis, self.singletons
            )
            if solution.values is None:
                wasted = self._clock.now - lp_began
                self._wasted_seconds = _moving_average(self._wasted_seconds, wasted)
                if self._clock.stopped:
                    break
                results.append(self._diagnose(state, block.scenarios, solution.unbounded))
                if results[-1].feasibility_cuts:
                    break
                continue

            self._wasted_seconds = _moving_average(self._wasted_seconds, 0.0)
            is_optimal[span] = True
            primal_values.append(solution.values)
            # An LP without variables never reaches the solver, and its duals are 0.
            if width > 0:
                dual_values.append(self._lps.duals())
            else:
                dual_values.append(np.zeros(size * height))
            if block.key is not None:
                self._bases[block.key] = self._lps.basis

        if primal_values:
            solved = scenarios[is_optimal]
            y = np.concatenate(primal_values).reshape(len(solved), width)
            duals = np.concatenate(dual_values).reshape(len(solved), height)
            optima = self._results_of_optima(state, solved, bounds.select(is_optimal), y, duals)
            results.append(optima)
            if self.dual_pool is not None:
                cuts = optima.optimality_cuts[0]
                shared = self.dual_pool.sharing.dual_solutions(state.x, duals, cuts)
                self.dual_pool.add(shared, self._clock.now - began)
        return LpResults.join(results)

    def bunch(self, state: PassState, scenarios: Integers) -> LpResults:
        """Solve one scenario after another, and apply each optimal basis to those that are left.

        The loop ends when the bases solve too few, so some `scenarios` may remain unsolved.
        """
        assert self.dual_pool is not None
        sharing = self.dual_pool.sharing
        x = state.x
        results = []
        known_bounds = state.known_bounds[scenarios]
        mean_bunch_size = _INITIAL_BUNCH_SIZE
        while len(scenarios) > 0 and mean_bunch_size >= MIN_BUNCH_SIZE and not self._clock.stopped:
            # Solve the LP of one scenario.
            began = self._clock.now
            middle = len(scenarios) // 2
            chosen = scenarios[[middle]]
            bounds = self.stage.bounds(chosen, x)
            solution = self._lps.solve(self.stage, chosen, bounds)
            y = solution.values
            if y is None:
                results.append(self._diagnose(state, chosen, solution.unbounded))
                break
            duals = self._lps.lp.duals()
            optimum = self._results_of_optima(state, chosen, bounds, y[None], duals[None])
            results.append(optimum)

            # Its basis can be optimal only where its dual solution gives the best bound so far.
            shared = sharing.dual_solutions(x, duals[None], optimum.optimality_cuts[0])
            dual_bounds = sharing.at(shared, scenarios, x)[:, 0]
            is_best = dual_bounds >= known_bounds - BOUND_TOLERANCE * (1 + np.abs(dual_bounds))
            candidates = np.flatnonzero(is_best & np.isfinite(dual_bounds))

            # The candidates in which the basis is optimal are its bunch.
            basic_variables = self._lps.lp.basic_variables()
            cost = self.stage.family.template.cost[self.stage.x_count :]
            basis = Basis(cost, self._dense_matrix, basic_variables, bounds, y, duals)
            bunch, bunch_results = self._apply_basis(
                state,
                basis=basis,
                dual_solution=shared,
                scenarios=scenarios,
                dual_bounds=dual_bounds,
                candidates=candidates,
            )
            results.append(bunch_results)

            is_left = np.ones(len(scenarios), dtype=bool)
            is_left[bunch] = False
            is_left[middle] = False
            scenarios = scenarios[is_left]
            known_bounds = np.maximum(known_bounds, dual_bounds)[is_left]
            mean_bunch_size = _moving_average(mean_bunch_size, len(bunch))
            self.dual_pool.add(shared, self._clock.now - began)
        return LpResults.join(results)

    def _apply_basis(
        self,
        state: PassState,
        *,
        basis: Basis,
        dual_solution: DualSolutions,
        scenarios: Integers,
        dual_bounds: Floats,
        candidates: Integers,
    ) -> tuple[Integers, LpResults]:
        """Return those of the `candidates` in which `basis` is optimal, and their results.

        Candidates are positions in `scenarios` and in `dual_bounds`, which holds the bounds that
        the basis's `dual_solution` gives.
        """
        assert self.dual_pool is not None
        stage = self.stage
        is_feasible, y = basis.solve(stage.bounds(scenarios[candidates], state.x), len(candidates))
        feasible = candidates[is_feasible]
        y = y[is_feasible]

        # In exact arithmetic a feasible basis is optimal. We also require that the cost of its
        # recourse meets its dual bound.
        costs = stage.costs(scenarios[feasible], state.x, y)
        is_optimal = np.abs(costs - dual_bounds[feasible]) <= _DUALITY_GAP * (1 + np.abs(costs))
        bunch = feasible[is_optimal]

        has_feasible_recourse = is_optimal & stage.is_integer(y)
        feasible_recourse = FeasibleRecourse.of(
            scenarios[feasible[has_feasible_recourse]],
            costs[has_feasible_recourse],
            stage.rounded(y[has_feasible_recourse]),
            keep_recourse=state.with_recourse,
        )
        solved = scenarios[bunch]
        cuts = self.dual_pool.sharing.cuts(
            dual_solution, solved, dual_bounds[bunch], dual_indices=np.zeros_like(bunch)
        )
        return bunch, LpResults(
            solved=[solved], optimality_cuts=[cuts], feasible_recourse=[feasible_recourse]
        )

    def _results_of_optima(
        self,
        state: PassState,
        scenarios: Integers,
        bounds: RecourseBounds,
        y: Floats,
        duals: Floats,
    ) -> LpResults:
        """Return the cuts and the feasible recourse that optimal LP solutions give.

        `bounds`, the solutions `y` and the row `duals` have one row for each of the `scenarios`.
        """
        stage = self.stage
        costs = stage.costs(scenarios, state.x, y)
        slopes = stage.cut_slopes(scenarios, duals)
        cuts = OptimalityCuts(scenarios, costs, np.arange(len(scenarios)), slopes)

        # A solution is feasible recourse if it is integer, and meets the rows once it is rounded.
        rounded = np.clip(stage.rounded(y), bounds.lower, bounds.upper)
        activities = stage.activities(scenarios, rounded)
        meets_rows = is_within(activities, bounds.row_lower, bounds.row_upper)
        is_feasible = stage.is_integer(y) & meets_rows
        # The rounded values get their own cost, since a penalty magnifies even a tiny change.
        rounded_costs = stage.costs(scenarios, state.x, rounded)
        feasible_recourse = FeasibleRecourse.of(
            scenarios[is_feasible],
            rounded_costs[is_feasible],
            rounded[is_feasible],
            keep_recourse=state.with_recourse,
        )
        return LpResults(
            solved=[scenarios],
            optimality_cuts=[cuts],
            feasible_recourse=[feasible_recourse],
            lps=len(scenarios),
        )

    def _diagnose(self, state: PassState, scenarios: Integers, unbounded: bool) -> LpResults:
        """Return the results for a block whose LP had no optimal solution.

        The block is bisected down to the scenarios at fault. An infeasible one gives a feasibility
        cut. One that is `unbounded`, or on which the solver failed, gets no bound.
        """
        if len(scenarios) > 1:
            halves = [Block(half) for half in np.array_split(scenarios, 2)]
            return self.solve(state, halves)
        results = self._find_feasibility_cut(state, scenarios)
        results.lps += 1  # The LP that had no solution.
        if not results.feasibility_cuts:
            results.solved.append(scenarios)
            results.failed.append(scenarios)
            if unbounded:
                results.unbounded.append(scenarios)
        return results

    def _find_feasibility_cut(self, state: PassState, scenario: Integers) -> LpResults:
        """Test one scenario, given in an array, and return its feasibility cut if it has one."""
        began = self._clock.now
        program = self._first_stage.impose(self._family.program(scenario[0]))
        found = feasibility_cut(self._lps.highs, program, state.x)
        self._feasibility_test_seconds = self._clock.now - began
        if found is None:
            return LpResults(lps=1)
        cut, nearest = found
        return LpResults(
            solved=[scenario], feasibility_cuts=[FeasibilityCut(scenario, cut, nearest)], lps=1
        )

    @cached_property
    def _dense_matrix(self) -> Floats:
        """The recourse matrix W as a dense array, which only bunching needs."""
        return self.stage.matrix.toarray()


def _moving_average(average: float, latest: float) -> float:
    """Return an exponential moving `average`, updated with the `latest` observation."""
    return (1 - _LATEST_WEIGHT) * average + _LATEST_WEIGHT * latest
