"""Long runs: few large scenario LPs, the hub and spokes, checkpoints, and repeatable runs."""

import math
from dataclasses import replace
from pathlib import Path

import report
from runs import Benchmark
from trial import Record, Trial

#: The share of a whole run's time after which it is killed.
_KILLED_AT = 0.7


def large_scenarios(benchmark: Benchmark, models: Path, baseline: Path | None) -> str:
    """Return the table of the grid model, beside another checkout if one is given."""
    trials = [
        Trial(str(models / "grid:10:672")),
        Trial(str(models / "grid:20:2016"), gap=0.01, time_limit=600),
    ]
    if baseline is not None:
        trials.insert(1, replace(trials[0], checkout=str(baseline)))
    rows = []
    for record in map(benchmark.run, trials):
        name = report.name_of(record) + (", baseline" if record.trial.checkout else "")
        times = [_time_to(record, gap) for gap in (math.inf, 0.01)]
        rows.append([name, *times, report.outcome(record), f"{record.megabytes:.0f}"])
    return report.table(("Problem", "A decision and a bound", "1%", "The end", "MB"), rows)


def hedging(benchmark: Benchmark, instances: Path) -> str:
    """Return the table of the hub and spokes on three ranks."""
    trials = [
        Trial("facility:40", "hedging", time_limit=30, gap=0.05, ranks=3),
        Trial(str(instances / "sslp_10_50_100"), "hedging", time_limit=60, gap=0.05, ranks=3),
    ]
    rows = [
        [report.name_of(record), _time_to(record, math.inf), report.outcome(record)]
        for record in map(benchmark.run, trials)
    ]
    return report.table(("Problem", "A decision and a bound", "A gap of 5%"), rows)


def resuming(benchmark: Benchmark, instances: Path, collections: Path) -> str:
    """Return the table of runs that are killed, and resumed from their checkpoints."""
    trials = [
        Trial(str(instances / "dcap233_500")),
        Trial(str(collections / "20term" / "20"), sample=5000),
    ]
    file = benchmark.out / "run.ckpt"
    rows = []
    for trial in trials:
        saving = replace(trial, checkpoint=str(file))
        file.unlink(missing_ok=True)
        whole = benchmark.run(saving)
        megabytes = file.stat().st_size / 1e6
        file.unlink()
        benchmark.run(replace(saving, killed_after=_KILLED_AT * whole.seconds))
        # With another time limit it counts as another trial, and so is run.
        resumed = benchmark.run(replace(saving, time_limit=trial.time_limit + 1))
        outcomes = [report.outcome(whole), f"{megabytes:.1f}", report.outcome(resumed)]
        rows.append([report.name_of(whole), *outcomes, f"{resumed.seconds / whole.seconds:.2f}"])
    return report.table(("Problem", "Whole run", "File, MB", "Resumed run", "Ratio"), rows)


def repeatable_runs(benchmark: Benchmark, trials: list[Trial]) -> str:
    """Run each trial with and without ``deterministic=True``."""
    ratios = {}
    for trial in trials:
        usual = benchmark.run(trial)
        repeatable = benchmark.run(replace(trial, deterministic=True))
        ratios[report.name_of(usual)] = repeatable.seconds / usual.seconds
    head = ("Option", "Problems", "Time with ÷ without", "Most", "Least")
    return report.table(head, [report.summary_of_ratios("deterministic", ratios)])


def _time_to(record: Record, gap: float) -> str:
    """Return when a run first had a finite gap that is at most `gap`."""
    times = [seconds for seconds, own in record.curve if math.isfinite(own) and own <= gap]
    return f"{min(times):.1f} s" if times else "never"
