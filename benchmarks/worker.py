"""The process of one trial: ``python worker.py JSON``. Its last line has the figures, as JSON."""

import importlib
import json
import math
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from trial import Trial, goal_of

import pyomo_meanrisk as mr

Figures = dict[str, Any]
_EXAMPLES = Path(__file__).parents[1] / "examples"


def read_problem(trial: Trial) -> Any:
    """Read or build the problem that a trial names."""
    path = Path(trial.source)
    options: dict[str, Any] = {}
    if path.suffix == ".dat":  # netdes/data/network-NODES-SCENARIOS-...
        module = _import("netdes", path.parents[1])
        names = [f"Scenario{j}" for j in range(int(path.name.split("-")[2]))]
        options = {"path": str(path)}
    elif path.name.endswith("scenarios_r1"):  # uc/3scenarios_r1
        module = _import("uc_funcs", path.parent)
        count = int(path.name.partition("s")[0])
        names = [f"Scenario{j + 1}" for j in range(count)]
        options = {"scenario_count": count, "path": str(path)}
    elif path.name.startswith("grid:"):
        module = _import("grid", path.parent)
        _, scenarios, hours = path.name.split(":")
        names = module.scenario_names_creator(int(scenarios))
        options = {"hours": int(hours)}
    elif path.name.startswith("aircond:"):
        module = importlib.import_module("mpisppy.tests.examples.aircond")
        factors = [int(factor) for factor in path.name.split(":")[1:]]
        names = module.scenario_names_creator(math.prod(factors))
        options = {name: default for name, (_, default) in module.parms.items()}
        options["branching_factors"] = factors
    elif path.is_absolute():
        return mr.Problem.from_smps(path, sample=trial.sample, seed=1)
    else:
        name, scenarios, *seed = trial.source.split(":")
        module = _import(name, _EXAMPLES)
        if trial.method == "plugin":
            return module.build(int(scenarios))
        names = module.scenario_names_creator(int(scenarios))
        if seed:
            options = {"seed": int(seed[0])}
    return mr.Problem.from_scenario_creator(module.scenario_creator, names, **options)


def solve(problem: Any, trial: Trial) -> Figures:
    """Solve with one of our methods."""
    measure, limits = goal_of(trial)
    # An earlier checkout does not know these options.
    options = {"deterministic": trial.deterministic, "checkpoint": trial.checkpoint}
    options = {name: value for name, value in options.items() if value}
    if trial.killed_after is not None:
        killer = threading.Timer(trial.killed_after, os.kill, (os.getpid(), signal.SIGKILL))
        killer.daemon = True
        killer.start()
    began = time.perf_counter()
    result = mr.solve(
        problem,
        measure,
        trial.method,
        limits=limits,
        bound=trial.bound,
        gap=trial.gap,
        time_limit=trial.time_limit,
        workers=trial.workers,
        **options,
    )
    seconds = time.perf_counter() - began
    loading = seconds - result.seconds
    decisions = [mark.seconds for mark in result.history if mark.objective is not None]
    return {
        **_figures_of(result),
        "seconds": seconds,
        "scenarios": len(result.probabilities),
        "lps": result._details.lps,
        "first": loading + min(decisions, default=math.inf),
        "curve": [(loading + mark.seconds, mark.gap) for mark in result.history],
        "steps": {row[0]: row[1] for row in result._details.steps.rows},
    }


def solve_by_plugin(model: Any, trial: Trial) -> Figures:
    """Solve one Pyomo model, and time the way into and out of decomposition."""
    solver = pyo.SolverFactory("meanrisk")
    began = time.perf_counter()
    solver.solve(model, first_stage=[model.capacity], timelimit=trial.time_limit)
    outside = time.perf_counter() - began - solver.result.seconds
    return {**_figures_of(solver.result), "seconds": solver.result.seconds, "outside": outside}


def trace_frontier(problem: Any, _trial: Trial) -> Figures:
    """Trace the frontier of the semideviation."""
    points = mr.frontier(problem, mr.Semideviation)
    return {"optimal": points.status == "optimal", "seconds": points.seconds, "gap": 0.0}


def solve_each_weight(problem: Any, _trial: Trial) -> Figures:
    """Solve at each of the frontier's weights separately."""
    weights = [*(point.weight for point in mr.frontier(problem, mr.Semideviation)), 1]
    results = [mr.solve(problem, mr.Semideviation(weight), gap=1e-6) for weight in weights]
    return {
        "optimal": all(result.status == "optimal" for result in results),
        "seconds": sum(result.seconds for result in results),
        "gap": 0.0,
    }


def _peer(module: str) -> Callable[[Any, Trial], Figures]:
    """Return the runner of a peer, which is imported only by the trials that need it."""
    return lambda problem, trial: importlib.import_module(module).solve(problem, trial)


_RUNNERS: dict[str, Callable[[Any, Trial], Figures]] = {
    "plugin": solve_by_plugin,
    "frontier": trace_frontier,
    "weights": solve_each_weight,
    "highs": _peer("highs_peer"),
    "simplex": _peer("highs_peer"),
    "ipm": _peer("highs_peer"),
    "scip": _peer("scip_peer"),
    "mpi-sppy": _peer("mpisppy_peer"),
}


def _figures_of(result: Any) -> Figures:
    return {
        "optimal": result.status == "optimal",
        "gap": result.gap,
        "objective": result.objective,
        "bound": result.bound,
    }


def _import(name: str, folder: Path) -> Any:
    sys.path.insert(0, str(folder))
    return importlib.import_module(name)


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main() -> None:
    """Run the trial on the command line, and print its figures on the first rank."""
    trial = Trial(**json.loads(sys.argv[1]))
    _ = mr.solve  # Loads the solver before the clock runs.
    began = time.perf_counter()
    problem = read_problem(trial)
    reading = time.perf_counter() - began
    figures = _RUNNERS.get(trial.method, solve)(problem, trial)
    figures |= {"reading": reading, "megabytes": _peak_megabytes()}

    mpi = importlib.import_module("mpi4py.MPI") if trial.ranks > 1 else None
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(f"\n{json.dumps(figures)}", flush=True)
    if mpi is not None:
        mpi.Finalize()
    os._exit(0)  # A solver that is no longer needed may still be winding down.


if __name__ == "__main__":
    main()
