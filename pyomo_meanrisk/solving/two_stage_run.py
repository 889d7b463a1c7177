"""The course of a solve of two stages, by any method."""

from pyomo_meanrisk.measures import Measure, formula_of
from pyomo_meanrisk.results.result import Result

from .hedging_run import solve_by_hedging
from .run import Run


def solve_two_stages(run: Run, measure: Measure) -> Result:
    """Solve by the method of the run's options. Every rank makes this call, and gets the result."""
    if run.options.method == "hedging":
        return solve_by_hedging(run, measure)

    def search_for_decision() -> Result:
        run.open_checkpoint(formula_of(measure))
        search = run.begin(formula_of(measure))
        with run.saving(search):
            return run.solve(search, measure)

    return run.lead_to_result(measure, search_for_decision)
