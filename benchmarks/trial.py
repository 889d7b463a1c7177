"""One measured run, made in a process of its own so that its peak memory is its own."""

import json
import math
import os
import subprocess
import sys
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

GAP = 1e-4
SEMIDEVIATION = ("Semideviation", 0.5)
RISK_NEUTRAL = ("Expectation",)
#: Seconds for building, and for a solver that is deaf to its limit, before a run is ended.
_OVERTIME = 180
_WORKER = Path(__file__).with_name("worker.py")


@dataclass(frozen=True)
class Trial:
    """What to run."""

    #: An SMPS stem or stoch file, ``module:scenarios[:seed]``, ``FOLDER/grid:scenarios:hours``,
    #: ``aircond:factor:factor...``, or a data file or folder of netdes or uc.
    source: str
    #: A method of `solve`, or one of the other runners in worker.py, such as "highs".
    method: str = "auto"
    time_limit: float = 300
    gap: float = GAP
    bound: str = "risk-adjusted"
    workers: int | None = None
    ranks: int = 1
    deterministic: bool = False
    #: Scenarios to draw from SMPS distributions.
    sample: int | None = None
    #: A measure's class and its arguments.
    measure: tuple[Any, ...] = SEMIDEVIATION
    #: The same for a measure that is limited, with the limit last.
    limit: tuple[Any, ...] = ()
    #: The folder of another checkout, to run that in place of this one.
    checkout: str | None = None
    #: A heuristic or cut family to do without.
    switched_off: str = ""
    #: The file in which to save the search, and from which to resume it.
    checkpoint: str | None = None
    #: The seconds of solving after which the process kills itself.
    killed_after: float | None = None
    #: Tells the repetitions of one run apart, so that each is made anew.
    repetition: int = 0


@dataclass(frozen=True)
class Record:
    """What a run reached. The defaults are those of a run that has failed."""

    trial: Trial
    seconds: float
    optimal: bool = False
    gap: float = math.inf
    objective: float | None = None
    bound: float = -math.inf
    megabytes: float = math.nan
    #: Whether the process crashed, or had to be ended.
    failed: bool = False
    #: Seconds for reading or building the problem.
    reading: float = 0.0
    #: For the plugin, the seconds outside the search.
    outside: float = 0.0
    scenarios: int = 0
    #: The scenario LPs that were solved.
    lps: int = 0
    #: Seconds until the first decision.
    first: float = math.inf
    #: Pairs of seconds and gap.
    curve: list[tuple[float, float]] = field(default_factory=list)
    #: The worker seconds of each step that ran.
    steps: dict[str, float] = field(default_factory=dict)


def measure(trial: Trial) -> Record:
    """Run a trial in a fresh interpreter."""
    command = [sys.executable, str(_WORKER), json.dumps(asdict(trial))]
    if trial.ranks > 1:
        command = [mpiexec(), "-n", str(trial.ranks), *command]
    environment = os.environ | {"MEANRISK_SWITCHED_OFF": trial.switched_off}
    if trial.checkout is not None:
        environment["PYTHONPATH"] = trial.checkout
    try:
        printed = subprocess.check_output(
            command, text=True, timeout=trial.time_limit + _OVERTIME, env=environment
        )
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
        if trial.killed_after is None:
            print(error, file=sys.stderr)
        return Record(trial, seconds=trial.time_limit, failed=True)
    return Record(trial, **json.loads(printed.splitlines()[-1]))


def mpiexec() -> str:
    """Return the launcher that the mpich package puts beside the interpreter."""
    return str(Path(sys.executable).with_name("mpiexec"))


def goal_of(trial: Trial) -> tuple[Any, list[Any]]:
    """Return a trial's measure and its limits."""
    import pyomo_meanrisk as mr

    def make(name: str, *arguments: Any) -> Any:
        if name == "Nested":
            return mr.Nested(make(*arguments[0]))
        return getattr(mr, name)(*arguments)

    limits = []
    if trial.limit:
        *limited, at_most = trial.limit
        limits.append(mr.Limit(make(*limited), at_most))
    return make(*trial.measure), limits
