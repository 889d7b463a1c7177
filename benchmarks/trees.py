"""Trees of more than two stages, under the nested semideviation."""

from dataclasses import replace
from pathlib import Path
from statistics import median

import report
from runs import Benchmark
from trial import SEMIDEVIATION, Record, Trial

NESTED = ("Nested", SEMIDEVIATION)
#: The stoch files, with those that take HiGHS longest at the end.
_TREES = (
    "lands3/lands-dep",
    "lands3/lands-indep",
    "sgpf/sgpf5y-4",
    "sgpf/sgpf5y-5",
    "watson/wati-10-16",
    "watson/wati-10-128",
    "pltexp/pltexpa-3-6",
    "pltexp/pltexpa-4-6",
    "fxm/fxm-3-6",
    "fxm/fxm-4-16",
    "pltexp/pltexpa-4-16",
    "pltexp/pltexpa-6-6",
)
_SECONDS = 200
#: The branching factors of mpi-sppy's aircond, for 1,000 and for 10,000 scenarios.
_AIRCOND = ("10:10:10", "25:20:20")
_GROWING_FIGURES = ("reading", "seconds", "megabytes")
#: The two sizes take turns this often. The small one is so quick that one run of it says little.
_REPETITIONS = 3


def tables(benchmark: Benchmark, collections: Path) -> str:
    """Return the table of the public trees beside HiGHS, and that of a tree that grows."""
    trials = [
        Trial(str(collections / "trees" / f"{name}.sto"), time_limit=_SECONDS, measure=NESTED)
        for name in _TREES
    ]
    growth = _growth_table(benchmark)
    return f"{report.comparison(benchmark.beside_highs(trials))}\n\n{growth}"


def _growth_table(benchmark: Benchmark) -> str:
    """Return the medians for both sizes of aircond, and their ratios."""
    runs: dict[str, list[Record]] = {factors: [] for factors in _AIRCOND}
    for repetition in range(_REPETITIONS):
        for factors, records in runs.items():
            trial = Trial(f"aircond:{factors}", measure=NESTED, repetition=repetition)
            records.append(benchmark.run(trial))

    small, large = map(_with_median_figures, runs.values())
    rows = [
        [
            report.name_of(each),
            f"{each.reading:.1f} s",
            report.outcome(each),
            f"{each.megabytes:.0f}",
        ]
        for each in (small, large)
    ]
    ratios = [getattr(large, name) / getattr(small, name) for name in _GROWING_FIGURES]
    rows.append(["Ratio", *(f"{ratio:.1f}" for ratio in ratios)])
    return report.table(("Problem", "Building", "`auto`", "MB"), rows)


def _with_median_figures(records: list[Record]) -> Record:
    """Return the record with the widest gap, but with the median times and memory of all."""
    medians = {name: median(getattr(each, name) for each in records) for name in _GROWING_FIGURES}
    return replace(max(records, key=lambda each: each.gap), **medians)
