"""The benchmark's tables, in Markdown, and its plot."""

import math
import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path

from trial import GAP, Record


def name_of(record: Record) -> str:
    """An instance's name in tables."""
    source = record.trial.source
    if source.endswith("scenarios_r1"):
        return f"uc, {Path(source).name.partition('s')[0]} scenarios"
    if Path(source).name.startswith("grid:"):
        _, count, hours = Path(source).name.split(":")
        return f"grid, {count} scenarios of {int(hours):,} hours"
    if Path(source).is_absolute():
        stem = Path(source).stem
        return {"20": "20term"}.get(stem, stem.replace("network-", "netdes "))
    if source.startswith("aircond:"):
        return f"aircond, {math.prod(map(int, source.split(':')[1:])):,} scenarios"
    module, count, *_ = source.split(":")
    return f"{module.rpartition('.')[2]}, {int(count):,} scenarios"


def comparison(pairs: Iterable[tuple[Record, Record]]) -> str:
    """Return the table of `auto` beside HiGHS on the extensive form."""
    head = ("Problem", "First decision", "`auto`", "MB", "HiGHS", "MB", "HiGHS ÷ `auto`")
    rows = [
        [
            name_of(ours),
            f"{ours.first:.1f} s",
            outcome(ours),
            f"{ours.megabytes:.0f}",
            outcome(highs),
            f"{highs.megabytes:.0f}",
            ratio(ours, highs),
        ]
        for ours, highs in pairs
    ]
    return table(head, rows)


def plot(pairs: Sequence[tuple[Record, Record]], path: Path) -> None:
    """Gap against time, one panel for each problem that HiGHS has a search for."""
    from matplotlib.figure import Figure

    pairs = [pair for pair in pairs if pair[1].curve]
    columns = min(len(pairs), 3)
    rows = math.ceil(len(pairs) / columns)
    figure = Figure((3.4 * columns, 2.5 * rows + 0.4), layout="constrained")
    for k, pair in enumerate(pairs, 1):
        ax = figure.add_subplot(rows, columns, k, title=name_of(pair[0]), yscale="log")
        for record, label, color in zip(
            pair, ("auto", "HiGHS on the extensive form"), ("#1f6fb2", "#d9730d"), strict=True
        ):
            points = [*record.curve, (record.seconds, record.gap)]
            shown = [(t, 100 * min(max(gap, GAP), 1)) for t, gap in points if math.isfinite(gap)]
            ax.plot(
                [t for t, _ in shown],
                [gap for _, gap in shown],
                drawstyle="steps-post",
                color=color,
                label=label if k == 1 else None,
                marker="o",
                markevery=[-1] if shown else None,
            )
        ax.set_yticks([0.01, 0.1, 1, 10, 100], ["0.01%", "0.1%", "1%", "10%", "100%"])
        ax.minorticks_off()
        ax.grid(linewidth=0.4)
    figure.supxlabel("seconds", fontsize="medium")
    figure.supylabel("gap", fontsize="medium")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def outcome(record: Record) -> str:
    """Return the time of a run that reached its gap, and else the gap that it did reach."""
    if record.failed:
        return "failed"
    if record.seconds < 1:
        seconds = f"{record.seconds:.2f} s"
    elif record.seconds < 100:
        seconds = f"{record.seconds:.1f} s"
    else:
        seconds = f"{record.seconds:.0f} s"
    if record.optimal:
        return seconds
    if record.objective is None:
        return f"no decision at {seconds}"
    return f"{percent(record.gap)} at {seconds}"


def ratio(ours: Record, other: Record) -> str:
    """Return the ratio of the times if either run reached its gap, and else that of the gaps."""
    if other.failed:
        return ""
    times = other.seconds / ours.seconds
    if ours.optimal:
        return f"time: {times:.3g}" if other.optimal else f"time: over {times:.3g}"
    if other.optimal:
        return f"time: under {times:.3g}"
    return f"gap: {other.gap / ours.gap:.3g}" if math.isfinite(other.gap) else ""


def summary_of_ratios(setting: str, ratios: dict[str, float]) -> list[str]:
    """Return a row with the count, geometric mean, greatest and least of ratios by problem."""
    if not ratios:
        return [f"`{setting}`", "0", "", "", ""]
    ranked = sorted(ratios, key=ratios.__getitem__)
    ends = [f"{name}: {ratios[name]:.2f}" for name in (ranked[-1], ranked[0])]
    mean = statistics.geometric_mean(ratios.values())
    return [f"`{setting}`", str(len(ratios)), f"{mean:.2f}", *ends]


def percent(gap: float) -> str:
    """A gap as text."""
    if not math.isfinite(gap):
        return "no gap"
    return f"{100 * gap:.3g}%" if gap < 1 else f"{gap:,.0%}"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table in Markdown."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
