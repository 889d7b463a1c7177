"""Measure `auto` beside HiGHS, SCIP and mpi-sppy, and repeat the paper's experiment.

python benchmarks --quick              about a minute, and needs no outside files
python benchmarks --instances FOLDER   the SIPLIB instances, and the paper's experiment

With --collections and --models there are further parts. See docs/benchmarks.md.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import building
import coverage_study
import development
import large_first_stages
import limits
import long_runs
import many_scenarios
import other_tools
import siplib
import trees
from runs import Benchmark

from pyomo_meanrisk._switches import SWITCHES

#: By name, what runs each part and returns its table.
Parts = dict[str, Callable[[Benchmark], str]]

_FARMER = "mpisppy.tests.examples.farmer"
_COVERAGE_RUNS = 400


def quick_parts() -> Parts:
    """Return the parts that use small generated problems."""
    return {
        "siplib": lambda b: siplib.instances(b, ["facility:40", f"{_FARMER}:1000"], seconds=10),
        "scaling": lambda b: siplib.scaling(
            b,
            small="facility:10",
            large="facility:100",
            parallel="facility:20",
            traced="facility:10",
        ),
        "paper": lambda b: siplib.paper(b, seeds=range(1), seconds=4),
    }


def published_parts(arguments: argparse.Namespace) -> Parts:
    """Return the parts of the manual's page that the given folders allow."""
    instances, collections, models = arguments.instances, arguments.collections, arguments.models
    sources = [*(str(instances / name) for name in siplib.INSTANCES), f"{_FARMER}:10000"]
    scaled = {role: str(instances / name) for role, name in siplib.SCALED.items()}
    parts: Parts = {
        "siplib": lambda b: siplib.instances(b, sources, siplib.SECONDS),
        "scaling": lambda b: siplib.scaling(b, **scaled),
        "paper": lambda b: siplib.paper(b, range(10), arguments.paper_seconds),
        "scip": lambda b: other_tools.scip_table(b, instances),
        "mpi-sppy": other_tools.mpisppy_table,
        "hedging": lambda b: long_runs.hedging(b, instances),
        "building": building.table,
        "coverage": lambda b: coverage_study.table(b.out, _COVERAGE_RUNS),
    }
    if collections:
        parts["scenarios"] = lambda b: many_scenarios.tables(b, collections)
        parts["limits"] = lambda b: limits.table(b, instances, collections)
        parts["trees"] = lambda b: trees.tables(b, collections)
        parts["resuming"] = lambda b: long_runs.resuming(b, instances, collections)
    if models:
        parts["grid"] = lambda b: long_runs.large_scenarios(b, models, arguments.baseline)
        parts["networks"] = lambda b: large_first_stages.networks(b, models)
        parts["averse-networks"] = lambda b: large_first_stages.averse_networks(b, models)
    if models and collections:
        parts["large"] = lambda b: large_first_stages.large(b, models, collections)
        trials = development.quarter_hour_set(instances, collections, models)
        parts["deterministic"] = lambda b: long_runs.repeatable_runs(b, trials)
    return parts


def development_parts(arguments: argparse.Namespace) -> Parts:
    """Return the parts for judging a change, which run only if they are asked for."""
    folders = arguments.instances, arguments.collections, arguments.models
    if not all(folders):
        return {}
    trials = development.quarter_hour_set(*folders)
    unfinished = development.unfinished_set(*folders)
    switches = arguments.switch or SWITCHES
    parts: Parts = {
        "ablation": lambda b: development.ablation(b, trials, switches),
        "decisions": lambda b: development.decision_ablation(b, unfinished, switches),
    }
    if arguments.baseline:
        parts["baseline"] = lambda b: development.baseline(b, trials, arguments.baseline)
    return parts


def folder(text: str) -> Path:
    """Read an argument that names a folder."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"there is no folder {text}")
    return Path(text).resolve()


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the benchmark's command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--quick", action="store_true", help="small generated problems")
    mode.add_argument("--instances", type=folder, metavar="FOLDER", help="SIPLIB's SMPS files")
    parser.add_argument("--collections", type=folder, metavar="FOLDER", help="more SMPS files")
    parser.add_argument("--models", type=folder, metavar="FOLDER", help="netdes and uc")
    parser.add_argument("--part", action="append", help="default: all that the manual shows")
    parser.add_argument("--baseline", type=folder, metavar="FOLDER", help="another checkout")
    parser.add_argument("--switch", action="append", choices=SWITCHES, metavar="NAME")
    parser.add_argument("--paper-seconds", type=float, default=60, metavar="S", help="default: 60")
    parser.add_argument("--out", type=Path, default=Path("build/benchmark"), metavar="FOLDER")
    return parser


def main() -> None:
    """Run the benchmark, and print its tables."""
    parser = make_parser()
    arguments = parser.parse_args()
    usual = quick_parts() if arguments.quick else published_parts(arguments)
    parts = usual | development_parts(arguments)
    chosen = arguments.part or list(usual)
    for name in chosen:
        if name not in parts:
            parser.error(f"with these folders the parts are {', '.join(parts)}, and not {name}")

    benchmark = Benchmark(arguments.out)
    tables = []
    for name in chosen:
        tables.append(parts[name](benchmark))
        print(tables[-1], end="\n\n", flush=True)
        (arguments.out / "tables.md").write_text("\n\n".join(tables) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
