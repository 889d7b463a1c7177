"""Trees of more than two stages, under the nested semideviation."""

from pathlib import Path

import report
from runs import Benchmark
from trial import SEMIDEVIATION, Trial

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


def tables(benchmark: Benchmark, collections: Path) -> str:
    """Return the table of the public trees beside HiGHS, and that of a tree that grows."""
    trials = [
        Trial(str(collections / "trees" / f"{name}.sto"), time_limit=_SECONDS, measure=NESTED)
        for name in _TREES
    ]
    growing = [benchmark.run(Trial(f"aircond:{each}", measure=NESTED)) for each in _AIRCOND]
    rows = [
        [
            report.name_of(each),
            f"{each.reading:.1f} s",
            report.outcome(each),
            f"{each.megabytes:.0f}",
        ]
        for each in growing
    ]
    small, large = growing
    ratios = [getattr(large, name) / getattr(small, name) for name in _GROWING_FIGURES]
    rows.append(["Ratio", *(f"{ratio:.1f}" for ratio in ratios)])
    growth = report.table(("Problem", "Building", "`auto`", "MB"), rows)
    return f"{report.comparison(benchmark.beside_highs(trials))}\n\n{growth}"
