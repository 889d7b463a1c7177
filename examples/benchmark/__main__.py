"""Measure `auto` beside HiGHS on the extensive form, and repeat the paper's experiment.

python examples/benchmark --quick              about a minute, and needs no outside files
python examples/benchmark --instances FOLDER   the SIPLIB instances, and the paper's experiment

With --collections and --models there are further parts. See docs/benchmarks.md.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import coverage_study
import integers
import limits
import models
import scenarios
from runs import Benchmark

FARMER = "mpisppy.tests.examples.farmer"
Parts = dict[str, Callable[[Benchmark], str]]

QUICK: Parts = {
    "peer": lambda b: integers.instances(b, ["facility:40", f"{FARMER}:1000"], 10),
    "scaling": lambda b: integers.scaling(b, *(f"facility:{n}" for n in (10, 40, 100, 10, 20))),
    "paper": lambda b: integers.paper(b, range(1), 4),
}


def full(instances: Path, collections: Path | None, real: Path | None, seconds: float) -> Parts:
    """The parts that these folders allow."""
    sources = [*(str(instances / name) for name in integers.INSTANCES), f"{FARMER}:10000"]
    sizes = [*(f"sslp_10_50_{count}" for count in (100, 500, 1000)), "sslp_15_45_5", "dcap233_200"]
    parts: Parts = {
        "peer": lambda b: integers.instances(b, sources, 120),
        "scaling": lambda b: integers.scaling(b, *(str(instances / name) for name in sizes)),
        "paper": lambda b: integers.paper(b, range(10), seconds),
        "coverage": lambda b: coverage_study.table(b.out, 400),
    }
    if collections:
        parts["scenarios"] = lambda b: scenarios.tables(b, instances, collections)
        parts["limits"] = lambda b: limits.table(b, instances, collections)
    if real:
        parts["networks"] = lambda b: models.networks(b, real)
        parts["averse-networks"] = lambda b: models.averse_networks(b, real)
    if real and collections:
        parts["large"] = lambda b: models.large(b, real, collections)
    return parts


def folder(text: str) -> Path:
    """An argument that names a folder."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {text}")
    return Path(text).resolve()


def main() -> None:
    """Run the benchmark, and print its tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--quick", action="store_true", help="small generated problems")
    mode.add_argument("--instances", type=folder, metavar="FOLDER", help="SIPLIB's SMPS files")
    parser.add_argument("--collections", type=folder, metavar="FOLDER", help="more SMPS files")
    parser.add_argument("--models", type=folder, metavar="FOLDER", help="netdes and uc")
    parser.add_argument("--part", action="append", help="default: all that the folders allow")
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter with version 0.1.0")
    parser.add_argument("--paper-seconds", type=float, default=60, metavar="S", help="default: 60")
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"), metavar="FOLDER")
    arguments = parser.parse_args()

    folders = arguments.instances, arguments.collections, arguments.models
    parts = QUICK if arguments.quick else full(*folders, arguments.paper_seconds)
    if missing := [part for part in arguments.part or () if part not in parts]:
        parser.error(f"with these folders the parts are {', '.join(parts)}, and not {missing[0]}")
    benchmark, tables = Benchmark(arguments.out, arguments.release), []
    for part in arguments.part or parts:
        tables.append(parts[part](benchmark))
        print(tables[-1], end="\n\n", flush=True)
        (arguments.out / "tables.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
