"""Scenarios from SMPS files.

The stoch file describes independent *factors*, and a scenario is the core with one outcome of every
factor. The source has either all combinations of outcomes, or a Monte Carlo sample of them. It
stores the core once, and of each scenario only which outcomes it takes. With more than two periods
it also has the tree of all combinations.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from numbers import Integral

import numpy as np

from pyomo_meanrisk._common import MAX_SCENARIOS, Floats, InputError, Integers
from pyomo_meanrisk.problem.matrix.family import Family
from pyomo_meanrisk.problem.matrix.labels import Labels
from pyomo_meanrisk.problem.source import FirstStageNames, Sampler, Source, as_array, stream

from .core import Core, read_core
from .factors import Factor
from .files import Files
from .periods import Periods, read_periods
from .revelation import staged_factors, stored_numbers
from .stoch import read_stoch
from .template import Template
from .tree import TreeBuilder

#: The most random numbers over all scenarios. They take 2 GB.
MAX_NUMBERS = 250_000_000
#: A number of combinations with more digits is not computed, and a message gives only its order.
_MOST_EXACT_DIGITS = 15
_SAMPLE_ADVICE = "Draw a sample with --sample N --seed S (or sample=, seed=)."


class SmpsSource(Source):
    """All scenarios of some SMPS files, or `sample` scenarios that are drawn with `seed`."""

    #: For each factor, what the scenarios take of it: an outcome's number, or a row of values if
    #: it is continuous. An array that is shorter than the list of scenarios repeats.
    _choices: list[Integers]
    _probabilities: Floats

    def __init__(self, files: Files, sample: int | None, seed: int) -> None:
        core = read_core(files.core)
        periods = read_periods(files.time, core)
        self._factors = read_stoch(files.stoch, core, periods)
        self._stoch_path = files.stoch
        self.stages = len(periods.names)
        if self.stages > 2:
            self._take_tree(core, periods, sample)
            return
        self._template = Template(core, periods.first_stage, self._factors)
        if sample is None:
            self._check_size(_count_combinations(self._factors))
            self._take_all_combinations()
        else:
            _check_sample(sample, seed)
            self._draw_sample(int(sample), np.random.default_rng(seed))

    def sampler(self, size: int, count: int, seed: int) -> Sampler:
        """Return a supply of samples from the stoch file's distribution, not from this sample."""

        def draw(k: int) -> Source:
            sample = copy(self)
            sample._draw_sample(size, stream(seed, k))
            return sample

        return Sampler(f"draws from the distribution in {self._stoch_path.name}", draw)

    def first_stage_names(self) -> FirstStageNames:
        return FirstStageNames(tuple(self._template.labels.first_stage), self._template.sign)

    def families(self, indices: Sequence[int], check: Callable[[], None]) -> list[Family]:
        members = as_array(indices)
        choices = [pattern[members % len(pattern)] for pattern in self._choices]
        return [self._template.family(members, choices)]

    @property
    def probabilities(self) -> Floats:
        if self.tree is not None:
            return self._probabilities  # A survey would write every path out.
        return super().probabilities

    def stated(self, indices: Sequence[int]) -> Floats:
        return self._probabilities[as_array(indices)]

    def labels(self, index: int) -> Labels:
        return self._template.labels

    def _take_tree(self, core: Core, periods: Periods, sample: int | None) -> None:
        """Make the tree of all combinations. Its scenarios are numbered branch by branch."""
        if sample is not None:
            raise InputError(
                f"A sample, also for confidence limits, can be drawn only with two stages, and "
                f"{self._stoch_path} has {self.stages}. Solve the whole tree, and list fewer "
                "outcomes if need be."
            )
        staged = staged_factors(self._factors, core, periods)
        self._factors = [each.factor for each in staged]
        self._template = Template(core, periods.first_stage, self._factors)
        numbers = max(stored_numbers(staged, self.stages), self._template.table_size)
        if numbers > MAX_NUMBERS:
            raise InputError(
                f"{self._stoch_path}: the tree has {numbers:,} random numbers in all, and the "
                f"limit is {MAX_NUMBERS:,}. List fewer outcomes."
            )
        self._take_all_combinations()
        self.tree = TreeBuilder(core, periods, staged, self._choices).tree(self._probabilities)

    def _take_all_combinations(self) -> None:
        """Make one scenario of every combination of the factors' outcomes."""
        self._choices, self._probabilities = _all_combinations(self._factors)
        outcome_names = [outcome.name for outcome in self._factors[0].outcomes]
        has_named_scenarios = len(self._factors) == 1 and all(outcome_names)
        self.names = (
            outcome_names if has_named_scenarios else _numbered_names(len(self._probabilities))
        )

    def _draw_sample(self, count: int, rng: np.random.Generator) -> None:
        """Replace the scenarios by `count` independent draws, which are equally likely."""
        self._check_size(count)
        if self._template.table_size > MAX_NUMBERS:
            raise InputError(
                f"{self._stoch_path}: its outcomes have {self._template.table_size:,} random "
                f"numbers in all, and the limit is {MAX_NUMBERS:,}, also for a sample. List fewer "
                "outcomes."
            )
        self._choices = [_draw(factor, count, rng) for factor in self._factors]
        self._probabilities = np.full(count, 1 / count)
        self.names = _numbered_names(count)
        self.survey = None

    def _check_size(self, count: int) -> None:
        """Refuse `count` scenarios if their random numbers would take too much memory."""
        width = self._template.width
        if count * width > MAX_NUMBERS:
            raise InputError(
                f"{self._stoch_path}: {count:,} scenarios with {width:,} random numbers each are "
                f"more than the limit of {MAX_NUMBERS:,} numbers. {_SAMPLE_ADVICE}"
            )


def _numbered_names(count: int) -> list[str]:
    return [f"scenario{j}" for j in range(1, count + 1)]


def _check_sample(size: int, seed: int) -> None:
    """Refuse a sample size or a seed that cannot be used."""
    if not isinstance(size, Integral) or not 1 <= size <= MAX_SCENARIOS:
        raise InputError(
            f"The sample size must be a whole number from 1 to {MAX_SCENARIOS:,}, got {size!r}."
        )
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed must be a whole number of 0 or more, got {seed!r}.")


def _draw(factor: Factor, count: int, rng: np.random.Generator) -> Integers:
    """Draw a factor `count` times: the numbers of outcomes, or values if it is continuous."""
    if factor.continuous is not None:
        return factor.continuous.draw(count, rng)
    return _compact(rng.choice(len(factor.outcomes), count, p=factor.probabilities()))


def _count_combinations(factors: list[Factor]) -> int:
    """Return the number of combinations of outcomes, and refuse infinitely many or too many."""
    for factor in factors:
        variable = factor.continuous
        if variable is not None:
            raise variable.line.error(
                f"the distribution {variable.distribution} is continuous. {_SAMPLE_ADVICE}"
            )
    sizes = [len(factor.outcomes) for factor in factors]
    digits = sum(map(math.log10, sizes))
    if digits > _MOST_EXACT_DIGITS:
        too_many = f"about 1e{digits:.0f}"
    else:
        count = math.prod(sizes)
        if count <= MAX_SCENARIOS:
            return count
        too_many = f"{count:,}"
    raise factors[0].line.error(
        f"the distributions combine to {too_many} scenarios, and the limit is "
        f"{MAX_SCENARIOS:,}. {_SAMPLE_ADVICE}"
    )


def _all_combinations(factors: list[Factor]) -> tuple[list[Integers], Floats]:
    """Return each factor's outcome in each scenario, and the scenarios' probabilities.

    The scenarios count through the outcomes like the digits of a number, and the last factor
    changes fastest. A factor's outcomes are returned for one cycle only, since that repeats.
    """
    patterns = []
    probabilities = np.ones(1)
    for factor in reversed(factors):
        pattern = _compact(np.arange(len(factor.outcomes)))
        if len(pattern) > 1:
            # Each outcome lasts while the later factors go through all their combinations.
            pattern = np.repeat(pattern, len(probabilities))
        patterns.append(pattern)
        probabilities = np.outer(factor.probabilities(), probabilities).ravel()
    patterns.reverse()
    return patterns, probabilities


def _compact(choices: Integers) -> Integers:
    """Return the numbers of outcomes in the smallest integer type that holds them."""
    return choices.astype(np.min_scalar_type(choices.max()))
