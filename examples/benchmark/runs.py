"""The runs of one benchmark, and their records."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import report
from trial import Record, Trial, measure


class Three(NamedTuple):
    """One problem in the hands of `auto`, of the peer, and of version 0.1.0 if that is there."""

    ours: Record
    peer: Record
    release: Record | None


class Benchmark:
    """Runs each trial once, and records it as soon as it is done."""

    def __init__(self, out: Path, release: str | None) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self.out, self.release, self.records = out, release, dict[Trial, Record]()
        (out / "records.jsonl").write_text("")

    def run(self, trial: Trial) -> Record:
        """The record of one trial."""
        if trial not in self.records:
            self.records[trial] = record = measure(trial)
            with (self.out / "records.jsonl").open("a") as file:
                print(json.dumps(asdict(record)), file=file)
            who = "0.1.0" if trial.python else trial.method
            print(f"{report.name_of(record)}, {who}: {report.outcome(record)}", file=sys.stderr)
        return self.records[trial]

    def peers(self, trials: list[Trial]) -> list[Record]:
        """The peer uses one core, so two of its runs go side by side, the longest first."""
        with ThreadPoolExecutor(2) as both:
            list(both.map(self.run, sorted(trials, key=lambda trial: -trial.time_limit)))
        return [self.records[trial] for trial in trials]

    def old(self, trial: Trial) -> Record | None:
        """The same trial on version 0.1.0."""
        return self.run(replace(trial, python=self.release)) if self.release else None

    def side_by_side(self, trials: list[Trial]) -> list[Three]:
        """Two problems at a time, so that the machine's drift reaches all three alike."""
        rows = []
        for pair in (trials[k : k + 2] for k in range(0, len(trials), 2)):
            ours, olds = zip(*((self.run(trial), self.old(trial)) for trial in pair), strict=True)
            peers = self.peers([replace(trial, method="peer") for trial in pair])
            rows += map(Three, ours, peers, olds)
        return rows
