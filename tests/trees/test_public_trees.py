"""The public trees in SMPS format, whose optima are published or were found without our code."""

import pytest

import pyomo_meanrisk as mr

MEASURES = (mr.Expectation(), mr.Nested(mr.Semideviation(0.5)), mr.Semideviation(0.5))
#: The optima for those measures. The first are published, for probabilities that are not rescaled.
OPTIMA = {
    "pltexp/pltexpa-3-6": (-13.969368, -13.652082, -13.741380),
    "pltexp/pltexpa-4-6": (-19.599417, -19.010316, -19.251606),
    "pltexp/pltexpa-4-16": (-18.849337, -18.239784),
    "pltexp/pltexpa-6-6": (-28.134408,),
    "fxm/fxm-3-6": (18615.932, 18674.9908),
    "fxm/fxm-4-16": (18438.891,),
    "sgpf/sgpf5y-4": (-4031.391, -3729.13616, -3834.96951),
    "sgpf/sgpf5y-5": (-5201.282, -4660.99),
    "watson/wati-10-16": (-2158.7519,),
    "watson/wati-10-128": (-1637.8125,),
    "lands3/lands-dep": (722.583667,),
    "lands3/lands-indep": (719.206667,),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMA)
def test_the_public_trees(name, instances):
    problem = mr.Problem.from_smps(instances.parent / "collections" / "trees" / f"{name}.sto")
    for measure, optimum in zip(MEASURES, OPTIMA[name], strict=False):
        method = "auto" if measure == mr.Semideviation(0.5) else "nested"
        result = mr.solve(problem, measure, method)
        assert (result.status, "Turned to" in result.message) == ("optimal", False)
        assert (result.bound, result.objective) == pytest.approx((optimum, optimum), rel=2e-4)
