"""The initialization and each heuristic by itself, on a network whose best design is known."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from mpisppy.utils.sputils import attach_root_node

import pyomo_meanrisk as mr
from pyomo_meanrisk.heuristics import registry, sub_mip
from pyomo_meanrisk.heuristics.covering import covering
from pyomo_meanrisk.heuristics.initialization import initialize
from pyomo_meanrisk.heuristics.repair import repair_and_offer
from pyomo_meanrisk.measures import formula_of
from pyomo_meanrisk.scheduling.scheduler import Scheduler
from pyomo_meanrisk.scheduling.steps import Step
from pyomo_meanrisk.search.proposals import Proposals
from pyomo_meanrisk.solving.options import Options
from pyomo_meanrisk.solving.run import running

TOWNS = range(6)
#: A pipe straight to each town costs 10. The trunk costs 12, and each branch from it 1.
STRAIGHT, SHARED = 10 * len(TOWNS), 12 + len(TOWNS)


def creator(town):
    """One town needs water, and a pipe carries ten times what it needs."""
    m = pyo.ConcreteModel()
    m.pipes = pyo.Set(
        initialize=[("trunk", 0), *((kind, t) for kind in ("own", "branch") for t in TOWNS)]
    )
    m.built = pyo.Var(m.pipes, within=pyo.Binary)
    m.flow = pyo.Var(m.pipes, within=pyo.NonNegativeReals)
    m.fits = pyo.Constraint(m.pipes, rule=lambda m, *k: m.flow[k] <= 10 * m.built[k])
    m.junction = pyo.Constraint(expr=m.flow["trunk", 0] == sum(m.flow["branch", :]))
    m.need = pyo.Constraint(
        TOWNS, rule=lambda m, t: m.flow["own", t] + m.flow["branch", t] == int(t == town)
    )
    price = {"trunk": 12, "own": 10, "branch": 1}
    m.cost = pyo.Objective(expr=sum(price[k[0]] * m.built[k] for k in m.pipes))
    attach_root_node(m, 0, [m.built])
    return m


@pytest.fixture
def search():
    problem = mr.Problem.from_scenario_creator(creator, TOWNS)
    with running(problem, Options(time_limit=100)) as run:
        search = run.begin(formula_of(mr.Semideviation(0.5)))
        initialize(search)
        yield search


def run(search, heuristic, until=lambda: False):
    scheduler = Scheduler(search, [Step(heuristic.__name__, heuristic(search))])
    while scheduler.run_for(0.01) and not until():
        continue
    scheduler.close()
    return search.progress.incumbent


def propose_both_designs(search):
    """Only the first town wants a pipe of its own."""
    names = search.pool.first_stage.names
    x = [
        [0.1 * (name in ("built[trunk,0]", f"built[branch,{t}]")) for name in names] for t in TOWNS
    ]
    x[0] = [0.1 * (name == "built[own,0]") for name in names]
    search.cache.proposals = Proposals(np.array(x), np.full(len(x), 1 / len(x)))


def test_the_initialization_bounds_each_scenario_by_its_own_lp(search):
    assert search.progress.bound == pytest.approx(10 / 10)


def test_the_covering_decision_rounds_every_proposal_up(search):
    search.evaluate(covering(search, search.cache.proposals))
    assert search.progress.incumbent == pytest.approx(STRAIGHT)


def test_rounding_is_no_worse_than_covering(search):
    assert run(search, registry.rounding) <= STRAIGHT + 1e-6


def test_a_decision_with_infeasible_recourse_is_repaired(search):
    list(repair_and_offer(search, np.zeros(len(search.objective.outside))))
    assert SHARED <= search.progress.incumbent <= STRAIGHT + SHARED


def test_slope_scaling_finds_what_scenarios_can_share(search):
    propose_both_designs(search)
    assert run(search, registry.slope_scaling) == pytest.approx(SHARED)


@pytest.mark.parametrize("largest", [10**6, 100])
def test_consensus_fixing_solves_what_the_proposals_leave_open(search, largest, monkeypatch):
    monkeypatch.setattr(sub_mip, "_MOST_NONZEROS", largest)
    found = run(search, registry.consensus_fixing, until=lambda: search.progress.best is not None)
    assert found == pytest.approx(STRAIGHT) if largest > 100 else found <= STRAIGHT + SHARED


def test_the_neighbourhood_grows_until_it_holds_the_better_design(search):
    search.evaluate(covering(search, search.cache.proposals))
    assert run(search, registry.neighbourhood_search) == pytest.approx(SHARED)


def test_tee_says_what_each_step_cost_and_found(capsys):
    mr.solve(mr.Problem.from_scenario_creator(creator, TOWNS), mr.Expectation(), tee=True)
    table = capsys.readouterr().out.partition("worker seconds")[2]
    assert [line.split()[0] for line in table.splitlines()[1:3]] == ["initialization", "rounding"]


def test_mir_cuts_ask_for_whole_pipes_and_keep_every_design(search):
    search.evaluate(covering(search, search.cache.proposals))
    run(search, registry.mir_cuts)
    cuts, names = np.array(search.evaluator.cuts.mir_cuts), search.pool.first_stage.names
    for shared in itertools.product([False, True], repeat=len(TOWNS)):
        pipes = [f"built[{'branch' if shared[t] else 'own'},{t}]" for t in TOWNS]
        x = np.isin(names, pipes + ["built[trunk,0]"] * any(shared))
        assert (cuts @ np.append(x, 1) <= 1e-9).all()
    # The scenario LPs are content with a tenth of each pipe.
    prices = search.cache.expected_value_problem.cost[: len(names)]
    assert prices @ search.cache.proposals.x[-1] > SHARED / 2


def test_mir_cuts_are_skipped_where_the_first_stage_explains_little_of_the_gap(search):
    search.cache.start = covering(search, search.cache.proposals)
    search.evaluate(search.cache.start)
    run(search, registry.mir_cuts)
    assert not len(search.evaluator.cuts.mir_cuts)


def test_the_local_master_finds_the_better_design_by_cuts_alone(search):
    search.evaluate(covering(search, search.cache.proposals))
    assert run(search, registry.local_master) == pytest.approx(SHARED)


def test_a_share_of_the_proposals_is_covered(search):
    x = np.zeros((5, len(search.objective.outside)))
    x[:1, 0], x[:2, 1] = 0.1, 0.1
    proposals = Proposals(x, np.full(5, 0.2))
    assert list(covering(search, proposals, 0.7)[:3]) == [0, 1, 0]


def crates(size):
    """Whole crates have to fill the van exactly, which their LP always can."""
    m = pyo.ConcreteModel()
    m.van, m.crates = pyo.Var(within=pyo.Integers, bounds=(1, 10**6)), pyo.Var(within=pyo.Integers)
    m.full = pyo.Constraint(expr=size * m.crates == m.van)
    m.cost = pyo.Objective(expr=m.van)
    attach_root_node(m, 0, [m.van])
    return m


def test_a_decision_with_no_integer_recourse_is_repaired():
    with running(mr.Problem.from_scenario_creator(crates, [6, 3]), Options()) as opened:
        search = opened.begin(formula_of(mr.Expectation()))
        initialize(search)
        list(repair_and_offer(search, np.array([11.0])))
        assert search.progress.incumbent == 12


def test_each_heuristic_has_a_switch(search, monkeypatch):
    monkeypatch.setattr(type(search.pool.first_stage), "is_listable", False)
    names = [heuristic.name for heuristic in registry.HEURISTICS]
    for name in names:
        monkeypatch.setenv("MEANRISK_SWITCHED_OFF", name)
        assert {step.name for step in registry.steps(search)} == set(names) - {name}
