"""One measured run, in a process of its own so that its peak memory is its own."""

import importlib
import json
import math
import os
import resource
import subprocess
import sys
import time
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

GAP = 1e-4
#: Seconds for building, and for a solver that is deaf to its limit, before a run is ended.
_OVERTIME = 180


@dataclass(frozen=True)
class Trial:
    """What to run."""

    #: An SMPS stem, ``module:scenarios[:seed]``, or a data file or folder of netdes or uc.
    source: str
    #: A method of `solve`; "peer", or "simplex" or "ipm" for that on an LP; "plugin"; "frontier",
    #: or "weights" for the frontier's one by one.
    method: str
    time_limit: float
    bound: str = "risk-adjusted"
    workers: int | None = None
    #: Scenarios to draw from SMPS distributions.
    sample: int | None = None
    #: The interpreter of another installation, to run that in place of this one.
    python: str | None = None
    #: A measure's class and its arguments; and those of one that is limited, with the limit last.
    measure: tuple[Any, ...] = ("Semideviation", 0.5)
    limit: tuple[Any, ...] = ()
    ranks: int = 1


@dataclass(frozen=True)
class Record:
    """What a run reached."""

    trial: Trial
    optimal: bool
    seconds: float
    gap: float
    objective: float | None
    bound: float
    megabytes: float
    chosen: str = ""
    #: Seconds for reading or building, and for `plugin` those outside the search.
    reading: float = 0.0
    outside: float = 0.0
    scenarios: int = 0
    #: The scenario LPs that were solved.
    lps: int = 0
    #: Seconds until the first decision.
    first: float = math.inf
    #: Pairs of seconds and gap.
    curve: list[tuple[float, float]] = field(default_factory=list)


def measure(trial: Trial) -> Record:
    """Run a trial in a fresh interpreter."""
    command = [trial.python or sys.executable, __file__, json.dumps(asdict(trial))]
    if trial.ranks > 1:
        command = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(trial.ranks), *command]
    try:
        printed = subprocess.check_output(command, text=True, timeout=trial.time_limit + _OVERTIME)
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
        print(error, file=sys.stderr)
        return Record(trial, False, trial.time_limit, math.inf, None, -math.inf, math.nan)
    return Record(trial, **json.loads(printed.splitlines()[-1]))


def goal_of(trial: Trial) -> tuple[Any, list[Any]]:
    """A trial's measure and limits."""
    import pyomo_meanrisk as mr

    def make(name: str, *arguments: float) -> Any:
        return getattr(mr, name)(*arguments)

    limits = [mr.Limit(make(*trial.limit[:-1]), trial.limit[-1])] if trial.limit else []
    return make(*trial.measure), limits


def _problem(trial: Trial) -> Any:
    import pyomo_meanrisk as mr

    path = Path(trial.source)
    if path.suffix == ".dat":  # netdes/data/network-NODES-SCENARIOS-...
        names = [f"Scenario{j}" for j in range(int(path.name.split("-")[2]))]
        module, options = _module("netdes", path.parents[1]), {"path": str(path)}
    elif path.name.endswith("scenarios_r1"):
        count = int(path.name.partition("s")[0])
        module, names = _module("uc_funcs", path.parent), [f"Scenario{j + 1}" for j in range(count)]
        options = {"scenario_count": count, "path": str(path)}
    elif path.is_absolute():
        return mr.Problem.from_smps(path, sample=trial.sample, seed=1)
    else:
        name, count, *seed = trial.source.split(":")
        module = _module(name, Path(__file__).parents[1])
        if trial.method == "plugin":
            return module.build(int(count))
        names = module.scenario_names_creator(int(count))
        options = {"seed": int(seed[0])} if seed else {}
    return mr.Problem.from_scenario_creator(module.scenario_creator, names, **options)


def _module(name: str, folder: Path) -> Any:
    sys.path.insert(0, str(folder))
    return importlib.import_module(name)


def _ours(problem: Any, trial: Trial) -> dict[str, Any]:
    import pyomo_meanrisk as mr

    (goal, limits), began = goal_of(trial), time.perf_counter()
    result = mr.solve(
        problem,
        goal,
        trial.method,
        bound=trial.bound,
        gap=GAP,
        time_limit=trial.time_limit,
        workers=trial.workers,
        **({"limits": limits} if limits else {}),
    )
    seconds = time.perf_counter() - began
    loading = seconds - result.seconds
    decisions = [mark.seconds for mark in result.history if mark.objective is not None]
    return {
        "optimal": result.status == "optimal",
        "seconds": seconds,
        "gap": result.gap,
        "objective": result.objective,
        "bound": result.bound,
        "chosen": result.method,
        "scenarios": len(result.probabilities),
        "lps": result._details.lps if trial.python is None else 0,
        "first": loading + min(decisions, default=math.inf),
        "curve": [(loading + mark.seconds, mark.gap) for mark in result.history],
    }


def _plugin(model: Any, trial: Trial) -> dict[str, Any]:
    import pyomo.environ as pyo

    began, solver = time.perf_counter(), pyo.SolverFactory("meanrisk")
    solver.solve(model, first_stage=[model.capacity], timelimit=trial.time_limit)
    result = solver.result
    figures = {name: getattr(result, name) for name in ("seconds", "gap", "objective", "bound")}
    outside = time.perf_counter() - began - result.seconds
    return {"optimal": result.status == "optimal", "outside": outside, **figures}


def _frontier(problem: Any, trial: Trial) -> dict[str, Any]:
    import pyomo_meanrisk as mr

    points = mr.frontier(problem, mr.Semideviation)
    seconds = points.seconds
    if trial.method == "weights":
        weights = [*(point.weight for point in points), 1]
        seconds = sum(mr.solve(problem, mr.Semideviation(w), gap=1e-6).seconds for w in weights)
    figures = {"seconds": seconds, "gap": 0.0, "objective": None, "bound": -math.inf}
    return {"optimal": points.status == "optimal", **figures}


def _peer(problem: Any, trial: Trial) -> dict[str, Any]:
    import peer

    return peer.solve(problem, *goal_of(trial), trial.method, trial.time_limit)


if __name__ == "__main__":
    trial = Trial(**json.loads(sys.argv[1]))
    runners = dict.fromkeys(("peer", "simplex", "ipm"), _peer)
    runners |= {"frontier": _frontier, "weights": _frontier, "plugin": _plugin}
    _ = importlib.import_module("pyomo_meanrisk").solve  # Loads the solver before the clock runs.
    began, problem = time.perf_counter(), _problem(trial)
    reading = time.perf_counter() - began
    figures = runners.get(trial.method, _ours)(problem, trial) | {"reading": reading}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    mpi = importlib.import_module("mpi4py.MPI") if trial.ranks > 1 else None
    if mpi is None or mpi.COMM_WORLD.rank == 0:
        print(json.dumps(figures | {"megabytes": peak}), flush=True)
    if mpi is not None:
        mpi.Finalize()
    os._exit(0)  # A solver that is no longer needed may still be winding down.
