"""`Source`, the interface between the methods and wherever the scenarios come from.

A source turns scenario indices into *families*: groups of scenario programs that have one sparsity
pattern, and are stored as a template with a table of the numbers that vary. It builds only the
scenarios that are asked for, so an MPI rank can hold just its own. There are sources for a
deterministic model with data, for a ``scenario_creator``, for one Pyomo model with risk blocks and
for SMPS files. Others are derived from a source, such as a sample of its scenarios.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_meanrisk._common import Floats, InputError, Integers, some_of
from pyomo_meanrisk.measures import Limit, normalize
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.first_stage import Box, FirstStage
from pyomo_meanrisk.problem.matrix.labels import Labels, repeated
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.pyomo.components import scenario_model
from pyomo_meanrisk.problem.trees.assembly import assemble
from pyomo_meanrisk.problem.trees.paths import Path, PathGroup, path_groups
from pyomo_meanrisk.problem.trees.tree import Tree


@dataclass(frozen=True)
class FirstStageNames:
    """What is known of the first stage from one scenario, and all others have to agree with."""

    #: The names of the first-stage variables, in the order of the columns.
    names: tuple[str, ...]
    #: 1 where the user minimizes a cost, and −1 where the user maximizes a profit.
    sign: int
    #: The last of the `names`, if those come from mpi-sppy's ``nonant_ef_suppl_list``.
    supplementary: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_first_stage_names(self.names)


def check_first_stage_names(names: Sequence[str]) -> None:
    """Refuse different variables of the first stage, or of a later node, that have one name."""
    alike = repeated(names)
    if alike:
        raise InputError(
            f"Different first-stage variables have the same name, {some_of(alike)}, because their "
            "indices print alike. Decisions are matched and reported by name. Index the variables "
            "by strings or numbers, or give each index object a __str__ of its own."
        )


class Reading(NamedTuple):
    """Some scenarios of a source, as `Source.read` returns them."""

    #: The scenarios. Their programs minimize, and begin with the first stage.
    families: list[Family]
    #: The first stage that these scenarios have in common.
    first_stage: FirstStage
    #: The probabilities as the scenarios state them. NaN stands for 1 / the number of scenarios.
    stated: Floats


class Sampler(NamedTuple):
    """A supply of independent samples of scenarios, for confidence limits."""

    #: Where the scenarios come from, in words for the user.
    origin: str
    #: ``draw(k)`` returns the k-th sample, and the same one whenever it is called.
    draw: Callable[[int], "Source"]


def never_stop() -> None:
    """Do nothing. This is the `check` for work that no time limit ends."""


class Source(ABC):
    """Where the scenarios of a problem come from. A scenario is known by its index in `names`.

    A new source must define:

    - `names`, the attribute with one name per scenario;
    - `first_stage_names`, the first-stage variables and the objective's sense;
    - `families`, the programs of the scenarios that are asked for;
    - `stated`, their probabilities;
    - `labels`, the names of one scenario's columns and rows.

    Every program must minimize, and have the first stage in its leading columns. The source should
    pickle, since a `Problem` does. Every method then works with it, on threads and under MPI.

    A source may also set the attributes below. It may override `model` if it has Pyomo models of
    its own, `parameters` if its scenarios are values of Params, `sampler` if it knows the
    distribution behind its scenarios, and `adopt` if it learns its first stage by building a
    scenario.

    With more than two `stages`, a scenario's program is that of its whole path. The source then
    defines `path`, from which the `tree` is assembled, or sets the `tree` itself.
    """

    #: The scenario names.
    names: Sequence[str]
    #: The coefficients and the constant of a first-stage cost to minimize outside the measure.
    outside_cost: tuple[Floats, float] | None = None
    #: The limits that a model states in its own constraints. They hold in every solve.
    limits: tuple[Limit, ...] = ()
    #: The error message for whatever takes a scenario without the others, if that is not safe.
    doubt: str | None = None
    #: Whether each scenario is a model of its own, whose components need not name the scenario.
    has_separate_models = False
    #: The names of the ConstraintLists in the separate models that have been built.
    row_lists: frozenset[str] = frozenset()
    #: The common first stage and the checked probabilities, once they are known. Finding them
    #: builds every scenario. MPI ranks avoid that by setting what they have found together.
    survey: tuple[FirstStage, Floats] | None = None
    #: The number of stages. Unless `knows_stages`, scenarios that are not built yet may add to it.
    stages = 2
    knows_stages = True
    #: The scenario tree of more than two stages, once it is known.
    tree: Tree | None = None

    @abstractmethod
    def first_stage_names(self) -> FirstStageNames:
        """Return the names of the first-stage variables, and the sense of the objective."""

    @abstractmethod
    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        """Return the scenarios `indices` as families, whose `members` are those indices.

        Long work calls `check` now and then, which raises an exception if the run has to stop.
        """

    @abstractmethod
    def stated(self, indices: Sequence[int]) -> Floats:
        """Return the probabilities of scenarios that have been built; NaN where none is stated."""

    @abstractmethod
    def labels(self, index: int) -> Labels:
        """Return the names of one scenario's columns and rows."""

    def adopt(self, first_stage_names: FirstStageNames) -> None:  # noqa: B027
        """Take the first stage's names from another rank, if finding them builds a scenario."""

    def parameters(self, index: int) -> dict[str, float]:
        """Return by name the values of the Params that turn the user's model into a scenario."""
        return {}

    def path(self, index: int) -> Path:
        """Return the nodes between the root and the leaf of a scenario that has been built."""
        return ()

    def path_groups(self, families: Sequence[Family]) -> list[PathGroup]:
        """Return scenarios that have been built, in the form that a tree is assembled from."""
        groups = []
        for family in families:
            members = family.members.tolist()
            paths = {index: self.path(index) for index in members}
            groups += path_groups(family, paths, {index: self.labels(index) for index in members})
        return groups

    def build_all(self) -> None:
        """Build every scenario, and the tree if there is one, so that a fault is reported now."""
        _, probabilities = self.surveyed()
        if self.stages > 2 and self.tree is None:
            groups = self.path_groups(self.families(range(len(self.names)), never_stop))
            self.tree = assemble(groups, self.names, probabilities, self.row_lists)

    def require_two_stages(self, subject: str) -> None:
        """Refuse a source that is known to be a tree. The message begins with `subject`."""
        if self.stages > 2:
            raise InputError(
                f"{subject} takes only a problem with two stages, and this one has {self.stages}. "
                "For a tree there are solve, evaluate and frontier."
            )

    def read(self, indices: Sequence[int], check: Callable[[], None] = never_stop) -> Reading:
        """Build the scenarios `indices`, at least one, and find their common first stage."""
        families = self.families(indices, check)
        names = self.first_stage_names()
        first_stage = FirstStage.join([_first_stage_of(family, names) for family in families])
        return Reading(families, first_stage, self.stated(indices))

    def program(self, index: int) -> Program:
        """Return the program of one scenario."""
        family = self.families([index], never_stop)[0]
        return family.program(0)

    def model(self, index: int) -> tuple[Any, list[Any]]:
        """Return one scenario as a Pyomo model, and that model's second-stage variables.

        The model follows mpi-sppy's convention, and the caller may change it.
        """
        model = scenario_model(
            name=self.names[index],
            program=self.program(index),
            labels=self.labels(index),
            sign=self.first_stage_names().sign,
        )
        return model, list(model.y.values())

    def surveyed(self) -> tuple[FirstStage, Floats]:
        """Return the common first stage and the probabilities. This may build every scenario."""
        if self.survey is None:
            reading = self.read(range(len(self.names)))
            self.set_survey(reading.first_stage, probabilities_of(reading.stated, self.names))
        assert self.survey is not None
        return self.survey

    def set_survey(self, first_stage: FirstStage, probabilities: Floats) -> None:
        """Take note of what all scenarios have shown, on this rank or on all ranks together."""
        self.survey = (first_stage, probabilities)

    @property
    def first_stage(self) -> FirstStage:
        """The first stage that all scenarios have in common."""
        first_stage, _ = self.surveyed()
        return first_stage

    @property
    def probabilities(self) -> Floats:
        """The probability of each scenario. They have been checked, and sum to 1."""
        _, probabilities = self.surveyed()
        return probabilities

    @property
    def known_sign(self) -> int:
        """The first stage's `sign` if the scenarios have been built, and 1 until then."""
        if self.survey is None:
            return 1
        first_stage, _ = self.survey
        return first_stage.sign

    def resample(self, size: int, rng: np.random.Generator) -> "Source":
        """Return the empirical distribution of `size` independent draws from the scenarios."""
        if self.doubt is not None:
            raise InputError(self.doubt)
        counts = rng.multinomial(size, self.probabilities)
        drawn = np.flatnonzero(counts)
        return Subset(self, drawn.tolist(), counts[drawn] / size)

    def sampler(self, size: int, count: int, seed: int) -> Sampler:
        """Return a supply of `count` samples with `size` scenarios each.

        The samples are independent of each other, and of any draws that made this source.
        """
        return Sampler(
            origin=f"draws from the problem's own {len(self.names):,} scenarios",
            draw=lambda k: self.resample(size, stream(seed, k)),
        )


class Subset(Source):
    """Some scenarios of another source, with new probabilities.

    The first stage stays that of the other source, with the bounds of the scenarios left out.
    """

    def __init__(self, source: Source, indices: list[int], probabilities: Floats) -> None:
        self._source = source
        self._first_stage = replace(source.first_stage, fingerprints={})
        #: Each scenario's index in the other source.
        self._indices = np.array(indices)
        self._probabilities = probabilities
        self.names = [source.names[index] for index in indices]
        self.outside_cost = source.outside_cost
        self.limits = source.limits
        self.has_separate_models = source.has_separate_models
        self.row_lists = source.row_lists

    def first_stage_names(self) -> FirstStageNames:
        return self._source.first_stage_names()

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        source_indices = self._indices[indices].tolist()
        own_index = dict(zip(source_indices, indices, strict=True))
        families = []
        for family in self._source.families(source_indices, check):
            members = np.array([own_index[index] for index in family.members.tolist()])
            families.append(replace(family, members=members))
        return families

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[indices]

    def labels(self, index: int) -> Labels:
        return self._source.labels(int(self._indices[index]))

    def parameters(self, index: int) -> dict[str, float]:
        return self._source.parameters(int(self._indices[index]))

    def read(self, indices: Sequence[int], check: Callable[[], None] = never_stop) -> Reading:
        return Reading(self.families(indices, check), self._first_stage, self.stated(indices))


def stream(seed: int, k: int) -> np.random.Generator:
    """Return the random numbers for the k-th sample of a `Sampler`.

    They differ from those of ``default_rng(seed)``, which may have drawn the problem itself.
    """
    return np.random.default_rng([seed, 0, k + 1])


def probabilities_of(stated: Floats, names: Sequence[str]) -> Floats:
    """Return the checked probabilities of all scenarios of a problem, given what they state."""
    probabilities = np.where(np.isnan(stated), 1 / len(stated), stated)
    return normalize(probabilities, names)


def as_array(indices: Sequence[int]) -> Integers:
    """Return scenario indices as an array. NumPy itself would go through a range one by one."""
    if isinstance(indices, range):
        return np.arange(indices.start, indices.stop, indices.step)
    return np.array(indices, dtype=int)


def _first_stage_of(family: Family, names: FirstStageNames) -> FirstStage:
    """Return the first stage of one family, with the tightest bounds of any of its scenarios."""
    count = len(names.names)
    box = Box(
        lower=family.extreme(np.maximum).lower[:count],
        upper=family.extreme(np.minimum).upper[:count],
    )
    return FirstStage(
        names=names.names,
        sign=names.sign,
        supplementary=names.supplementary,
        box=box,
        integer=family.template.integer[:count],
    )
