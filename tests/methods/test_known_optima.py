"""The public instances, where present. MEANRISK_ALL_OPTIMA=1 runs the large ones in full."""

import csv
import os

import pytest

import pyomo_meanrisk as mr
from pyomo_meanrisk.measures import MEASURES

QUICK = ("farmer", "LandS", "sslp_5_25_50", "sslp_5_25_100", "sslp_15_45_5", "sizes3")
LARGE = (
    *("sslp_15_45_10", "sslp_10_50_50", "sslp_10_50_100", "sslp_10_50_500", "sslp_10_50_1000"),
    *("dcap233_200", "dcap233_500", "dcap332_200", "sizes10", "smkp_1"),
)


@pytest.mark.parametrize("name", QUICK + LARGE)
def test_the_interval_of_every_known_optimum_is_met(instances, name):
    with (instances / "optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["instance"] == name]
    problem, brief = (
        mr.Problem.from_smps(instances / name),
        name in LARGE and not os.environ.get("MEANRISK_ALL_OPTIMA"),
    )
    assert rows
    for row in rows[: 1 if brief else None]:
        measure = MEASURES[row["risk"]](
            *(float(row[key]) for key in ("weight", "target") if row[key])
        )
        result = mr.solve(problem, measure, time_limit=1 if brief else 200)
        lower, upper = float(row["lower"]), float(row["upper"])
        room = 1e-7 * abs(upper)
        for mark in (*result.history, result):
            assert mark.bound <= upper + room
            assert mark.objective is None or mark.objective >= lower - room
        assert name in LARGE or result.status == "optimal"


@pytest.mark.parametrize(
    ("bound", "value"),
    [("expectation", -121.6), ("wait-and-see", -114.488), ("risk-adjusted", -111.848)],
)
def test_root_bounds(instances, bound, value):
    problem = mr.Problem.from_smps(instances / "sslp_5_25_50")
    result = mr.solve(problem, mr.Semideviation(0.5), "dual", bound=bound, node_limit=1)
    assert result.bound == pytest.approx(value, rel=5e-4)
