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
WEIGHT = 0.5
#: Seconds for building, and for a solver that is deaf to its limit, before a run is ended.
_OVERTIME = 60


@dataclass(frozen=True)
class Trial:
    """What to run. A `source` is an SMPS stem, or ``module:scenarios[:seed]``."""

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
    #: Pairs of seconds and gap.
    curve: list[tuple[float, float]] = field(default_factory=list)


def measure(trial: Trial) -> Record:
    """Run a trial in a fresh interpreter."""
    command = [trial.python or sys.executable, __file__, json.dumps(asdict(trial))]
    try:
        printed = subprocess.check_output(command, text=True, timeout=trial.time_limit + _OVERTIME)
    except subprocess.TimeoutExpired:
        return Record(trial, False, trial.time_limit, math.inf, None, -math.inf, math.nan)
    return Record(trial, **json.loads(printed.splitlines()[-1]))


def _problem(trial: Trial) -> Any:
    import pyomo_meanrisk as mr

    if Path(trial.source).is_absolute():
        return mr.Problem.from_smps(trial.source, sample=trial.sample, seed=1)
    name, count, *seed = trial.source.split(":")
    if trial.method == "plugin":
        return importlib.import_module(name).build(int(count))
    sys.path.insert(0, str(Path(__file__).parents[1]))
    module, options = importlib.import_module(name), {"seed": int(seed[0])} if seed else {}
    names = module.scenario_names_creator(int(count))
    return mr.Problem.from_scenario_creator(module.scenario_creator, names, **options)


def _ours(problem: Any, trial: Trial) -> dict[str, Any]:
    import pyomo_meanrisk as mr

    began = time.perf_counter()
    result = mr.solve(
        problem,
        mr.Semideviation(WEIGHT),
        trial.method,
        bound=trial.bound,
        gap=GAP,
        time_limit=trial.time_limit,
        workers=trial.workers,
    )
    return {
        "optimal": result.status == "optimal",
        "seconds": time.perf_counter() - began,
        "gap": result.gap,
        "objective": result.objective,
        "bound": result.bound,
        "chosen": result.method,
        "scenarios": len(result.probabilities),
        "lps": result._details.lps if trial.python is None else 0,
        "curve": [(mark.seconds, mark.gap) for mark in result.history],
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
    """HiGHS with its default settings on the extensive form. Building the matrix is not timed."""
    import highspy
    import numpy as np

    import pyomo_meanrisk as mr
    from pyomo_meanrisk.measures import formula_of
    from pyomo_meanrisk.problem import Joined, source_of

    source = source_of(problem)
    families, outline, _ = source.read(range(len(problem.scenarios)))
    order = np.concatenate([family.members for family in families])
    formula = formula_of(mr.Semideviation(WEIGHT))
    p = Joined.of(families, outline.box).under(formula, source.probabilities[order])
    highs, a, curve = highspy.Highs(), p.matrix, []
    highs.silent()
    highs.setOptionValue("time_limit", trial.time_limit)
    if trial.method != "peer":
        highs.setOptionValue("solver", trial.method)
    limits = (p.lower, p.upper, p.row_lower, p.row_upper)
    highs.passModel(
        *a.shape[::-1],
        a.nnz,
        2,
        1,
        p.offset,
        p.cost,
        *limits,
        a.indptr,
        a.indices,
        a.data,
        1 * p.integer,
    )
    highs.cbMipInterrupt += lambda e: curve.append((e.data_out.running_time, e.data_out.mip_gap))
    began = time.perf_counter()
    highs.run()
    seconds, info = time.perf_counter() - began, highs.getInfo()
    optimal, integer = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal, p.integer.any()
    objective = info.objective_function_value if optimal or integer else math.inf
    return {
        "optimal": optimal,
        "seconds": seconds,
        "gap": info.mip_gap if integer else 0.0 if optimal else math.inf,
        "objective": objective if math.isfinite(objective) else None,
        "bound": info.mip_dual_bound if integer else objective if optimal else -math.inf,
        "curve": curve[:: 1 + len(curve) // 500],
    }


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
    print(json.dumps(figures | {"megabytes": peak}), flush=True)
    os._exit(0)  # A solver that lost a race may still be winding down.
