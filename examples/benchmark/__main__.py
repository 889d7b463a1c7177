"""Measure `auto` beside HiGHS on the extensive form, and repeat the paper's experiment.

python examples/benchmark --quick              about a minute, and needs no outside files
python examples/benchmark --instances FOLDER   the SIPLIB instances, and the paper's experiment
python examples/benchmark --instances FOLDER --part scenarios --collections FOLDER --release PYTHON
"""

import argparse
import json
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from pathlib import Path

import report
import scenarios
from trial import Record, Trial, measure

FARMER = "mpisppy.tests.examples.farmer"
#: Here the peer gets 20 times as long as `auto` took. Elsewhere both get 120 s.
TWENTY_TIMES = ("sslp_15_45_10", "sslp_10_50_100")
INSTANCES = (
    "sslp_5_25_100",
    *TWENTY_TIMES,
    "dcap233_200",
    "dcap233_500",
    "dcap332_200",
    "sizes3",
    "sizes10",
    "smkp_1",
)
SEEDS = range(10)


class Benchmark:
    """Runs each trial once, and records it as soon as it is done."""

    def __init__(self, out: Path) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self.out, self.records = out, dict[Trial, Record]()
        (out / "records.jsonl").write_text("")

    def run(self, trial: Trial) -> Record:
        """The record of one trial."""
        if trial not in self.records:
            self.records[trial] = record = measure(trial)
            with (self.out / "records.jsonl").open("a") as file:
                print(json.dumps(asdict(record)), file=file)
            reached = f"{record.seconds:.1f} s, gap {record.gap:.3%}"
            print(f"{report.name_of(record)}, {trial.method}: {reached}", file=sys.stderr)
        return self.records[trial]

    def peers(self, trials: list[Trial]) -> list[Record]:
        """The peer uses one core, so two of its runs go side by side, the longest first."""
        with ThreadPoolExecutor(2) as both:
            list(both.map(self.run, sorted(trials, key=lambda trial: -trial.time_limit)))
        return [self.records[trial] for trial in trials]

    def against_peer(self, sources: list[str], seconds: float) -> str:
        """The main table, and its plot."""
        ours = [self.run(Trial(source, "auto", seconds)) for source in sources]
        limits = [20 * r.seconds if report.name_of(r) in TWENTY_TIMES else seconds for r in ours]
        peers = self.peers(
            [Trial(s, "peer", limit) for s, limit in zip(sources, limits, strict=True)]
        )
        pairs = list(zip(ours, peers, strict=True))
        report.plot(pairs, self.out / "gaps.png")
        return report.against_peer(pairs)

    def scaling(self, small: str, middle: str, large: str, traced: str, seconds: float) -> str:
        """Ten times the scenarios, half the workers, and a frontier against separate solves."""
        two = Trial(middle, "auto", 900, workers=2)
        pairs = [
            (Trial(small, "auto", seconds), Trial(large, "auto", 900)),
            (two, replace(two, workers=1)),
            (Trial(traced, "weights", 900), Trial(traced, "frontier", 900)),
        ]
        return report.scaling([(self.run(base), self.run(other)) for base, other in pairs])

    def paper(self, seeds: range, seconds: float) -> str:
        """Table 1 of the paper, on the stand-in plant."""
        sources = [f"batch_plant:10:{seed}" for seed in seeds]
        peers = self.peers([Trial(source, "peer", seconds) for source in sources])
        ways = [
            *(("dual", b) for b in ("expectation", "wait-and-see", "risk-adjusted")),
            ("auto", "risk-adjusted"),
        ]
        return report.paper(
            [
                [peer, *(self.run(Trial(source, method, seconds, bound)) for method, bound in ways)]
                for source, peer in zip(sources, peers, strict=True)
            ]
        )


def main() -> None:
    """Run the benchmark, and print its tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--quick", action="store_true", help="small generated problems")
    mode.add_argument("--instances", type=Path, metavar="FOLDER", help="the SMPS files")
    parser.add_argument(
        "--part",
        choices=["peer", "scaling", "paper", "scenarios"],
        action="append",
        help="default: all",
    )
    parser.add_argument("--collections", type=Path, metavar="FOLDER", help="for `scenarios`")
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter with version 0.1.0")
    parser.add_argument("--paper-seconds", type=float, default=15, metavar="S", help="default: 15")
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"), metavar="FOLDER")
    arguments = parser.parse_args()

    if arguments.quick:
        sources, seconds = ["facility:40", f"{FARMER}:1000"], 10.0
        sizes, plant = (
            ["facility:10", "facility:40", "facility:100", "facility:10"],
            (SEEDS[:1], 4.0),
        )
    else:
        folder, seconds, plant = (
            arguments.instances.resolve(),
            120.0,
            (SEEDS, arguments.paper_seconds),
        )
        sources = [*(str(folder / name) for name in INSTANCES), f"{FARMER}:10000"]
        sizes = [str(folder / f"sslp_10_50_{count}") for count in (100, 500, 1000)]
        sizes.append(str(folder / "sslp_15_45_5"))
        if missing := [
            stem for stem in sources[:-1] + sizes if not list(folder.glob(f"{Path(stem).name}.*"))
        ]:
            parser.error(f"these instances are missing: {', '.join(missing)}")

    benchmark, tables = Benchmark(arguments.out), []
    parts = {
        "peer": lambda: benchmark.against_peer(sources, seconds),
        "scaling": lambda: benchmark.scaling(*sizes, seconds),
        "paper": lambda: benchmark.paper(*plant),
    }
    if arguments.collections and arguments.release and arguments.instances:
        parts["scenarios"] = lambda: scenarios.tables(benchmark, arguments)
    elif "scenarios" in (arguments.part or ()):
        parser.error("--part scenarios needs --instances, --collections and --release")
    for part in arguments.part or parts:
        tables.append(parts[part]())
        print(tables[-1], end="\n\n", flush=True)
        (arguments.out / "tables.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
