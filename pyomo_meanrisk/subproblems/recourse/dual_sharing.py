"""Optimality cuts for all scenarios of a family from the dual solution of one.

A *family* is a set of scenarios that differ only in their numbers. If it has fixed recourse, that
is one matrix W and one cost q, then its LPs have the same dual feasible set. By weak duality, every
dual solution then bounds the cost of every scenario. Giving each scenario the best bound among the
stored dual solutions is the argmax procedure of stochastic decomposition (Higle and Sen 1991). We
apply it to a fixed set of scenarios, and also let the variables' ranges and first-stage costs vary.

In this file a *bound* is one on a scenario's cost f_k, and the lower and upper limits of rows and
variables are their *sides*. Let v_k be the vector of the numbers that vary, in scenario k. A dual
solution's bound is

    f_k(x) ≥ constant + slopes·x + Σ_i sensitivity_i · v_ki · m_i(x).

The factor m_i(x) is the variable that number i multiplies, if it is a first-stage cost or an entry
of the technology matrix T. It is 1 for all others. At a fixed x, the bounds of all scenarios from
all dual solutions are thus one matrix product.
"""

from typing import NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, Integers
from pyomo_meanrisk.problem.numerics.huge_bounds import HUGE

from .lp_results import OptimalityCuts
from .second_stage import DUAL_TOLERANCE, SecondStage, scatter_add

#: Two bounds count as equal within this relative difference, which rounding alone can cause.
BOUND_TOLERANCE = 1e-9
#: The most bounds that are computed at a time, so that they stay in the processor's cache.
_BOUNDS_PER_CHUNK = 2**18
#: The rounding error of a reduced cost, relative to the terms that it sums.
_REDUCED_COST_ERROR = 1e-13
#: An estimate of the seconds that one bound takes in the argmax. With the next constant, it lets
#: `DualPool` plan how many dual solutions it can afford.
_SECONDS_PER_BOUND = 3e-9
#: An estimate of the seconds that each varying number adds to that, in the matrix product.
_SECONDS_PER_TERM = 1e-10


class DualSolutions(NamedTuple):
    """Dual solutions, each stored as the bound that it gives. There is one row per solution."""

    constants: Floats
    #: The part of the slope in x that is the same in all scenarios.
    slopes: Floats
    #: What one unit of each varying number adds to the bound. For a number that multiplies a
    #: first-stage variable, this is per unit of that variable too.
    sensitivities: Floats

    @property
    def size(self) -> int:
        """The number of dual solutions."""
        return len(self.constants)

    def select(self, which: Integers) -> "DualSolutions":
        """Return the dual solutions at the positions `which`, in that order."""
        return DualSolutions(self.constants[which], self.slopes[which], self.sensitivities[which])

    @classmethod
    def join(cls, parts: list["DualSolutions"]) -> "DualSolutions":
        """Return the dual solutions of all `parts` in one object."""
        return cls(
            constants=np.concatenate([part.constants for part in parts]),
            slopes=np.concatenate([part.slopes for part in parts]),
            sensitivities=np.concatenate([part.sensitivities for part in parts]),
        )


class DualSharing:
    """Computes the bounds that dual solutions give the scenarios of a fixed-recourse family."""

    def __init__(self, stage: SecondStage) -> None:
        self._stage = stage
        parts = stage.family.parts
        x_count = stage.x_count

        # The LP's rows and columns whose sides vary. Each of the family's `parts` has the positions
        # that vary in `at`, and the scenarios' numbers there in `values`.
        self._rows_with_lower = np.searchsorted(stage.rows, parts["row_lower"].at)
        self._rows_with_upper = np.searchsorted(stage.rows, parts["row_upper"].at)
        lower_is_on_y = parts["lower"].at >= x_count
        upper_is_on_y = parts["upper"].at >= x_count
        self._columns_with_lower = parts["lower"].at[lower_is_on_y] - x_count
        self._columns_with_upper = parts["upper"].at[upper_is_on_y] - x_count

        varying_numbers = [
            parts["row_lower"].values,
            parts["row_upper"].values,
            parts["lower"].values[:, lower_is_on_y],
            parts["upper"].values[:, upper_is_on_y],
            parts["offset"].values,
            parts["cost"].values,  # Under fixed recourse, only first-stage costs vary.
            stage.t_values,
        ]
        #: The vectors v_k, with one row per scenario. Sensitivities have the same columns.
        self._numbers = np.ascontiguousarray(np.hstack(varying_numbers))
        scenario_count, number_count = self._numbers.shape
        #: The first-stage variable that each of the trailing numbers multiplies.
        self._x_columns = np.concatenate([parts["cost"].at, stage.t_columns])
        #: How many leading numbers multiply no variable: the sides and the objective's offset.
        self._constant_count = number_count - len(self._x_columns)
        #: How many leading numbers are sides of rows or variables.
        self._side_count = self._constant_count - parts["offset"].at.size
        #: How many numbers are in the objective: the offset and the costs.
        self._objective_count = parts["offset"].at.size + parts["cost"].at.size

        #: By scenario, 1 for each side that is infinite or huge; None if there is no such side. An
        #: absent side is stored as 0, so that it never enters a product. A dual solution that is
        #: sensitive to it says nothing about that scenario.
        self._absent_indicators: Floats | None = None
        sides = self._numbers[:, : self._side_count]
        is_absent = (sides >= HUGE) | (sides <= -HUGE)
        if is_absent.any():
            sides[is_absent] = 0
            self._absent_indicators = is_absent.astype(float)

        #: About how long it takes to bound all scenarios by one dual solution.
        self.seconds_per_dual = scenario_count * (
            _SECONDS_PER_BOUND + _SECONDS_PER_TERM * number_count
        )

    def dual_solutions(self, x: Floats, duals: Floats, cuts: OptimalityCuts) -> DualSolutions:
        """Return the row `duals` of some solved scenarios in the form that bounds all scenarios.

        `cuts` are the optimality cuts that those scenarios got at `x`, each with its own row of
        slopes. Taking a scenario's own numbers out of its cut leaves what all scenarios share.
        """
        numbers = self._numbers[cuts.scenarios]
        sensitivities = self._sensitivities(duals)
        constant_terms = (sensitivities * numbers)[:, : self._constant_count]
        constants = cuts.values - cuts.slopes @ x - constant_terms.sum(axis=1)
        if self._absent_indicators is not None:
            on_sides = sensitivities[:, : self._side_count]
            on_absent = on_sides * self._absent_indicators[cuts.scenarios]
            constants[on_absent.any(axis=1)] = -np.inf
        common_slopes = cuts.slopes - self._varying_slopes(sensitivities, numbers)
        return DualSolutions(constants, common_slopes, sensitivities)

    def at(self, duals: DualSolutions, scenarios: Integers | slice, x: Floats) -> Floats:
        """Return the bounds at `x`, with one row per scenario and one column per dual solution."""
        factors = np.append(np.ones(self._constant_count), x[self._x_columns])
        weights = duals.sensitivities * factors
        bounds = self._numbers[scenarios] @ weights.T + (duals.constants + duals.slopes @ x)
        if self._absent_indicators is not None:
            weights_on_sides = np.abs(weights[:, : self._side_count])
            needs_absent_side = self._absent_indicators[scenarios] @ weights_on_sides.T > 0
            bounds[needs_absent_side] = -np.inf
        return bounds

    def best_cuts(
        self, duals: DualSolutions, x: Floats, known_bounds: Floats, span: range
    ) -> tuple[OptimalityCuts, Integers]:
        """Return the best cut at `x` for each scenario in `span`, and the dual solutions used.

        `known_bounds` has a lower bound for every scenario of the family. Only cuts that improve on
        it are returned.
        """
        chunk_size = max(_BOUNDS_PER_CHUNK // duals.size, 1)
        scenarios = []
        values = []
        best_duals = []
        for start in span[::chunk_size]:
            chunk = slice(start, min(start + chunk_size, span.stop))
            bounds = self.at(duals, chunk, x)
            argmax = bounds.argmax(axis=1)
            maximum = bounds[np.arange(len(bounds)), argmax]
            rounding = BOUND_TOLERANCE * np.abs(maximum)
            improved = np.flatnonzero(maximum - rounding > known_bounds[chunk])
            scenarios.append(start + improved)
            values.append(maximum[improved])
            best_duals.append(argmax[improved])

        dual_indices = np.concatenate(best_duals)
        cuts = self.cuts(duals, np.concatenate(scenarios), np.concatenate(values), dual_indices)
        used = np.flatnonzero(np.bincount(dual_indices))
        return cuts, used

    def cuts(
        self, duals: DualSolutions, scenarios: Integers, values: Floats, dual_indices: Integers
    ) -> OptimalityCuts:
        """Return the cut that ``scenarios[i]`` gets from the dual solution ``dual_indices[i]``.

        `values` are the bounds that `at` has computed for those pairs.
        """
        if len(self._x_columns) == 0:
            # A dual solution has the same slopes in all scenarios, so they are stored once.
            return OptimalityCuts(scenarios, values, dual_indices, duals.slopes)
        varying = self._varying_slopes(duals.sensitivities[dual_indices], self._numbers[scenarios])
        slopes = duals.slopes[dual_indices] + varying
        return OptimalityCuts(scenarios, values, np.arange(len(scenarios)), slopes)

    def _sensitivities(self, duals: Floats) -> Floats:
        """Return the dual objective's derivative in each varying number, for each row of `duals`.

        For the row duals π and the reduced costs  r = q − Wᵀπ,  the derivatives are::

            lower and upper side of row i        max(π_i, 0)  and  min(π_i, 0)
            lower and upper side of variable n   max(r_n, 0)  and  min(r_n, 0)
            offset or first-stage cost           1
            entry of T in row i                  −π_i
        """
        blocks = [
            np.maximum(duals[:, self._rows_with_lower], 0),
            np.minimum(duals[:, self._rows_with_upper], 0),
        ]
        if self._stage.bounds_vary:
            reduced_costs = self._reduced_costs(duals)
            blocks.append(np.maximum(reduced_costs[:, self._columns_with_lower], 0))
            blocks.append(np.minimum(reduced_costs[:, self._columns_with_upper], 0))
        blocks.append(np.ones((len(duals), self._objective_count)))
        blocks.append(-duals[:, self._stage.t_rows])
        return np.hstack(blocks)

    def _reduced_costs(self, duals: Floats) -> Floats:
        """Return  q − Wᵀπ  for each row π of `duals`, with 0 in place of numerical noise.

        Noise would make the cut depend on a side that its variable is nowhere near.
        """
        stage = self._stage
        recourse_cost = stage.family.template.cost[stage.x_count :]
        reduced_costs = recourse_cost - duals @ stage.matrix
        noise = DUAL_TOLERANCE + _REDUCED_COST_ERROR * (np.abs(duals) @ abs(stage.matrix))
        return np.where(np.abs(reduced_costs) > noise, reduced_costs, 0)

    def _varying_slopes(self, sensitivities: Floats, numbers: Floats) -> Floats:
        """Return the part of the slopes in x that comes from scenarios' own costs and T entries."""
        terms = sensitivities[:, self._constant_count :] * numbers[:, self._constant_count :]
        return scatter_add(terms, self._x_columns, self._stage.x_count)
