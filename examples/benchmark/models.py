"""Models with a large first stage: network design, unit commitment, and semiconductor tools."""

import csv
from pathlib import Path

import report
import scenarios
from runs import Benchmark, Three
from trial import Record, Trial


def networks(benchmark: Benchmark, models: Path) -> str:
    """Risk neutral, since the best known values are."""
    with (models / "netdes" / "solutions.dat").open() as file:
        known = {row["Instance Name"]: float(row["Best UB"]) for row in csv.DictReader(file)}
    trials = [Trial(path, "auto", 60, measure=("Expectation",)) for path in _networks(models)]
    rows = benchmark.side_by_side(trials)
    head = ("Network", "First decision", "Above the best known", "Bound ÷ the peer's")
    return report.table(
        (*head, "`auto`", "Peer", "0.1.0"),
        [_network(row, known[Path(row.ours.trial.source).stem]) for row in rows],
    )


def averse_networks(benchmark: Benchmark, models: Path) -> str:
    """The same under the semideviation."""
    trials = [Trial(path, "auto", 60) for path in _networks(models)]
    return report.comparison(benchmark.side_by_side(trials))


def large(benchmark: Benchmark, models: Path, collections: Path) -> str:
    """The two sizes of unit commitment, and semi."""
    semi = scenarios.copy(scenarios.SEMI, collections, benchmark.out)
    three, ten = (str(models / "uc" / f"{count}scenarios_r1") for count in (3, 10))
    trials = [Trial(three, "auto", 120), Trial(semi, "auto", 120), Trial(ten, "auto", 300)]
    rows = benchmark.side_by_side(trials)
    early = min((gap for seconds, gap in rows[0].ours.curve if seconds <= 30), default=float("inf"))
    return f"{report.comparison(rows)}\n\nuc with 3 scenarios: {report.percent(early)} at 30 s."


def _networks(models: Path) -> list[str]:
    return sorted(map(str, (models / "netdes" / "data").glob("network-*.dat")))


def _network(row: Three, best: float) -> list[str]:
    def above(record: Record) -> str:
        return "none" if record.objective is None else f"{record.objective / best - 1:+.1%}"

    return [
        report.name_of(row.ours),
        f"{row.ours.first:.1f} s",
        above(row.ours),
        f"{row.ours.bound / row.peer.bound:.3f}" if row.peer.bound > 0 else "it has none",
        *map(report.outcome, row),
    ]
