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
    if Path(source).is_absolute():
        return Path(source).stem.replace("network-", "netdes ")
    module, count, *_ = source.split(":")
    return f"{module.rpartition('.')[2]}, {int(count):,} scenarios"


def comparison(rows: Sequence[tuple[Record, Record, Record | None]]) -> str:
    """`auto` beside the peer and version 0.1.0."""
    head = ("Problem", "First decision", "`auto`", "MB", "Peer", "MB", "Peer ÷ `auto`")
    return table(
        (*head, "0.1.0", "0.1.0 ÷ `auto`"),
        (
            (
                *(name_of(ours), f"{ours.first:.1f} s", outcome(ours), f"{ours.megabytes:.0f}"),
                *(outcome(peer), f"{peer.megabytes:.0f}", ratio(ours, peer)),
                *(outcome(old), ratio(ours, old)),
            )
            for ours, peer, old in rows
        ),
    )


def scaling(pairs: Sequence[tuple[Record, Record]]) -> str:
    """Pairs of runs of `auto`: a baseline, and one that differs in one way."""

    def label(record: Record) -> str:
        kinds = {"frontier": ", the frontier", "weights": ", its weights one by one"}
        how = ", 1 worker" if record.trial.workers == 1 else kinds.get(record.trial.method, "")
        return name_of(record) + (", 2 ranks" if record.trial.ranks == 2 else how)

    return table(
        ("Run", "Result", "MB", "Baseline", "Result", "Ratio of times"),
        (
            (
                label(run),
                outcome(run),
                f"{run.megabytes:.0f}",
                label(base),
                outcome(base),
                f"{run.seconds / base.seconds:.2f}",
            )
            for base, run in pairs
        ),
    )


def paper(rows: Sequence[Sequence[Record]]) -> str:
    """Gaps by seed, in the order of the columns."""
    head = (
        "Seed",
        "Extensive form",
        "`expectation`",
        "`wait-and-see`",
        "`risk-adjusted`",
        "`auto`",
        "0.1.0",
    )[: 1 + len(rows[0])]
    body = [(row[0].trial.source.split(":")[2], *(percent(r.gap) for r in row)) for row in rows]
    medians = [
        percent(statistics.median(r.gap for r in column)) for column in zip(*rows, strict=True)
    ]
    # A gap that is closed counts as the tolerance, so that every ratio exists.
    ratios = [
        statistics.median(max(row[k].gap, GAP) / max(row[2].gap, GAP) for row in rows)
        for k in range(len(rows[0]))
    ]
    return table(
        head,
        [
            *body,
            ("Median", *medians),
            ("Median ratio to `wait-and-see`", *(f"{r:.2g}" for r in ratios)),
        ],
    )


def plot(pairs: Sequence[tuple[Record, Record]], path: Path) -> None:
    """Gap against time, one panel for each problem that the peer has a search for."""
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


def outcome(record: Record | None) -> str:
    """The time of a run that was proven, and else its gap."""
    if record is None:
        return ""
    seconds = (
        f"{record.seconds:.{2 if record.seconds < 1 else 1 if record.seconds < 100 else 0}f} s"
    )
    if record.objective is None and not record.optimal:
        return f"no decision at {seconds}"
    return seconds if record.optimal else f"{percent(record.gap)} at {seconds}"


def ratio(ours: Record, other: Record | None) -> str:
    """Of the times where either run was proven, and else of the gaps."""
    if other is None or not (ours.optimal or math.isfinite(other.gap)):
        return ""
    if not (ours.optimal or other.optimal):
        return f"gap: {other.gap / ours.gap:.3g}"
    side = "under " if not ours.optimal else "" if other.optimal else "over "
    return f"time: {side}{other.seconds / ours.seconds:.3g}"


def percent(gap: float) -> str:
    """A gap as text."""
    return f"{100 * gap:.3g}%" if math.isfinite(gap) else "no gap"


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table in Markdown."""
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))
