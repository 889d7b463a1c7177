"""Measurements for judging a change: against another checkout, and with a part switched off.

Both use one set that spans the families of problems, and takes about a quarter of an hour. Each
problem has a gap that is reached well within the time limit, so that times can be compared.

A primal heuristic seldom shortens a proof. So a second set has problems that the time limit
ends, and there the decisions are compared.
"""

import importlib.util
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import report
from runs import Benchmark
from trial import RISK_NEUTRAL, Record, Trial

_SECONDS = 120
#: The time limit for problems on which decisions are compared.
_SHORT_SECONDS = 60
#: A step that took less than this share of a run's worker seconds cannot have mattered in it.
_NEGLIGIBLE_SHARE = 0.005
#: The parts that are not steps, each with a test of whether it can have run.
_APPLIES: dict[str, Callable[[Record], bool]] = {
    "fractional_cuts": lambda record: "lshaped" in record.steps and "rounding" in record.steps,
    "initial_cuts": lambda record: "rounding" in record.steps,
    "dual_sharing": lambda record: "lshaped" in record.steps,
    "bunching": lambda record: "lshaped" in record.steps and record.scenarios >= 100,
    "lp_warm_up": lambda record: "dual" in record.steps,
}


def quarter_hour_set(instances: Path, collections: Path, models: Path) -> list[Trial]:
    """Return the trials. Unit commitment is among them only if Egret is installed."""
    networks = models / "netdes" / "data"
    trials = [
        Trial(str(instances / "sslp_15_45_10")),
        Trial(str(instances / "sslp_10_50_50")),
        Trial(
            str(instances / "sslp_10_50_100"), measure=RISK_NEUTRAL, limit=("CVaR", 1, 0.99, -230)
        ),
        Trial(str(instances / "dcap233_200")),
        Trial(str(instances / "sizes3")),
        Trial(str(instances / "smkp_1"), gap=0.005),
        Trial(str(networks / "network-10-30-H-01.dat")),
        Trial(str(networks / "network-30-10-L-01.dat")),
        Trial(str(networks / "network-30-30-H-01.dat"), gap=0.45),
        Trial(str(collections / "semi" / "semi-2-2.sto"), gap=0.45),
        Trial("batch_plant:10:0", gap=0.015),
        Trial("facility:40"),
        Trial(str(collections / "20term" / "20"), sample=500),
        Trial(str(collections / "ssn" / "ssn"), sample=500),
        Trial(str(collections / "storm" / "stormg2-1000.sto")),
        Trial(str(collections / "rand" / "rand0-2000.sto")),
        Trial(str(collections / "environ" / "env-8232.sto")),
        Trial(str(collections / "gbd" / "gbd"), sample=100_000),
    ]
    if importlib.util.find_spec("egret") is not None:
        trials.append(Trial(str(models / "uc" / "3scenarios_r1"), gap=0.01))
    return [replace(trial, time_limit=_SECONDS) for trial in trials]


def unfinished_set(instances: Path, collections: Path, models: Path) -> list[Trial]:
    """Return trials that end at their time limit, one of them under a tight limit on risk."""
    networks = models / "netdes" / "data"
    trials = [
        Trial(str(networks / "network-30-30-H-02.dat"), measure=RISK_NEUTRAL),
        Trial(str(networks / "network-50-10-L-02.dat")),
        Trial(str(collections / "semi" / "semi-2-2.sto")),
        Trial("batch_plant:30:0"),
        Trial(str(instances / "dcap233_200"), measure=RISK_NEUTRAL, limit=("CVaR", 1, 0.9, 2957)),
    ]
    return [replace(trial, time_limit=_SHORT_SECONDS) for trial in trials]


def baseline(benchmark: Benchmark, trials: list[Trial], checkout: Path) -> str:
    """Run each trial here and in another checkout, one right after the other."""
    rows, ratios = [], []
    for trial in trials:
        ours = benchmark.run(trial)
        theirs = benchmark.run(replace(trial, checkout=str(checkout)))
        ratios.append(ours.seconds / theirs.seconds)
        outcomes = [report.outcome(ours), report.outcome(theirs)]
        rows.append(
            [report.name_of(ours), report.percent(trial.gap), *outcomes, f"{ratios[-1]:.2f}"]
        )
    rows.append(["Geometric mean", "", "", "", f"{statistics.geometric_mean(ratios):.2f}"])
    return report.table(("Problem", "Gap", "Here", "Baseline", "Here ÷ baseline"), rows)


def ablation(benchmark: Benchmark, trials: list[Trial], switches: Sequence[str]) -> str:
    """Run each trial with every part on, and then without each part that has run in it."""
    ratios: dict[str, dict[str, float]] = {switch: {} for switch in switches}
    for trial in trials:
        whole = benchmark.run(trial)
        for switch in switches:
            if _has_run(switch, whole):
                without = benchmark.run(replace(trial, switched_off=switch))
                ratios[switch][report.name_of(whole)] = without.seconds / whole.seconds
    head = ("Switched off", "Problems", "Time without ÷ with", "Gains most on", "Loses most on")
    return report.table(head, [report.summary_of_ratios(each, ratios[each]) for each in switches])


def decision_ablation(benchmark: Benchmark, trials: list[Trial], switches: Sequence[str]) -> str:
    """Run each trial without each heuristic that has run in it, and compare the objectives."""
    rows = []
    for trial in trials:
        whole = benchmark.run(trial)
        for switch in switches:
            if switch in whole.steps and _has_run(switch, whole):
                without = benchmark.run(replace(trial, switched_off=switch))
                name = report.name_of(whole) + (" under a limit" if trial.limit else "")
                rows.append([f"`{switch}`", name, _loss(whole, without)])
    return report.table(("Switched off", "Problem", "The objective is worse by"), sorted(rows))


def _loss(whole: Record, without: Record) -> str:
    """Return how much worse the decision is without a heuristic."""
    if without.objective is None:
        return "none either way" if whole.objective is None else "no decision"
    if whole.objective is None:
        return "a decision only without it"
    return f"{(without.objective - whole.objective) / abs(whole.objective):+.2%}"


def _has_run(switch: str, record: Record) -> bool:
    if switch in _APPLIES:
        return _APPLIES[switch](record)
    return record.steps.get(switch, 0) > _NEGLIGIBLE_SHARE * sum(record.steps.values())
