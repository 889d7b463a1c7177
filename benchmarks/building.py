"""Making a problem from a deterministic model: on one core and on all, and from a large table.

Each measurement runs this file in a process of its own.
"""

import importlib.util
import os
import statistics
import subprocess
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import report

import pyomo_meanrisk as mr

_YEARS = 20
_HOURS = 720
_ZONES = 6
_TABLE_ROWS = 200_000
#: The function is called for this many rows of the table, and its time is scaled up.
_ROWS_BY_FUNCTION = 5_000
#: The two sides take turns this many times, so that the machine's drift reaches both alike.
_TURNS = 3


def table(_benchmark: Any) -> str:
    """Return the table. The model of oemof.solph is in it only if that is installed."""
    rows = []
    if importlib.util.find_spec("oemof") is not None:
        name = f"oemof.solph, {_YEARS} years of {_HOURS} hours"
        rows.append(_row(name, ("solph", None), "the same on one core", ("solph", 1)))
    name = f"{_TABLE_ROWS:,} rows of Params"
    rows.append(_row(name, ("params", None), "a function, on one core", ("function", 1)))
    return report.table(("Problem", "Built in", "Compared with", "Which takes", "Ratio"), rows)


def _row(name: str, ours: tuple[str, int | None], other: str, theirs: tuple[str, int]) -> list[str]:
    turns = [(_seconds(*ours), _seconds(*theirs)) for _ in range(_TURNS)]
    quick, slow = (statistics.median(side) for side in zip(*turns, strict=True))
    return [name, f"{quick:.1f} s", other, f"{slow:.1f} s", f"{slow / quick:.1f}"]


def _seconds(case: str, cores: int | None) -> float:
    limit = {} if cores is None else {"LOKY_MAX_CPU_COUNT": str(cores)}
    printed = subprocess.check_output([sys.executable, __file__, case], env=os.environ | limit)
    return float(printed.split()[-1])


def _energy_system(weather: pd.DataFrame) -> Any:
    """Return a model of some zones, each with wind, sun, diesel and a battery."""
    from oemof import solph
    from oemof.solph import Flow, Investment
    from oemof.solph.components import GenericStorage, Sink, Source

    hours = pd.date_range("2030-01-01", periods=_HOURS + 1, freq="h")
    system = solph.EnergySystem(timeindex=hours, infer_last_interval=False)
    for zone in range(_ZONES):
        bus = solph.Bus(label=f"bus {zone}")
        system.add(bus)
        for kind in ("wind", "sun"):
            supply = Flow(fix=weather[kind], nominal_capacity=Investment(ep_costs=30))
            system.add(Source(label=f"{kind} {zone}", outputs={bus: supply}))
        load = Flow(fix=weather["load"], nominal_capacity=10)
        system.add(
            Source(label=f"diesel {zone}", outputs={bus: Flow(variable_costs=0.3)}),
            Sink(label=f"load {zone}", inputs={bus: load}),
            Sink(label=f"spill {zone}", inputs={bus: Flow()}),
            GenericStorage(
                label=f"battery {zone}",
                inputs={bus: Flow(nominal_capacity=Investment(ep_costs=1))},
                outputs={bus: Flow()},
                nominal_capacity=Investment(ep_costs=4),
                inflow_conversion_factor=0.9,
            ),
        )
    return solph.Model(system)


def _newsvendor(row: Any) -> Any:
    m = pyo.ConcreteModel()
    m.demand = pyo.Param(initialize=row["demand"], mutable=True)
    m.price = pyo.Param(initialize=row["price"], mutable=True)
    m.now = pyo.Var(bounds=(0, None))
    m.later = pyo.Var(bounds=(0, None))
    m.meet = pyo.Constraint(expr=m.now + m.later >= m.demand)
    m.cost = pyo.Objective(expr=m.now + m.price * m.later)
    return m


def _measure(case: str) -> float:
    """Return the seconds that `from_deterministic` takes, without this process's imports."""
    rng = np.random.default_rng(0)
    scale = 1.0
    if case == "solph":
        importlib.import_module("oemof.solph")
        columns = ["wind", "sun", "load"]
        years = [pd.DataFrame(rng.random((_HOURS, 3)), columns=columns) for _ in range(_YEARS)]
        sizes = ["InvestmentFlowBlock.invest", "GenericInvestmentStorageBlock.invest"]
        arguments = (_energy_system, years, sizes)
    else:
        rows = pd.DataFrame(rng.uniform(1, 9, (_TABLE_ROWS, 2)), columns=["demand", "price"])
        arguments = (_newsvendor(rows.iloc[0]), rows, ["now"])
        if case == "function":
            arguments = (_newsvendor, rows[:_ROWS_BY_FUNCTION], ["now"])
            scale = _TABLE_ROWS / _ROWS_BY_FUNCTION
    from_deterministic = mr.Problem.from_deterministic
    began = time.perf_counter()
    from_deterministic(*arguments)
    return scale * (time.perf_counter() - began)


if __name__ == "__main__":
    print(_measure(sys.argv[1]))
