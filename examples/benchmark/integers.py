"""The SIPLIB instances, growth with scenarios and workers, and the paper's experiment."""

from dataclasses import replace

import report
from runs import Benchmark
from trial import Trial

INSTANCES = (
    *("farmer", "LandS", "sslp_5_25_50", "sslp_5_25_100", "sslp_15_45_5", "sslp_15_45_10"),
    *("sslp_10_50_50", "sslp_10_50_100", "sslp_10_50_500", "smkp_1", "dcap233_200", "dcap233_500"),
    *("dcap332_200", "sizes10", "sizes3"),
)


def instances(benchmark: Benchmark, sources: list[str], seconds: float) -> str:
    """The main table, and a plot of the problems that take a while."""
    rows = benchmark.side_by_side([Trial(source, "auto", seconds) for source in sources])
    slowest = sorted(rows, key=lambda row: -row.ours.seconds)[:9]
    report.plot([row[:2] for row in rows if row in slowest], benchmark.out / "gaps.png")
    return report.comparison(rows)


def scaling(
    benchmark: Benchmark, small: str, middle: str, large: str, traced: str, ranked: str
) -> str:
    """Ten times the scenarios, half the workers, two ranks, and a frontier against its solves."""
    two, threads = (Trial(source, "auto", 900, workers=2) for source in (middle, ranked))
    pairs = [
        (Trial(small, "auto", 900), Trial(large, "auto", 900)),
        (two, replace(two, workers=1)),
        (threads, replace(threads, workers=1, ranks=2)),
        (Trial(traced, "weights", 900), Trial(traced, "frontier", 900)),
    ]
    return report.scaling([(benchmark.run(base), benchmark.run(other)) for base, other in pairs])


def paper(benchmark: Benchmark, seeds: range, seconds: float) -> str:
    """Table 1 of the paper, on the stand-in plant."""
    trials = [Trial(f"batch_plant:10:{seed}", "auto", seconds) for seed in seeds]
    rows = []
    for trial, (ours, peer, old) in zip(trials, benchmark.side_by_side(trials), strict=True):
        duals = [
            benchmark.run(replace(trial, method="dual", bound=bound))
            for bound in ("expectation", "wait-and-see", "risk-adjusted")
        ]
        rows.append([peer, *duals, ours, *filter(None, [old])])
    return report.paper(rows)
