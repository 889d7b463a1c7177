"""A two-stage program, whatever it was read from."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from .._common import Floats, InputError, finite_number, some_of
from .._launch import under_mpi
from .creator import CreatorSource
from .outline import Outline
from .smps import SmpsSource, locate
from .source import Source, Subset, probabilities_of
from .splitter import ModelSource


class Problem:
    """A two-stage mixed-integer linear program with finitely many scenarios.

    Create one with `from_model`, `from_scenario_creator` or `from_smps`. It holds no measure, so
    one problem serves any number of solves.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        #: The outline and the probabilities. Finding them builds every scenario, which ranks
        #: avoid by setting what they have found together.
        self._survey: tuple[Outline, Floats] | None = None

    @classmethod
    def from_scenario_creator(
        cls, scenario_creator: Callable[..., Any], names: Iterable[str], **creator_kwargs: Any
    ) -> "Problem":
        """Read one Pyomo model a scenario, as mpi-sppy defines them.

        Each model is built and compiled here. Under ``mpiexec`` that waits for the first solve,
        where each rank builds only its own scenarios.
        """
        problem = cls(CreatorSource(scenario_creator, names, creator_kwargs))
        if not under_mpi():
            problem._surveyed()
        return problem

    @classmethod
    def from_smps(
        cls,
        path: str | PathLike[str],
        *,
        sample: int | None = None,
        seed: int = 0,
        core: str | PathLike[str] | None = None,
        time: str | PathLike[str] | None = None,
    ) -> "Problem":
        """Read SMPS files, given their stem, one of them, or their folder.

        With `sample`, that many scenarios are drawn with `seed` in place of all combinations.
        `core` and `time` name those files, where the stoch file's name does not settle them.
        """
        return cls(SmpsSource(locate(path, core, time), sample, seed))

    @classmethod
    def from_model(cls, model: Any, first_stage: Iterable[Any]) -> "Problem":
        """Split a Pyomo model that holds one risk block into its scenarios.

        `first_stage` lists the variables that are decided before the scenario is known.
        """
        return cls(ModelSource(model, first_stage))

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The scenario names."""
        return tuple(self._source.names)

    @property
    def probabilities(self) -> dict[str, float]:
        """Each scenario's probability."""
        return dict(zip(self._source.names, self._probabilities.tolist(), strict=True))

    @property
    def first_stage(self) -> tuple[str, ...]:
        """The names of the first-stage variables."""
        return self._source.heading().first_stage

    def __repr__(self) -> str:
        return f"<Problem with {len(self._source.names)} scenarios>"

    @property
    def _outline(self) -> Outline:
        return self._surveyed()[0]

    @property
    def _probabilities(self) -> Floats:
        return self._surveyed()[1]

    def _surveyed(self) -> tuple[Outline, Floats]:
        if self._survey is None:
            names = self._source.names
            reading = self._source.read(range(len(names)))
            self._survey = reading.outline, probabilities_of(reading.stated, names)
        return self._survey

    def _known_sign(self) -> int:
        """The sign, without building scenarios to learn it: 1 until they are built."""
        return 1 if self._survey is None else self._survey[0].sign

    def _decision(self, given: Any) -> Floats:
        """A decision by variable name, or a result that has one, as a vector.

        Supplementary variables may be left out, and are NaN then.
        """
        decision = getattr(given, "first_stage", given)
        names = self._outline.first_stage
        if not isinstance(decision, Mapping):
            raise InputError(
                f"A decision maps first-stage variable names to values, got {given!r}."
            )
        values = {getattr(key, "name", key): value for key, value in decision.items()}
        known = set(names)
        if unknown := [name for name in values if name not in known]:
            raise InputError(
                f"The decision has {some_of(unknown)}, but the first-stage variables are "
                f"{some_of(names)}."
            )
        optional = set(self._outline.supplementary)
        if missing := [name for name in names if name not in values and name not in optional]:
            raise InputError(f"The decision has no value for {some_of(missing)}.")
        return np.array(
            [
                finite_number(f"The value of {name}", values[name]) if name in values else np.nan
                for name in names
            ]
        )

    def _resample(self, size: int, rng: np.random.Generator) -> "Problem":
        """The empirical distribution of `size` independent draws."""
        if self._source.doubt is not None:
            raise InputError(self._source.doubt)
        counts = rng.multinomial(size, self._probabilities)
        drawn = np.flatnonzero(counts)
        return self._subset(drawn.tolist(), counts[drawn] / size)

    def _subset(self, indices: list[int], probabilities: Floats) -> "Problem":
        """Some of the scenarios with new probabilities, over the same first stage."""
        return Problem(Subset(self._source, self._outline, indices, probabilities))
