"""HiGHS with its default settings on the extensive form. Building the matrix is not timed."""

import math
import time
from typing import Any

import highspy
import numpy as np
from trial import Trial, goal_of

from pyomo_meanrisk.measures import Cap, formula_of
from pyomo_meanrisk.problem.matrix.block_angular import BlockAngular
from pyomo_meanrisk.problem.matrix.cost_ranges import cost_ranges
from pyomo_meanrisk.problem.matrix.program import Program
from pyomo_meanrisk.problem.problem import source_of
from pyomo_meanrisk.problem.trees.extensive_form import TreeForm
from pyomo_meanrisk.problem.trees.risk import formulas_by_stage
from pyomo_meanrisk.subproblems.solvers.highs_instance import pass_program

#: The most points of the curve of gap against time.
_MOST_POINTS = 500


def solve(problem: Any, trial: Trial) -> dict[str, Any]:
    """Return the figures of HiGHS's run. A method other than "highs" names its LP solver."""
    program = _program(problem, *goal_of(trial))
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("time_limit", float(trial.time_limit))
    highs.setOptionValue("mip_rel_gap", trial.gap)
    if trial.method != "highs":
        highs.setOptionValue("solver", trial.method)
    pass_program(highs, program)
    curve = []
    highs.cbMipInterrupt += lambda e: curve.append((e.data_out.running_time, e.data_out.mip_gap))

    began = time.perf_counter()
    highs.run()
    figures: dict[str, Any] = {"seconds": time.perf_counter() - began}
    figures["optimal"] = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    info = highs.getInfo()
    objective = info.objective_function_value
    if program.integer.any():
        figures |= {"gap": info.mip_gap, "bound": info.mip_dual_bound}
        figures["objective"] = objective if math.isfinite(objective) else None
        figures["curve"] = curve[:: 1 + len(curve) // _MOST_POINTS]
    elif figures["optimal"]:
        figures |= {"gap": 0.0, "bound": objective, "objective": objective}
    return figures


def _program(problem: Any, measure: Any, limits: list[Any]) -> Program:
    """Each scenario that needs a big M gets one of its own, from the range of its cost."""
    source = source_of(problem)
    if source.tree is not None:
        form = TreeForm(source.tree)
        form.minimize_nested(formulas_by_stage(measure, source.tree))
        return form.program()
    families, first_stage, _ = source.read(range(len(problem.scenarios)))
    p = source.probabilities[np.concatenate([family.members for family in families])]
    formula, known = formula_of(measure).in_units(first_stage.sign), None
    caps = [Cap.of(limit, first_stage.sign, 1.0, 0.0, 0.0) for limit in limits]
    if formula.jumps or any(cap.formula.jumps for cap in caps):
        programs = [first_stage.impose(each) for family in families for each in family.programs()]
        known = cost_ranges(programs, len(first_stage.names))
    program = BlockAngular.of(families, first_stage.box).under(formula, p, caps, known)
    assert program.indicators is None, "some cost has no range"
    return program
