"""The programs that test_mpi.py launches: ``python jobs.py NAME``. They fail by assertion."""

import importlib
import math
import os
import signal
import sys
import time
from contextlib import nullcontext

import facility
import numpy as np
import pyomo.environ as pyo
import pytest
from mpi4py import MPI
from mpisppy.cylinders import spcommunicator
from mpisppy.cylinders.lagrangian_bounder import LagrangianOuterBound
from mpisppy.extensions.extension import Extension
from mpisppy.extensions.xhatxbar import XhatXbar
from mpisppy.spin_the_wheel import WheelSpinner
from mpisppy.tests.examples import farmer
from mpisppy.utils import cfg_vanilla, config
from random_limits import LimitedProblem, check_limited
from random_problems import RandomProblem, check
from random_trees import RandomTree

import pyomo_meanrisk as mr
from pyomo_meanrisk.cylinders import Cylinders
from pyomo_meanrisk.methods.dual.dual_function import DualFunction
from pyomo_meanrisk.methods.hedging.cylinder_search import CylinderSearch
from pyomo_meanrisk.methods.hedging.hub import RiskAdjustment
from pyomo_meanrisk.methods.hedging.stock_cylinders import check_wheel
from pyomo_meanrisk.problem.problem import source_of
from pyomo_meanrisk.solving.options import Options
from pyomo_meanrisk.solving.run import running
from pyomo_meanrisk.subproblems.parallel import ranks
from pyomo_meanrisk.subproblems.solvers.highs import Highs
from pyomo_meanrisk.subproblems.solvers.request import Solution
from pyomo_meanrisk.subproblems.tasks.proximal import SolveProximal
from pyomo_meanrisk.subproblems.tasks.scenario_lps import SolveScenarioLps

WORLD = MPI.COMM_WORLD
SEMI = mr.Semideviation(0.5)


def farm(count=6, **options):
    return mr.Problem.from_scenario_creator(
        farmer.scenario_creator, farmer.scenario_names_creator(count), **options
    )


def alone(problem, measure):
    return mr.solve(problem, measure, "extensive", gap=1e-9, comm=MPI.COMM_SELF, workers=1)


def assert_encloses(bound, optimum, objective, sign=1):
    assert sign * bound - 1e-3 <= sign * optimum <= sign * objective + 1e-3, (
        bound,
        optimum,
        objective,
    )


def own_methods():
    for seed in range(8):
        case, built = RandomProblem(seed, count=(5, 2)[seed % 2]), []

        def creator(name, case=case, built=built):
            built.append(name)
            return case.scenario_creator(name)

        problem = mr.Problem.from_scenario_creator(creator, case.names)
        for method in ("dual", "extensive", "auto"):
            result = mr.solve(problem, case.measure, method, gap=1e-6)
            check(case, result, case.optimum(), gap=1e-6)
            assert all(other == result for other in WORLD.allgather(result))
        assert {name for names in WORLD.allgather(built) for name in names} == set(case.names)
        # Three solves need one build, and the check that the creator is repeatable a second.
        assert max(map(built.count, built), default=0) <= 2
    result = mr.solve(farm(), SEMI, "lshaped", gap=1e-8)
    ours, theirs = (list(r.recourse("scen5").values()) for r in (result, alone(farm(), SEMI)))
    assert np.allclose(ours, theirs, atol=1e-3)
    assert len(mr.frontier(farm(), mr.Semideviation)) == len(
        mr.frontier(farm(), mr.Semideviation, comm=MPI.COMM_SELF)
    )
    assert len(mr.stability(farm(), SEMI, [3], replications=2).trials) == 2


def surcharges_reach_their_own_scenarios():
    """Land is planted only where a scenario's surcharge does not forbid it."""
    chosen, dear = np.array([0, 1, 1, 0, 1, 1], dtype=bool), np.array([1, 0, 0, 1])
    with running(farm(), Options()) as run:
        surcharges = np.outer(dear, [1e9] * 3)
        x = run.lead(
            lambda: run.pool.run(SolveScenarioLps(run.pool.first_stage.box, chosen, surcharges)).x
        )
    assert list(x.sum(axis=1) < 1e-6) == list(dear)


def limits_and_explanations():
    for seed in range(6):
        case = LimitedProblem(seed, count=4)
        for method in ("dual", "auto", *["hedging"] * (case.goal == "convex")):
            more = {"max_iterations": 5} if method == "hedging" else {}
            result = mr.solve(
                case.problem(), case.measure, method, limits=case.limits, gap=1e-6, **more
            )
            check_limited(case, result, case.optimum(), gap=None if more else 1e-6)
    comparison = mr.compare(farm(3), mr.Expectation())
    assert np.allclose((comparison.vss, comparison.evpi), (1150, 7015.556))
    result = mr.solve(farm(3), mr.Expectation(), "lshaped")
    if WORLD.rank == 1:
        assert math.isclose(result.duals("scen2")["ConstrainTotalAcreage"], -275 / 3)
    here, together = (
        mr.confidence(
            farm(),
            SEMI,
            result,
            6,
            2,
            comm=comm,
            gap=1e-9,
            scenario_names_creator=farmer.scenario_names_creator,
        )
        for comm in (MPI.COMM_SELF, WORLD)
    )
    assert np.allclose(here.optimum, together.optimum)

    def creator(name):
        m = farmer.scenario_creator(name)
        m.DevotedAcreage["CORN0"].bounds = {"scen3": (0, 9), "scen5": (10, 20)}.get(name, (0, 500))
        return m

    clash = mr.Problem.from_scenario_creator(creator, farmer.scenario_names_creator(6))
    assert "<= 9 in scenario 'scen3'" in mr.solve(clash, SEMI).message
    for refused in (
        lambda: mr.solve(farm(), mr.ValueAtRisk(1, 0.5), "hedging"),
        lambda: mr.solve(farm(), SEMI, "hedging", gap=0.1).duals("scen0"),
    ):
        with pytest.raises(mr.InputError, match="hedging method"):
            refused()


def hedging():
    for sign in map(int, sys.argv[3:]):
        problem = farm(sense=pyo.minimize if sign > 0 else pyo.maximize)
        measures = {
            "semi": [SEMI],
            "paper": [SEMI, mr.CentralDeviation(0.4), mr.ExpectedExcess(2, -1e5 * sign)],
            "tail": [mr.CVaR(1, 0.7), mr.WorstCase(0.5)],
        }
        for measure in measures[sys.argv[2]]:
            result = mr.solve(problem, measure, "hedging", gap=1e-3)
            assert (result.status, result.method) == ("optimal", "hedging"), result
            optimum = alone(problem, measure).objective
            for mark in (*result.history, result):
                assert_encloses(
                    mark.bound,
                    optimum,
                    mark.objective or sign * math.inf,
                    sign,
                )
            priced = mr.evaluate(problem, measure, result)
            assert math.isclose(priced.objective, result.objective, rel_tol=1e-9)


def hedging_on_random_problems():
    for seed in range(*map(int, sys.argv[2:])):
        case = RandomProblem(seed)
        bound = ("risk-adjusted", "wait-and-see")[seed % 2]
        check(
            case,
            mr.solve(case.problem(), case.measure, "hedging", bound=bound, max_iterations=6),
            case.optimum(),
        )


def lemma_4_1_alone_leaves_a_gap():
    result = mr.solve(farm(3), SEMI, "hedging", bound="wait-and-see", max_iterations=40)
    assert (result.status, result.nodes) == ("iteration_limit", 40)
    assert -108390 < result.bound <= -101483


def spin(problem, measure, **hub_options):
    cylinders = Cylinders(problem, measure, gap=0)
    wheel = WheelSpinner(
        cylinders.ph_hub(**hub_options), [cylinders.lagrangian_spoke(), cylinders.xhat_spoke()]
    )
    wheel.spin()
    return wheel


def windows_are_made_in_turn():
    made = []

    class SlowWindow(spcommunicator.SPWindow):
        def __init__(self, fields, comm):
            comm.Barrier()
            began = time.monotonic()
            time.sleep(0.3)
            made.extend([began, time.monotonic()])
            super().__init__(fields, comm)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(spcommunicator, "SPWindow", SlowWindow)
        spin(farm(3), SEMI, max_iterations=1)
    first, second = sorted(WORLD.allgather(made)[::3])
    assert first[1] <= second[0]


def rho_that_differs_by_scenario():
    checked = []

    class SumOfW(Extension):
        def miditer(self):
            models = [s._mpisppy_model for s in self.opt.local_scenarios.values()]
            assert np.allclose(
                np.sum([[w.value for w in m.W.values()] for m in models], axis=0), 0, atol=1e-6
            )
            checked.append(models[0].rho["ROOT", 0].value)

    def rho_setter(model):
        return [(id(v), 0.5 + int(model.name[0] == "B")) for v in model.DevotedAcreage.values()]

    wheel = spin(farm(3), SEMI, max_iterations=60, rho_setter=rho_setter, extensions=[SumOfW])
    if wheel.on_hub():
        assert math.isclose(checked[-1], 0.5 + 1 / 3)
        best = alone(farm(3), SEMI)
        assert_encloses(wheel.BestOuterBound, best.objective, wheel.BestInnerBound)
        # The hub itself is at the mean-risk optimum, which is far from the risk-neutral one.
        xbars = next(iter(wheel.spcomm.opt.local_scenarios.values()))._mpisppy_model.xbars
        assert np.allclose(
            [xbars["ROOT", k].value for k in range(3)], list(best.first_stage.values()), atol=5
        )


def solves_without_a_bound():
    attempt, calls = Highs.attempt, iter(range(10**9))

    def flaky(self, program, request):
        solution = attempt(self, program, request)
        return (
            Solution(values=solution.values)
            if WORLD.rank == 1 and next(calls) % 11 < 2
            else solution
        )

    optimum = alone(farm(3), SEMI).objective
    Highs.attempt = flaky
    result = mr.solve(farm(3), SEMI, "hedging", max_iterations=30)
    assert math.isfinite(result.bound)
    assert all(mark.bound <= optimum + 1e-3 for mark in (*result.history, result))


def a_spoke_without_need_solution():
    """mpi-sppy's development version calls the spoke's methods with fewer arguments."""

    def main(self):
        self.lagrangian_prep()
        self.send_bound(self.lagrangian(warmstart=None))
        while not self.got_kill_signal():
            self.do_while_waiting_for_new_Ws(warmstart=None)

    stock, LagrangianOuterBound.main = LagrangianOuterBound.main, main
    result = mr.solve(farm(3), SEMI, "hedging", gap=1e-2)
    LagrangianOuterBound.main = stock
    assert_encloses(result.bound, alone(farm(3), SEMI).objective, result.objective)
    assert result.status == "optimal"


def other_units_and_orders():
    """Ranks agree on the units and on the order of the first stage."""
    case = RandomProblem(5, "continuous", False, count=6, plain=True).in_other_units(5)

    def creator(name):
        m = case.scenario_creator(name)
        if name != case.names[0]:
            m._mpisppy_node_list[0].nonant_vardata_list.reverse()
        return m

    problem = mr.Problem.from_scenario_creator(creator, case.names)
    for method in ("lshaped", "dual", "hedging"):
        result = mr.solve(problem, case.measure, method, gap=1e-3, node_limit=40)
        check(case, result, case.optimum())
        assert result.gap < 0.1, result
    case = RandomProblem(1, "continuous", False, count=400, plain=True).with_shared_recourse(1)
    check(case, mr.solve(case.problem(), case.measure, gap=1e-6), case.optimum(), gap=1e-6)


def stock(kind, count=3, creator=farmer.scenario_creator, **options):
    cfg = config.Config()
    for group in ("popular", "two_sided", "ph", "lagrangian", "xhatshuffle"):
        getattr(cfg, f"{group}_args")()
    cfg.solver_name = "appsi_highs"
    cfg.default_rho = 1
    cfg.max_iterations = 4
    cfg.linearize_proximal_terms = True
    names = farmer.scenario_names_creator(count)
    return getattr(cfg_vanilla, kind)(cfg, creator, None, names, scenario_creator_kwargs=options)


def stock_cylinders_are_refused_where_wrong():
    def refusal(measure, cylinder, problem=None):
        ours = Cylinders(problem or small, measure)
        try:
            check_wheel([cylinder, ours.xhat_spoke()])
        except mr.InputError as error:
            return str(error)
        return ""

    def of_class(name):
        module, kind = name.split(".")
        kind = getattr(importlib.import_module(f"mpisppy.cylinders.{module}"), kind)
        return stock("lagrangian_spoke") | {"spoke_class": kind}

    small, tail = farm(3), mr.CVaR(1, 0.7)
    outer = [
        "lagrangian_bounder.LagrangianOuterBound",
        "lagranger_bounder.LagrangerOuterBound",
        "subgradient_bounder.SubgradientOuterBound",
        "fwph_spoke.FrankWolfeOuterBound",
        "reduced_costs_spoke.ReducedCostsSpoke",
        "hub.PHHub",
        "hub.LShapedHub",
    ]
    exact = [
        "xhatshufflelooper_bounder.XhatShuffleInnerBound",
        "xhatlooper_bounder.XhatLooperInnerBound",
        "xhatxbar_bounder.XhatXbarInnerBound",
        "xhatspecific_bounder.XhatSpecificInnerBound",
        "lshaped_bounder.XhatLShapedInnerBound",
        "slam_heuristic.SlamMaxHeuristic",
        "cross_scen_spoke.CrossScenarioCutSpoke",
        "hub.CGHub",
    ]
    silent = ["ph_dual_spoke.PHDualSpoke", "relaxed_ph_spoke.RelaxedPHSpoke"]
    for measure, wrong in [
        (mr.Expectation(), []),
        (SEMI, exact),
        (mr.CVaR(0.3, 0.7, mean_weight=0.7), exact),
        (tail, outer + exact),
    ]:
        partner = Cylinders(small, measure).xhat_spoke()
        for name in outer + exact + silent:
            with (
                pytest.raises(mr.InputError, match=name.split(".")[1])
                if name in wrong
                else nullcontext()
            ):
                check_wheel([of_class(name), partner])

    wrapped = stock(
        "xhatshuffle_spoke", 3, mr.expected_excess_creator(farmer.scenario_creator, 2, 5)
    )
    assert not refusal(mr.ExpectedExcess(2, 5), wrapped)
    assert "not this wheel's measure" in refusal(mr.ExpectedExcess(2, 6), wrapped)
    assert "not this wheel's measure" in refusal(mr.Expectation(), wrapped)
    assert "names" in refusal(mr.Expectation(), stock("lagrangian_spoke", 4))
    limited, outside = farm(3), farm(3)
    source_of(limited).limits = (mr.Limit(tail, at_most=0),)
    source_of(outside).outside_cost = (np.array([-1.0, 0, 0]), 0.0)
    assert "limits" in refusal(mr.Expectation(), stock("xhatshuffle_spoke"), limited)
    assert not refusal(mr.Expectation(), stock("lagrangian_spoke"), limited)
    assert "outside" in refusal(mr.Expectation(), stock("lagrangian_spoke"), outside)

    ours = Cylinders(small, tail)
    with pytest.raises(mr.InputError, match="XhatXbar cannot extend"):
        check_wheel([ours.ph_hub(extensions=[XhatXbar])])
    # Also on the rank that would run nothing but the stock spoke.
    with pytest.raises(mr.InputError, match="LagrangianOuterBound"):
        WheelSpinner(ours.ph_hub(), [stock("lagrangian_spoke"), ours.xhat_spoke()]).spin()


def stock_cylinders_that_are_kept_give_true_bounds():
    problem = farm(3, sense=pyo.maximize)
    optimum = alone(problem, SEMI).objective
    ours = Cylinders(problem, SEMI, workers=1)
    for hub, spoke in [
        (stock("ph_hub", sense=pyo.maximize), ours.lagrangian_spoke()),
        # HiGHS has run with another number of threads on the hub's rank by now.
        (ours.ph_hub(max_iterations=4), stock("lagrangian_spoke", sense=pyo.maximize)),
    ]:
        wheel = WheelSpinner(hub, [spoke, ours.xhat_spoke()])
        wheel.spin()
        if wheel.on_hub():
            assert_encloses(wheel.BestOuterBound, optimum, wheel.BestInnerBound, -1)
            assert math.isfinite(wheel.BestOuterBound - wheel.BestInnerBound)
    if wheel.on_hub():
        highs = wheel.spcomm.opt.local_scenarios["scen0"]._solver_plugin._solver_model
        assert highs.getOptionValue("threads")[1] == 1
        assert highs.getInfo().valid


def ranks_divide_a_cpu_quota():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
        patch.setattr(ranks, "cpu_quotas", lambda: {"job": 13, f"task{WORLD.rank}": 3 + WORLD.rank})
        assert WORLD.allgather(ranks.cores_of_rank(WORLD)) == [3, 4, 4]


def hubs_last_average(problem, **options):
    """Return, on the first rank, where the hub ends when it minimizes the expectation."""
    average = []
    enditer = RiskAdjustment.enditer

    def note_average(self):
        model = next(iter(self.opt.local_scenarios.values()))._mpisppy_model
        average[:] = [model.xbars["ROOT", k].value for k in range(len(model.xbars))]
        enditer(self)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RiskAdjustment, "enditer", note_average)
        # Without word from the spokes, the hub makes all its iterations.
        patch.setattr(CylinderSearch, "send", lambda self, findings: None)
        mr.solve(problem, mr.Expectation(), "hedging", gap=0, **options)
    return average


def the_hub_steers_by_a_limit():
    """The hub's own average goes to the optimum under the limit."""
    limits = [mr.Limit(mr.WorstCase(1, mean_weight=0), at_most=-57_000)]
    best = mr.solve(farm(3), mr.Expectation(), "extensive", limits=limits, comm=MPI.COMM_SELF)
    average = hubs_last_average(farm(3), limits=limits, max_iterations=150)
    if WORLD.rank == 0:
        assert np.allclose(average, list(best.first_stage.values()), atol=5), average


def spokes_reach_the_search_during_the_hubs_first_iteration():
    def solve_nothing(self, context):
        while True:
            context.clock.check()
            time.sleep(0.01)

    optimum = alone(farm(3), SEMI).objective
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SolveProximal, "run", solve_nothing)
        start = alone(farm(3), SEMI)
        result = mr.solve(farm(3), SEMI, "hedging", gap=1e-3, start=start)
        # Here the spokes have to improve on both the first bound and the rounded decision.
        names = facility.scenario_names_creator(3)
        integer = mr.Problem.from_scenario_creator(facility.scenario_creator, names)
        improved = mr.solve(integer, SEMI, "hedging", gap=0.15)
    assert (result.status, result.nodes) == (improved.status, improved.nodes) == ("optimal", 0)
    assert improved.objective >= mr.evaluate(integer, SEMI, improved).objective - 1e-3
    assert_encloses(result.bound, optimum, result.objective)


def a_wheel_ends_when_nothing_has_improved():
    result = mr.solve(farm(3), SEMI, "hedging", bound="expectation", max_stalled_iterations=3)
    assert result.status == "stalled"
    assert result.nodes >= 3


def a_resumed_spoke_starts_from_the_saved_multipliers():
    path = WORLD.bcast(os.path.abspath("wheel.ckpt"))
    first = mr.solve(farm(3), SEMI, "hedging", gap=1e-2, checkpoint=path)
    bounds = []
    evaluate = DualFunction.evaluate

    def note_bound(self, *arguments, **keywords):
        value = evaluate(self, *arguments, **keywords)
        bounds.append(self.search.objective.to_user(value.bound))
        return value

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DualFunction, "evaluate", note_bound)
        second = mr.solve(farm(3), SEMI, "hedging", gap=1e-5, checkpoint=path)
    assert second.status == "optimal"
    if WORLD.rank == 1:
        # At zero multipliers, the bound is the wait-and-see value of −115,406.
        assert bounds[0] > first.bound - 2000 > -110_000, (bounds, first)


def dual_takes_over_from_a_wheel_without_a_decision():
    def build(remainder_and_divisor):
        remainder, divisor = remainder_and_divisor
        m = pyo.ConcreteModel()
        m.x = pyo.Var(domain=pyo.Integers, bounds=(0, 200))
        m.k = pyo.Var(domain=pyo.Integers, bounds=(0, 200))
        m.divide = pyo.Constraint(expr=m.x == divisor * m.k + remainder)
        m.cost = pyo.Objective(expr=m.x)
        return m

    def solve(*congruences):
        problem = mr.Problem.from_deterministic(build, congruences, "x")
        return mr.solve(problem, SEMI, "hedging", max_stalled_iterations=2)

    least = next(x for x in range(200) if (x % 3, x % 5, x % 7) == (2, 3, 4))
    assert solve((2, 3), (3, 5), (4, 7)).objective == pytest.approx(least)
    assert solve((0, 2), (1, 4)).status == "infeasible"


def rho_suits_scenarios_whose_own_optima_are_all_zero():
    """The expected distance from a demand is least at the median."""

    def build(demand):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(bounds=(0, None))
        m.distance = pyo.Var()
        m.above = pyo.Constraint(expr=m.distance >= m.x - demand)
        m.below = pyo.Constraint(expr=m.distance >= demand - m.x)
        m.cost = pyo.Objective(expr=m.distance)
        return m

    problem = mr.Problem.from_deterministic(build, [1000, 2000, 9000], "x")
    average = hubs_last_average(problem, max_iterations=60)
    assert WORLD.rank != 0 or average == pytest.approx([2000], abs=50), average


def a_signal_to_one_spoke_ends_the_wheel():
    gather = CylinderSearch.gather

    def signal_once(self, values):
        patch.undo()
        signal.raise_signal(signal.SIGTERM)
        return gather(self, values)

    with pytest.MonkeyPatch.context() as patch:
        if WORLD.rank == 1:
            patch.setattr(CylinderSearch, "gather", signal_once)
        result = mr.solve(farm(3), SEMI, "hedging", max_iterations=5000)
    assert result.status == "interrupted"
    assert result.nodes < 5000


def no_free_threshold():
    for measure in (SEMI, mr.CVaR(1, 0.7)):
        wheel = spin(farm(3), measure, max_iterations=5)
        assert wheel.spcomm.opt.nonant_length == 3
        assert not wheel.on_hub() or math.isfinite(wheel.BestOuterBound)


def trees():
    nested = mr.Nested(SEMI)
    for seed in range(3):
        tree = RandomTree(seed, stages=4, ragged=seed == 1, independent=seed == 2)
        tree.check(tree.from_creator(), nested, "nested")
    tree.check(tree.from_deterministic(), mr.CVaR(1, 0.7))
    tree.check(tree.from_deterministic(), SEMI)

    tree = RandomTree(28, "all")
    problem = tree.from_creator()
    result = tree.check(problem, nested)
    assert mr.evaluate(problem, nested, result).objective == pytest.approx(result.objective)
    assert len(mr.frontier(problem, nested)) > 1
    with pytest.raises(mr.InputError, match="two stages"):
        mr.compare(tree.from_creator(), nested)


def hedging_on_subtrees():
    tree = RandomTree(28, "all")
    for measure in (mr.Nested(SEMI), mr.CVaR(1, 0.7)):
        result = mr.solve(tree.from_creator(), measure, "hedging", max_iterations=20)
        assert result.method == "hedging"
        assert_encloses(result.bound, tree.optimum(measure), result.objective)
        tree.check_plan(result)


if __name__ == "__main__":
    for name in sys.argv[1].split(","):
        globals()[name]()
    print("done")
