import os
from pathlib import Path

import pyomo.environ as pyo
import pytest

os.environ["MPLBACKEND"] = "Agg"
pytest.register_assert_rewrite("random_problems", "random_trees")

# The oldest Pyomo that we allow lacks these interfaces. There its own one to HiGHS stands in.
for name in ("highs", "scip_direct", "scip_persistent"):
    if name not in pyo.SolverFactory:
        pyo.SolverFactory.register(name)(pyo.SolverFactory.get_class("appsi_highs"))


@pytest.fixture
def instances():
    """The public instances: MEANRISK_INSTANCES, or shared/instances beside the checkout."""
    default = Path(__file__).parents[2] / "shared" / "instances"
    folder = Path(os.environ.get("MEANRISK_INSTANCES", default))
    if not (folder / "optima.csv").exists():
        pytest.skip("the public instances are not present")
    return folder


@pytest.fixture
def farmer():
    """mpi-sppy's farmer model, as a function that makes a problem of it."""
    from mpisppy.tests.examples import farmer

    import pyomo_meanrisk as mr

    def make(count=3, **options):
        names = farmer.scenario_names_creator(count)
        return mr.Problem.from_scenario_creator(farmer.scenario_creator, names, **options)

    return make
