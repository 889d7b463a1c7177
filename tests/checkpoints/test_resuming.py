"""A run that resumes from any of another's checkpoints ends at the optimum by enumeration.

MEANRISK_CHECKPOINT_PROBLEMS=1000 makes the long run.
"""

import dataclasses
import math
import os

import numpy as np
import pyomo.environ as pyo
import pytest
from random_limits import LimitedProblem, check_limited
from random_problems import MEASURES, RandomProblem, check

import pyomo_meanrisk as mr
from pyomo_meanrisk.checkpoints import file, keeper
from pyomo_meanrisk.problem.matrix import first_stage
from pyomo_meanrisk.results.result import details_of
from pyomo_meanrisk.subproblems import local_scenarios

FIRST = int(os.environ.get("MEANRISK_FIRST_SEED", 0))
SEEDS = range(FIRST, FIRST + int(os.environ.get("MEANRISK_CHECKPOINT_PROBLEMS", 20)))
GAP = 1e-6


def every_checkpoint(problem, measure, method, path, **options):
    """Solve, and return what a save at each check of the clock would have written."""
    saves = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            keeper.Keeper, "_save_if_due", lambda self, search: remember(self, search, saves)
        )
        mr.solve(problem, measure, method, checkpoint=path, deterministic=True, **options)
    return [*saves, file.read(path)]


def remember(own_keeper, search, saves):
    if own_keeper._can_save(search):
        saves.append(own_keeper._checkpoint_of(search))


def methods_for(case):
    return ["dual", "auto", *["lshaped"] * case.suits_lshaped]


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_resuming_from_any_moment(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    if seed % 2:
        monkeypatch.setattr(first_stage, "_MAX_LOG2_LISTABLE_DECISIONS", -1)
    case, verify, options = RandomProblem(seed), check, {}
    if seed % 4 == 2:
        case = case.in_other_units(seed)
    if seed % 4 == 3:
        case, verify = LimitedProblem(seed), check_limited
        options["limits"] = case.limits
    problem, optimum, path = case.problem(), case.optimum(), tmp_path / "run.ckpt"

    method = rng.choice(methods_for(case))
    first_gap = 0.3 if seed % 5 == 0 else GAP
    saves = every_checkpoint(problem, case.measure, method, path, gap=first_gap, **options)
    for k in sorted({*rng.integers(len(saves), size=2), len(saves) - 1}):
        file.write(path, saves[k])
        next_method = method if rng.random() < 0.7 else rng.choice(methods_for(case))
        result = mr.solve(
            problem,
            case.measure,
            next_method,
            gap=GAP,
            checkpoint=path,
            deterministic=True,
            **options,
        )
        verify(case, result, optimum, gap=GAP)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_another_measure_starts_its_bounds_afresh(seed, tmp_path):
    # The costs of the three cases are the same, since only a problem's measure is set here.
    problem = RandomProblem(seed, measure="worst", plain=True).problem()
    for name in ("worst", MEASURES[seed % 5], "worst"):
        case = RandomProblem(seed, measure=name, plain=True)
        result = mr.solve(problem, case.measure, gap=GAP, checkpoint=tmp_path / "run.ckpt")
        check(case, result, case.optimum(), gap=GAP)


def test_a_finished_run_is_not_done_again(farmer, tmp_path):
    problem, measure = farmer(12), mr.Semideviation(0.5)
    first = mr.solve(problem, measure, "lshaped", checkpoint=tmp_path / "run.ckpt")
    again = mr.solve(problem, measure, "lshaped", checkpoint=tmp_path / "run.ckpt")
    assert (again.status, again.first_stage) == ("optimal", first.first_stage)
    assert (again.objective, again.bound) == pytest.approx((first.objective, first.bound))
    assert details_of(again).lps == 0 < details_of(first).lps
    assert "Resumed after" in again.message
    assert again.recourse("scen3") == pytest.approx(first.recourse("scen3"))


def test_a_run_without_time_keeps_the_file(farmer, tmp_path):
    path, problem = tmp_path / "run.ckpt", farmer()
    mr.solve(problem, mr.Expectation(), checkpoint=path)
    before = path.read_bytes()
    assert mr.solve(problem, mr.Expectation(), checkpoint=path, time_limit=0).objective is None
    assert path.read_bytes() == before


@pytest.mark.slow
def test_a_tree_goes_on_node_by_node(tmp_path, monkeypatch):
    """Runs of a few nodes each reach the optimum, which no single one of them does."""
    import facility

    monkeypatch.setattr(first_stage, "_MAX_LOG2_LISTABLE_DECISIONS", -1)
    problem = mr.Problem.from_scenario_creator(
        facility.scenario_creator, facility.scenario_names_creator(3)
    )
    measure = mr.Semideviation(0.5)
    whole = mr.solve(problem, measure)
    bounds = [-math.inf]
    options = {"node_limit": 8, "deterministic": True, "checkpoint": tmp_path / "run.ckpt"}
    while (result := mr.solve(problem, measure, "lshaped", **options)).status != "optimal":
        assert bounds[-1] <= result.bound <= whole.objective + 1e-6
        bounds.append(result.bound)
        assert len(bounds) < 200
    assert len(bounds) > 2
    assert result.objective == pytest.approx(whole.objective, rel=2e-4)


@pytest.mark.slow
def test_multipliers_pass_between_other_groups_of_scenarios(farmer, tmp_path, monkeypatch):
    problem, measure, path = farmer(24), mr.Semideviation(0.5), tmp_path / "run.ckpt"
    optimum = mr.solve(problem, measure, "extensive", gap=1e-8).objective
    saves = every_checkpoint(problem, measure, "dual", path, gap=1e-4)
    late = saves[-1]._replace(
        parts={
            k: v for k, v in saves[-1].parts.items() if k in ("problem", "bounds", "dual/bundle")
        }
    )
    late.parts["bounds"] = {"methods": np.array([], dtype=str), "values": np.zeros(0)}
    late.parts["decisions"] = saves[0].parts["decisions"]
    file.write(path, late)
    monkeypatch.setattr(local_scenarios, "_FEWEST_GROUPS", 6)
    result = mr.solve(problem, measure, "dual", checkpoint=path, deterministic=True)
    # Only the multipliers were left in the file, and the first pass at them is nearly optimal.
    bounds = [mark.bound for mark in result.history if math.isfinite(mark.bound)]
    assert next(bound for bound in bounds if bound > bounds[0]) == pytest.approx(optimum, rel=2e-4)


@dataclasses.dataclass(frozen=True)
class AllButUnweighted(mr.Measure):
    """Its value is so far below the costs that the search restarts in a smaller unit."""

    weight: float = 1.0
    mean_weight = 1e-9

    def terms(self):
        return [mr.AboveTarget(100)]


def purchase():
    def build(demand):
        m = pyo.ConcreteModel()
        m.now, m.later = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
        m.meet = pyo.Constraint(expr=m.now + m.later >= demand)
        m.cost = pyo.Objective(expr=m.now + 2 * m.later)
        return m

    return mr.Problem.from_deterministic(build, [1, 2, 3], "now")


def test_no_save_during_a_restart_loses_the_decision(tmp_path):
    saves = every_checkpoint(purchase(), AllButUnweighted(), "lshaped", tmp_path / "run.ckpt")
    factors = [save.header["precautions"]["objective_factor"] for save in saves]
    assert factors[-1] < factors[0]
    has_decision = [len(save.parts["decisions"]["x"]) > 0 for save in saves]
    assert has_decision == sorted(has_decision)


def test_another_measure_does_not_inherit_the_objectives_unit(tmp_path):
    path = tmp_path / "run.ckpt"
    factors = []
    for measure in (AllButUnweighted(), mr.Expectation()):
        mr.solve(purchase(), measure, "lshaped", checkpoint=path)
        factors.append(file.read(path).header["precautions"]["objective_factor"])
    assert factors[0] < factors[1] == 1
