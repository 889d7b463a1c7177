"""Rows that restrict only the first stage, through variables of their own, and are kept once.

A hand-written chance constraint is the usual case: a binary and a big-M row per scenario, and one
row that sums the binaries. A copy in every scenario would grow with the square of their number.
A decision has to suit every scenario, so it is enough that one of them, the host, holds the rows.
"""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_meanrisk._common import Floats, InputError
from pyomo_meanrisk.problem.matrix.family import Family, starts_of
from pyomo_meanrisk.problem.matrix.labels import Labels, Names
from pyomo_meanrisk.problem.matrix.program import Program

from .source import FirstStageNames, Source


@dataclass(frozen=True, eq=False)
class SharedRows:
    """The rows, as a program without costs over the first stage and their own variables."""

    program: Program
    #: The names of the rows' own variables, whose columns follow the first stage.
    variables: Names
    #: The names of the rows.
    rows: Names
    #: For each row, the name of the scenario in its index, if there is one.
    row_scenarios: Sequence[str | None]

    def appended_to(self, family: Family) -> Family:
        """Return `family` with these rows and variables after its own."""
        template = self._appended_to_program(family.template)
        old_starts = starts_of(family.template)
        part = np.searchsorted(old_starts, family.places, side="right") - 1
        places = family.places - old_starts[part] + starts_of(template)[part]
        return Family(template, family.members, places, family.values)

    def _appended_to_program(self, own: Program) -> Program:
        """Return a scenario's program with these rows and variables after its own."""
        shared = self.program
        first = len(shared.cost) - len(self.variables)
        columns = shared.matrix.indices.copy()
        columns[columns >= first] += len(own.cost) - first
        # From the arrays, so that explicit zeros keep their places for the rest of the family.
        matrix = sparse.csr_array(
            (
                np.concatenate([own.matrix.data, shared.matrix.data]),
                np.concatenate([own.matrix.indices, columns]),
                np.concatenate([own.matrix.indptr, own.matrix.nnz + shared.matrix.indptr[1:]]),
            ),
            shape=(len(own.row_lower) + len(self.rows), len(own.cost) + len(self.variables)),
        )
        return replace(
            own,
            matrix=matrix,
            cost=np.concatenate([own.cost, shared.cost[first:]]),
            lower=np.concatenate([own.lower, shared.lower[first:]]),
            upper=np.concatenate([own.upper, shared.upper[first:]]),
            integer=np.concatenate([own.integer, shared.integer[first:]]),
            row_lower=np.concatenate([own.row_lower, shared.row_lower]),
            row_upper=np.concatenate([own.row_upper, shared.row_upper]),
        )


class WithSharedRows(Source):
    """The scenarios of another source, of which the `hosts` also hold the shared rows, if any."""

    def __init__(
        self, scenarios: Source, shared: SharedRows | None, hosts: Container[int] | None = None
    ) -> None:
        self.scenarios = scenarios
        self.shared = shared
        self.names = scenarios.names
        self.outside_cost = scenarios.outside_cost
        self.limits = scenarios.limits
        self.doubt = scenarios.doubt
        #: A host whose recourse is always solved for, as its probability is above 0.
        self.host = int(np.argmax(scenarios.stated(range(len(self.names)))))
        self._hosts = [self.host] if hosts is None else hosts

    def first_stage_names(self) -> FirstStageNames:
        return self.scenarios.first_stage_names()

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        if self.shared is None:
            return self.scenarios.families(indices, check)
        families = []
        others = [index for index in indices if index not in self._hosts]
        if others:
            families += self.scenarios.families(others, check)
        hosts = [index for index in indices if index in self._hosts]
        if hosts:
            families += map(self.shared.appended_to, self.scenarios.families(hosts, check))
        return families

    def stated(self, indices: Sequence[int]) -> Floats:
        return self.scenarios.stated(indices)

    def labels(self, index: int) -> Labels:
        own = self.scenarios.labels(index)
        if self.shared is None or index not in self._hosts:
            return own
        return own._replace(
            recourse=_concatenated(own.recourse, self.shared.variables),
            rows=_concatenated(own.rows, self.shared.rows),
        )

    def resample(self, size: int, rng: np.random.Generator) -> Source:
        """Draw scenarios. The shared rows restrict the first stage, so every sample has them."""
        if self.doubt is not None:
            raise InputError(self.doubt)
        return WithSharedRows(self.scenarios.resample(size, rng), self.shared)

    def self_contained(self) -> Source:
        """Return a source in which every scenario holds the shared rows, to be solved alone."""
        if self.shared is None:
            return self
        return WithSharedRows(self.scenarios, self.shared, hosts=range(len(self.names)))

    def shared_values(self, host_values: Floats) -> dict[str, float]:
        """Return the shared rows' variables by name, given the host's second-stage values."""
        assert self.shared is not None
        values = host_values[len(host_values) - len(self.shared.variables) :]
        return dict(zip(self.shared.variables, values.tolist(), strict=True))

    def shared_duals(self, index: int, host_duals: Floats) -> Mapping[str, float]:
        """Return a scenario's part of each shared row's dual, given the duals of the host's rows.

        A row that has a scenario in its index gives that one all of its dual. The scenarios split
        any other row's by their probabilities.
        """
        assert self.shared is not None
        duals = host_duals[len(host_duals) - len(self.shared.rows) :].tolist()
        parts = {}
        for row, scenario, dual in zip(
            self.shared.rows, self.shared.row_scenarios, duals, strict=True
        ):
            if scenario is None or scenario not in self._name_set:
                parts[row] = float(self.probabilities[index]) * dual
            elif scenario == self.names[index]:
                parts[row] = dual
            else:
                parts[row] = 0.0
        return parts

    @cached_property
    def _name_set(self) -> set[str]:
        return set(self.names)


def _concatenated(own: Sequence[str], shared: Names) -> Names:
    """Return a scenario's own names, followed by the `shared` ones."""
    assert isinstance(own, Names)
    return own.followed_by(shared)
