"""Problems with many scenarios: `auto` beside version 0.1.0, and beside HiGHS's LP solvers."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import report
from runs import Benchmark
from trial import Record, Trial

#: The peer's seconds.
PEER = 60


class Case(NamedTuple):
    """A problem of the collections."""

    name: str
    core: str
    stoch: str
    sample: int | None = None
    #: The seconds for version 0.1.0: None for 4 times what `auto` takes, and 0 if it refuses.
    release: float | None = 300
    #: Whether the core leaves out that it is to be maximized. As it stands, it is unbounded.
    maximize: bool = False


CASES = [
    Case("20term", "20term/20", "20term/20", 1000, release=None),
    Case("rand2-2000", "rand/rand2", "rand/rand2-2000", release=None),
    Case("rand0-2000", "rand/rand0", "rand/rand0-2000", release=None),
    Case("ssn", "ssn/ssn", "ssn/ssn", 1000),
    Case("stormg2-1000", "storm/stormg2", "storm/stormg2-1000"),
    Case("stormg2-125", "storm/stormg2", "storm/stormg2-125"),
    Case("phone", "phone/phone", "phone/phone"),
    Case("env-8232", "environ/env", "environ/env-8232"),
    Case("env-15", "environ/env", "environ/env-15"),
    Case("assets-large", "assets/assets", "assets/assets-large"),
    Case("lands", "lands/lands", "lands/lands", release=0),
    Case("gbd", "gbd/gbd", "gbd/gbd", release=0),
    Case("saphir-50", "saphir/saphir-50", "saphir/saphir-50", release=120, maximize=True),
]
SEMI = Case("semi-2-2", "semi/semi", "semi/semi-2-2")


def tables(benchmark: Benchmark, instances: Path, collections: Path) -> str:
    """The comparison, and the two measurements of growth and of one model."""
    rows, trials = [], {}
    for case in CASES:
        stem = copy(case, collections, benchmark.out)
        trials[case.name] = trial = Trial(stem, "auto", 300, sample=case.sample)
        if case.name == "ssn":  # Next to its partner, since the machine's speed drifts.
            larger = benchmark.run(replace(trial, sample=10_000))
        ours = benchmark.run(trial)
        limit = 4 * ours.seconds if case.release is None else case.release
        release = benchmark.old(replace(trial, time_limit=limit)) if limit else None
        peers = benchmark.peers(
            [replace(trial, method=m, time_limit=PEER) for m in ("simplex", "ipm")]
        )
        rows.append(_row(ours, release, min(peers, key=lambda r: (not r.optimal, r.seconds))))
    trial = Trial(str(instances / "sslp_10_50_1000"), "auto", 300)
    ours, release = benchmark.run(trial), benchmark.old(trial)
    rows.append(_row(ours, release, benchmark.run(replace(trial, method="peer", time_limit=PEER))))

    head = (
        "Problem",
        "Scenarios",
        "`auto`",
        "MB",
        "LPs",
        "Passes",
        "0.1.0",
        "MB",
        "0.1.0 ÷ `auto`",
    )
    smaller, one = (
        benchmark.run(trials["ssn"]),
        benchmark.run(Trial("one_model:1000", "plugin", 300)),
    )
    return (
        f"{report.table((*head, 'Peer'), rows)}\n\n"
        f"ssn with 10,000 samples takes {larger.seconds / smaller.seconds:.1f} times the time of "
        f"1,000, and {larger.megabytes / smaller.megabytes:.1f} times the memory.\n\n"
        f"One model: {one.reading:.1f} s to build, {one.seconds:.1f} s to search, and "
        f"{one.outside:.1f} s to split and to load back."
    )


def copy(case: Case, collections: Path, out: Path) -> str:
    """The files under one stem, which version 0.1.0 needs."""
    stem = out.resolve() / case.name
    for suffix, name in ((".cor", case.core), (".tim", case.core), (".sto", case.stoch)):
        shutil.copyfile(collections / (name + suffix), f"{stem}{suffix}")
    if case.maximize:
        core = Path(f"{stem}.cor")
        core.write_text(core.read_text().replace("ROWS", "OBJSENSE\n    MAX\nROWS", 1))
    return str(stem)


def _row(ours: Record, release: Record | None, peer: Record) -> list[str]:
    def whole(record: Record) -> Record:
        return replace(record, seconds=record.seconds + record.reading)

    old = ["refused" if ours.scenarios > 100_000 else "", "", ""]
    if release is not None:
        ratio = whole(release).seconds / whole(ours).seconds
        over = "" if release.optimal else "over "
        old = [report.outcome(whole(release)), f"{release.megabytes:.0f}", f"{over}{ratio:.1f}"]
    how = f" ({peer.trial.method})" if peer.optimal else ""
    return [
        report.name_of(ours),
        f"{ours.scenarios:,}",
        report.outcome(whole(ours)),
        f"{ours.megabytes:.0f}",
        f"{ours.lps:,}",
        f"{ours.lps / ours.scenarios:.2g}" if ours.lps > ours.scenarios / 100 else "under 0.01",
        *old,
        report.outcome(peer) + how,
    ]
