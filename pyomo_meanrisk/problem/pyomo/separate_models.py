"""The base of sources that build one Pyomo model per scenario with a function of the user's.

A scenario is built when it is first needed. Its model is compiled to matrices and then dropped, and
scenarios of one shape are stored together as a *family*.

Under MPI each rank builds its own scenarios, so the function has to be repeatable: it must give the
same numbers for a scenario in every process and at every call. To check that, ranks build a few
scenarios more than they need, called *probes*, and compare *fingerprints*, which are numbers that
sum up a scenario's data. One process that builds each scenario once needs no repeatable function.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from pyomo_meanrisk._common import Floats, InputError, ScenarioError, some_of
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.family_builder import FamilyBuilder
from pyomo_meanrisk.problem.matrix.fingerprints import are_alike, fingerprints_of, not_repeatable
from pyomo_meanrisk.problem.matrix.labels import Labels, Names
from pyomo_meanrisk.problem.source import FirstStageNames, Reading, Source, never_stop
from pyomo_meanrisk.problem.trees.paths import Path
from pyomo_meanrisk.problem.trees.tree import check_size_of_leaves

from .scenario_reader import ScenarioNames, ScenarioRecord

#: The most scenarios of other ranks that a rank builds to check the function, and the most of its
#: own that it builds again. Several are needed since two draws of discrete data are often equal.
_MOST_PROBES = 8
#: The entries and columns of either kind of probe together, which Pyomo builds in about 0.1 s.
#: Larger scenarios get a single probe.
_PROBED_SIZE = 10_000


class SeparateModels(Source):
    """Stores the numbers of one model per scenario. A subclass must define `_build`."""

    has_separate_models = True

    def __init__(self, names: list[str]) -> None:
        self.names = names
        #: Set by the first scenario that is built, or adopted from another rank.
        self._first_stage_names: FirstStageNames | None = None
        self._forget_scenarios()

    @abstractmethod
    def _build(self, index: int) -> ScenarioRecord:
        """Build and compile one scenario, in the order of `_common_first_stage`.

        An error must name the scenario.
        """

    def _build_and_store(self, indices: list[int], check: Callable[[], None]) -> None:
        """Build the scenarios `indices`, and store them in that order."""
        for index in indices:
            check()
            self._store(index, self._build(index))

    def _forget_scenarios(self) -> None:
        """Start with no scenario stored."""
        self._builder = FamilyBuilder()
        #: The probability that each stored scenario states.
        self._stated = np.full(len(self.names), np.nan)
        self._stored_names: dict[int, ScenarioNames] = {}
        self._paths: dict[int, Path] = {}
        #: One copy of each distinct `Names`. Most scenarios have the same ones.
        self._distinct_names: dict[Names, Names] = {}
        #: By name, the fingerprints of the scenarios that were built only to check the function.
        self._probes: dict[str, float] | None = None

    def first_stage_names(self) -> FirstStageNames:
        if self._first_stage_names is None:
            self._store(0, self._build(0))
        assert self._first_stage_names is not None
        return self._first_stage_names

    def adopt(self, first_stage_names: FirstStageNames) -> None:
        if self._first_stage_names not in (None, first_stage_names):
            # What this rank has built so far has the first stage in another order.
            self._forget_scenarios()
            self.survey = None
        self._first_stage_names = first_stage_names

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        needed = list(indices)
        if self._first_stage_names is None:
            needed.insert(0, 0)  # Scenario 0 sets the order of the first stage.
        missing = [index for index in dict.fromkeys(needed) if index not in self._builder]
        if missing:
            self._build_and_store(missing, check)
        return self._builder.families(indices)

    def read(self, indices: Sequence[int], check: Callable[[], None] = never_stop) -> Reading:
        """Build the scenarios `indices`, and add fingerprints if other ranks read the rest.

        `FirstStage.join` then compares the fingerprints of all ranks.
        """
        was_built = self._is_built
        reading = super().read(indices, check)
        if len(indices) == len(self.names):
            return reading
        if was_built:
            own = self._fingerprints(self.families(range(len(self.names)), check))
        else:
            own = self._fingerprints(reading.families)
            if self._probes is None:
                self._probes = self._probe(own, reading.families, check)
        by_name = {self.names[index]: fingerprint for index, fingerprint in own.items()}
        first_stage = replace(reading.first_stage, fingerprints=by_name | (self._probes or {}))
        return reading._replace(first_stage=first_stage)

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._stated[indices]

    def labels(self, index: int) -> Labels:
        if index not in self._stored_names:
            self.program(index)  # Builds and stores the scenario.
        return self._stored_names[index].labels(self.first_stage_names().names)

    def path(self, index: int) -> Path:
        return self._paths.get(index, ())

    # Storing a scenario.

    @property
    def _is_built(self) -> bool:
        """Whether every scenario is stored."""
        return len(self._builder) == len(self.names)

    def _common_first_stage(self, own: FirstStageNames) -> FirstStageNames:
        """Return the first stage in the order of all scenarios, and refuse one that differs."""
        if self._first_stage_names is None:
            self._first_stage_names = own
        common = self._first_stage_names
        both = f"It and scenario {self.names[0]!r}"
        if own.sign != common.sign:
            raise InputError(f"{both} differ in sense: one minimizes and one maximizes.")
        unmatched = sorted(set(own.names) ^ set(common.names))
        if unmatched:
            raise InputError(
                f"{both} differ in their first-stage variables: only one has {some_of(unmatched)}."
            )
        return common

    def _store(self, index: int, record: ScenarioRecord) -> None:
        """Store a scenario's numbers and names."""
        self._check_against_other_ranks(index, record)
        if record.path:
            check_size_of_leaves(len(self.names), record.leaf_width)
        names = record.names
        self._stored_names[index] = names._replace(
            recourse=self._distinct_names.setdefault(names.recourse, names.recourse),
            rows=self._distinct_names.setdefault(names.rows, names.rows),
            fixed=self._distinct_names.setdefault(names.fixed, names.fixed),
        )
        self.row_lists |= record.row_lists
        if record.path:
            self._paths[index] = record.path
            self.stages = max(self.stages, len(record.path) + 2)
        self._stated[index] = record.probability
        meaning = (names.recourse.stems, names.rows.stems)
        self._builder.add(index, record.program, len(record.first_stage.names), meaning)

    # Checking that the function is repeatable.

    def _fingerprints(self, families: list[Family]) -> dict[int, float]:
        """Return the fingerprints of stored scenarios, by scenario index."""
        first = len(self.first_stage_names().names)
        by_index: dict[int, float] = {}
        for family in families:
            fingerprints = fingerprints_of(family, first, self._stated[family.members])
            by_index.update(zip(family.members.tolist(), fingerprints.tolist(), strict=True))
        return by_index

    def _probe(
        self, own: dict[int, float], families: list[Family], check: Callable[[], None]
    ) -> dict[str, float]:
        """Build a few scenarios that other ranks hold, and return their fingerprints by name.

        Those show a function that depends on the process or on the order of calls. Where most
        scenarios are alike they may all miss it, so the rarest of this rank's `own` fingerprints
        are checked by a second build too.
        """
        size = max(family.template.size for family in families)
        count = min(_PROBED_SIZE // max(size, 1), _MOST_PROBES)
        total = len(self.names)
        last = max(own)
        following = ((last + step) % total for step in range(1, total))
        others = (index for index in following if index not in own)
        probes = {}
        # A function may be unable to build a scenario twice, or without the data of its rank. That
        # shows no other numbers, and a real fault is reported by the rank that needs the scenario.
        for index in islice(others, max(count, 1)):
            check()
            with suppress(InputError, ScenarioError):
                probes[self.names[index]] = self._build(index).fingerprint()
        for index in _rarest(own)[:count]:
            check()
            again = own[index]
            with suppress(InputError, ScenarioError):
                again = self._build(index).fingerprint()
            if not are_alike(again, own[index]):
                raise not_repeatable(self.names[index])
        return probes

    def _check_against_stored(self, index: int, record: ScenarioRecord) -> None:
        """Refuse a new build of a scenario that differs from the stored one."""
        stored = self._fingerprints(self._builder.families([index]))[index]
        if not are_alike(record.fingerprint(), stored):
            raise not_repeatable(self.names[index])

    def _check_against_other_ranks(self, index: int, record: ScenarioRecord) -> None:
        """Refuse a build of a scenario that differs from what another rank has reported."""
        if self.survey is None:
            return
        reported = self.first_stage.fingerprints.get(self.names[index])
        if reported is not None and not are_alike(record.fingerprint(), reported):
            raise not_repeatable(self.names[index])


def _rarest(fingerprints: dict[int, float]) -> list[int]:
    """Return one scenario index per distinct fingerprint, from the rarest to the most common."""
    indices = np.array(list(fingerprints))
    values = np.array(list(fingerprints.values()))
    _, first_positions, counts = np.unique(values, return_index=True, return_counts=True)
    by_rarity = np.argsort(counts, kind="stable")
    return indices[first_positions[by_rarity]].tolist()
