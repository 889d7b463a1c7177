"""Measure `auto` beside HiGHS on the extensive form, and repeat the paper's experiment.

python examples/benchmark --quick         about a minute, and needs no outside files
python examples/benchmark --data FOLDER   every table; docs/benchmarks.md says what FOLDER holds
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import integers
import limits
import models
import scenarios
from runs import Benchmark

FARMER = "mpisppy.tests.examples.farmer"
Parts = dict[str, Callable[[Benchmark], str]]

QUICK: Parts = {
    "instances": lambda b: integers.instances(b, ["facility:40", f"{FARMER}:1000"], 10),
    "scaling": lambda b: integers.scaling(b, *(f"facility:{n}" for n in (10, 40, 100, 10, 20))),
    "paper": lambda b: integers.paper(b, range(1), 4),
}


def full(data: Path) -> Parts:
    """The parts that read the public problems."""
    instances, collections, real = (data / name for name in ("instances", "collections", "models"))
    sources = [*(str(instances / name) for name in integers.INSTANCES), f"{FARMER}:10000"]
    sizes = [*(f"sslp_10_50_{count}" for count in (100, 500, 1000)), "sslp_15_45_5", "dcap233_200"]
    return {
        "networks": lambda b: models.networks(b, real),
        "averse-networks": lambda b: models.averse_networks(b, real),
        "power": lambda b: models.power(
            b, real, scenarios.copy(scenarios.SEMI, collections, b.out)
        ),
        "instances": lambda b: integers.instances(b, sources, 120),
        "scenarios": lambda b: scenarios.tables(b, instances, collections),
        "limits": lambda b: limits.table(b, instances, collections),
        "scaling": lambda b: integers.scaling(b, *(str(instances / name) for name in sizes)),
        "paper": lambda b: integers.paper(b, range(10), 60),
    }


def main() -> None:
    """Run the benchmark, and print its tables."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--quick", action="store_true", help="small generated problems")
    mode.add_argument("--data", type=Path, metavar="FOLDER", help="the public problems")
    parser.add_argument("--part", choices=full(Path()), action="append", help="default: all")
    parser.add_argument("--release", metavar="PYTHON", help="an interpreter with version 0.1.0")
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"), metavar="FOLDER")
    arguments = parser.parse_args()

    parts = QUICK if arguments.quick else full(arguments.data.resolve())
    if missing := [part for part in arguments.part or () if part not in parts]:
        parser.error(f"--part {missing[0]} needs --data")
    if arguments.data and not (arguments.data / "instances").is_dir():
        parser.error(f"{arguments.data} has no folder instances")
    benchmark, tables = Benchmark(arguments.out, arguments.release), []
    for part in arguments.part or parts:
        tables.append(parts[part](benchmark))
        print(tables[-1], end="\n\n", flush=True)
        (arguments.out / "tables.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
