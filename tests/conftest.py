import os
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "Agg"
pytest.register_assert_rewrite("random_problems")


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
