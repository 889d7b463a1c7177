"""The two planners that a stochastic model is judged by: one with foresight, and one with none."""

import math
from dataclasses import replace

from ..measures import Formula, Measure, formula_of
from ..methods import Objective
from ..problem import Certain
from ..results import Result
from ..solving import Options, Run, running_on
from ..subproblems.tasks import MeanScenario, WaitAndSee


def with_foresight(run: Run, measure: Measure) -> tuple[float, float | None]:
    """The mean and the objective, if each scenario were known before the first stage.

    The second is None where the measure gives no way to split a first-stage cost outside it.
    """
    pool, plain = run.pool, Formula(1.0)
    neutral, averse = (Objective.of(pool, formula) for formula in (plain, formula_of(measure)))
    formula, outside, value = averse.formula, averse.outside, None
    costs = pool.run(WaitAndSee(plain, outside))
    if not outside.any():
        value = formula.value(costs, pool.p)
    elif not (formula.coupled or formula.quantiles):
        values = pool.run(WaitAndSee(formula.separable, outside))
        value = replace(plain, constant=formula.constant).value(values, pool.p)
    elif not (formula.targets or formula.chances):
        # A cost that is the same in all scenarios passes through such a measure, times its slope.
        value = formula.value(pool.run(WaitAndSee(plain, outside / formula.slope)), pool.p)
    mean = pool.units.to_user(neutral.formula.value(costs, pool.p))
    return mean, None if value is None else pool.units.to_user(value)


def on_the_mean(run: Run, measure: Measure) -> Result | str:
    """The mean scenario's decision, priced on all scenarios; or why there is none."""
    if (program := run.pool.run(MeanScenario())) is None:
        return "the scenarios differ in their variables or constraints, so they have no mean."
    seconds, given = run.clock.remaining / 4, run.options
    options = Options(
        "extensive",
        gap=given.gap,
        time_limit=seconds if math.isfinite(seconds) else None,
        workers=run.crew.share.workers.count,
        solver=given.solver,
        solver_options=given.solver_options,
    )
    with running_on(Certain(run.source, "mean", program), options) as alone:
        plan = alone.lead_to_result(
            measure, lambda: alone.solve(alone.begin(formula_of(measure)), measure)
        )
    if plan.objective is None:
        return f"the mean scenario has no solution: {plan.status}. {plan.message}".rstrip()
    return run.evaluate(measure, plan)
