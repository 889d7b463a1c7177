"""The proximal master problem: the step that the bundle suggests."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._common import Floats, Integers
from ...measures import AboveMean
from ..heuristics import Scales
from .bundle import Bundle, by_group
from .function import DualFunction, Prices
from .quadratic import QuadraticProgram, minimize


class Step(NamedTuple):
    """The maximizer of the model, less a penalty for the distance from the center."""

    prices: Prices
    #: The model's gain over its value at the center.
    gain: float
    #: Each cut's part in the convex combination that solves the primal, times its group's share.
    usage: Floats


def propose_step(
    bundle: Bundle, dual: DualFunction, center: Prices, scales: Scales, length: float
) -> Step:
    """Solve the proximal master problem. A greater `length`, in units of cost, goes further."""
    master = _Master(bundle, dual, center, scales, length)
    pool = dual.search.pool
    z, duals = pool.call(lambda: minimize(master.program(), lambda: pool.clock.stopped))
    prices = dual.admissible(master.prices(z))
    known = np.isfinite(master.lowest)
    gain = float((bundle.model(dual, prices)[known] - master.lowest[known]).sum())
    return Step(prices, gain if np.isfinite(gain) else 0.0, duals[: len(bundle)] / len(known))


class _Master:
    """The master problem in scaled steps from the center.

    Its variables: a step u for each multiplier, a gain τ for each group, and for each coupled
    hinge a step w for each weight and their mean m. Each cut is a row  τ ≤ slack + u·x + (w − m)·f.
    """

    def __init__(
        self, bundle: Bundle, dual: DualFunction, center: Prices, scales: Scales, length: float
    ) -> None:
        self.bundle, self.dual, self.center = bundle, dual, center
        self.scales, self.length = scales, length
        self.shares, self.p = dual.shares, dual.search.pool.p
        self.free = np.flatnonzero(dual.box.lower < dual.box.upper)
        self.live = np.flatnonzero(self.p > 0)
        self.lowest = bundle.model(dual, center)

    def program(self) -> QuadraticProgram:
        bundle, shares, p = self.bundle, self.shares, self.p[self.live]
        groups, width = len(shares), len(self.free)
        on_multipliers, on_costs = self._cut_coefficients()
        # A group with no point yet can promise no gain.
        unknown = np.flatnonzero(np.isinf(self.lowest))
        on_gains = sparse.eye_array(groups, format="csr")[bundle.group].multiply(
            ~bundle.ray[:, None]
        )
        blocks = [-on_multipliers, on_gains]
        links = [sparse.kron(shares[None], sparse.eye_array(width)), sparse.csr_array((0, groups))]
        curvature, cost = (
            [np.repeat(shares, width), np.zeros(groups)],
            [np.zeros(groups * width), -shares],
        )
        lower, upper = (
            [np.full(groups * (width + 1), -np.inf)],
            [np.full(groups * (width + 1), np.inf)],
        )
        per_weight = self.scales.cost / self.length / p
        for hinge, h in zip(self.dual.formula.coupled, self.center.weights, strict=True):
            # Weights above the mean count against all scenarios. A tail's keep their sum.
            mean = [on_costs.sum(axis=1)[:, None]] if isinstance(hinge, AboveMean) else []
            blocks += [-on_costs, *map(sparse.csr_array, mean)]
            links.append(sparse.csr_array(np.append(p, [-1.0] * len(mean))[None]))
            curvature.append(np.append(p, [0.0] * len(mean)))
            cost.append(np.zeros(len(p) + len(mean)))
            lower.append(np.append(-h[self.live] * per_weight - 1e-9, [-np.inf] * len(mean)))
            upper.append(
                np.append(
                    (hinge.caps(self.p) - h)[self.live] * per_weight + 1e-9, [np.inf] * len(mean)
                )
            )
        rows = sparse.hstack(blocks, format="csr")
        no_gain = sparse.eye_array(groups, rows.shape[1], k=groups * width, format="csr")[unknown]
        slack = bundle.values(self.dual, self.center) - np.where(
            bundle.ray, 0, self.lowest[bundle.group]
        )
        all_links = sparse.block_diag(links, format="csr")
        return QuadraticProgram(
            groups * np.concatenate(curvature),
            groups * np.concatenate(cost),
            sparse.vstack([rows, no_gain], format="csr"),
            np.append(slack / shares[bundle.group] / self.length, np.zeros(len(unknown))),
            all_links,
            np.zeros(all_links.shape[0]),
            np.concatenate(lower),
            np.concatenate(upper),
        )

    def prices(self, z: Floats) -> Prices:
        """The prices that the master's point stands for."""
        groups, width, live = len(self.shares), len(self.free), self.live
        multipliers = self.center.multipliers.copy()
        steps = z[: groups * width].reshape(groups, width)
        multipliers[:, self.free] += (
            self.length * self.shares[:, None] * steps / self.scales.x[self.free]
        )
        weights, at = [], groups * (width + 1)
        for hinge, h in zip(self.dual.formula.coupled, self.center.weights, strict=True):
            weights.append(h.copy())
            weights[-1][live] += (
                self.length * self.p[live] * z[at : at + len(live)] / self.scales.cost
            )
            at += len(live) + isinstance(hinge, AboveMean)
        return Prices(multipliers, tuple(weights))

    def _cut_coefficients(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Each cut's x and costs, less their averages, which the links make irrelevant."""
        bundle, group = self.bundle, self.dual.search.pool.group
        count, width, points = len(bundle), len(self.free), ~bundle.ray
        members = by_group(np.arange(len(group)), group).astype(int)[bundle.group]
        p = by_group(self.p, group)[bundle.group]
        x, costs = bundle.x[:, self.free], bundle.costs
        if np.isfinite(self.lowest).all():
            x = x - np.outer(points, np.median(x[points], axis=0))
            costs = costs - points[:, None] * np.median(costs[points][p[points] > 0])

        def spread(values: Floats, columns: Integers, size: int) -> sparse.csr_array:
            rows = np.repeat(np.arange(count), values.shape[1])
            matrix = sparse.csr_array((values.ravel(), (rows, columns.ravel())), (count, size))
            matrix.eliminate_zeros()
            return matrix

        columns = bundle.group[:, None] * width + np.arange(width)
        on_costs = p * costs / self.shares[bundle.group, None] / self.scales.cost
        return (
            spread(x / self.scales.x[self.free], columns, len(self.shares) * width),
            spread(on_costs, members, len(group))[:, self.live],
        )
