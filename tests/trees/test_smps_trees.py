"""The forms in which SMPS files state a tree, against a model that is written out by hand.

In each of four periods we buy `x`, and all purchases so far must cover that period's demand `d`.
"""

import re

import pyomo.environ as pyo
import pytest

import pyomo_meanrisk as mr

WEIGHT = 0.5
PERIODS = range(4)
#: The core's numbers: prices, demands, capacities, the yield of x1, a range and a constant.
CORE_NUMBERS = {
    **{"c0": 3, "c1": 2, "c2": 4, "c3": 7, "d0": 1, "d1": 5, "d2": 10, "d3": 20},
    **{"u0": 50, "u1": 50, "u2": 50, "u3": 50, "yield": 1, "range2": 100, "constant": 0},
}
CORE = """NAME buy
ROWS
 N cost
 G d0
 G d1
 G d2
 G d3
COLUMNS
 x0 cost 3 d0 1
 x0 d1 1 d2 1
 x0 d3 1
 x1 cost 2 d1 1
 x1 d2 1 d3 1
 x2 cost 4 d2 1
 x2 d3 1
 x3 cost 7 d3 1
RHS
 RHS d0 1 d1 5
 RHS d2 10 d3 20
RANGES
 RNG d2 100
BOUNDS
 UP BND x0 50
 UP BND x1 50
 UP BND x2 50
 UP BND x3 50
ENDATA
"""
IMPLICIT = "PERIODS; x0 d0 T0; x1 d1 T1; x2 d2 T2; x3 d3 T3"
EXPLICIT = "PERIODS EXPLICIT; T0; T1; T2; T3;COLUMNS; x3 T3; x0 T0; x2 T2; x1 T1"


def read(folder, stoch, time=IMPLICIT, core=CORE):
    """Return the problem of these files, in which a semicolon ends a line."""
    (folder / "buy.cor").write_text(core)
    for suffix, text in (("tim", time), ("sto", stoch)):
        (folder / f"buy.{suffix}").write_text(text.replace(";", "\n") + "\nENDATA\n")
    return mr.Problem.from_smps(folder / "buy")


def optimum(scenarios):
    """Return the nested semideviation's optimum.

    A scenario's key has a letter for each branch that it takes. Its value is its probability, and
    the numbers in which it differs from the core.
    """
    m = pyo.ConcreteModel()
    m.x = pyo.Var(pyo.Any, dense=False, bounds=(0, None))
    m.excess = pyo.Var(pyo.Any, dense=False, bounds=(0, None))
    m.rows = pyo.ConstraintList()

    def chance(node):
        return sum(p for path, (p, _) in scenarios.items() if path.startswith(node))

    def value(node):
        t = len(node)
        paths = [path for path in scenarios if path.startswith(node)]
        data = CORE_NUMBERS | scenarios[paths[0]][1]
        yields = [1, data["yield"] if t == 3 else 1, 1, 1]
        bought = sum(yields[k] * m.x[node[:k]] for k in range(t + 1))
        most = data["d2"] + data["range2"] if t == 2 else None
        m.rows.add((data[f"d{t}"], bought, most))
        m.x[node].setub(data[f"u{t}"])
        cost = data[f"c{t}"] * m.x[node]
        if t == 3:
            return cost + data["constant"]
        values = {child: value(child) for child in sorted({path[: t + 1] for path in paths})}
        shares = {child: chance(child) / chance(node) for child in values}
        mean = sum(shares[child] * values[child] for child in values)
        for child in values:
            m.rows.add(m.excess[child] >= values[child] - mean)
        return cost + mean + WEIGHT * sum(shares[child] * m.excess[child] for child in values)

    m.total = pyo.Objective(expr=value(""))
    pyo.SolverFactory("appsi_highs").solve(m)
    return m.total()


#: Two outcomes of d1 and two of d3, of which the second are revealed in the last period or earlier.
LATE = {
    "a-a": (0.1, {"d1": 4, "d3": 15}),
    "a-b": (0.3, {"d1": 4, "d3": 45}),
    "b-a": (0.15, {"d1": 30, "d3": 15}),
    "b-b": (0.45, {"d1": 30, "d3": 45}),
}
EARLY = {f"{path[0]}{path[2]}-": scenario for path, scenario in LATE.items()}
FORMS = {
    "independent numbers": (
        "INDEP DISCRETE; RHS d3 15 T3 .25; RHS d3 45 T3 .75; RHS d1 4 T1 .4; RHS d1 30 T1 .6",
        LATE,
    ),
    "numbers without periods": (
        "INDEP DISCRETE; RHS d3 15 .25; RHS d3 45 .75; RHS d1 4 .4; RHS d1 30 .6",
        LATE,
    ),
    "a number that is revealed early": (
        "INDEP DISCRETE; RHS d3 15 T2 .25; RHS d3 45 T2 .75; RHS d1 4 T1 .4; RHS d1 30 T1 .6",
        EARLY,
    ),
    "sums and multiples": (
        "INDEP DISCRETE ADD; RHS d3 -5 T3 .25; RHS d3 25 T3 .75;"
        "BLOCKS DISCRETE MULTIPLY; BL one T1 .4; RHS d1 .8; BL one T1 .6; RHS d1 6",
        LATE,
    ),
    "a block over several periods": (
        "BLOCKS DISCRETE; BL one .3; RHS d2 12 d3 30; x3 cost 9; BL one .7; RHS d3 18",
        {
            "-a-": (0.3, {"d2": 12, "d3": 30, "c3": 9}),
            "-b-": (0.7, {"d2": 12, "d3": 18, "c3": 9}),
        },
    ),
    "bounds, ranges, coefficients and the constant": (
        "BLOCKS DISCRETE; BL one T1 .5; UP BND x1 3; RHS cost -11; x1 cost 1;"
        " BL one T1 .5; UP BND x1 40; RHS cost 4;"
        " BL two T2 .2; RNG d2 2; x1 d3 .5; BL two T2 .8; RNG d2 6; x1 d3 .9",
        {
            "aa-": (0.1, {"u1": 3, "constant": 11, "c1": 1, "range2": 2, "yield": 0.5}),
            "ab-": (0.4, {"u1": 3, "constant": 11, "c1": 1, "range2": 6, "yield": 0.9}),
            "ba-": (0.1, {"u1": 40, "constant": -4, "c1": 1, "range2": 2, "yield": 0.5}),
            "bb-": (0.4, {"u1": 40, "constant": -4, "c1": 1, "range2": 6, "yield": 0.9}),
        },
    ),
    "scenarios that inherit from their parents": (
        "SCENARIOS DISCRETE; SC A ROOT .1 T0; RHS d1 8 d3 30; SC B A .2 T3; RHS d3 12;"
        " SC C B .3 T1; RHS d1 2; SC D B .15 T2; RHS d2 25; SC E C .25 T3; RHS d3 60",
        {
            "aaa": (0.1, {"d1": 8, "d3": 30}),
            "aab": (0.2, {"d1": 8, "d3": 12}),
            "baa": (0.3, {"d1": 2, "d3": 12}),
            "aba": (0.15, {"d1": 8, "d2": 25, "d3": 12}),
            "bab": (0.25, {"d1": 2, "d3": 60}),
        },
    ),
    "scenarios that leave the core late": (
        "SCENARIOS DISCRETE; SC A ROOT .1 T1; RHS d1 30; SC B ROOT .2 T3; RHS d3 12;"
        " SC C ROOT .3 T2; RHS d2 35; SC D ROOT .4 T3; RHS d3 50",
        {
            "aaa": (0.1, {"d1": 30}),
            "baa": (0.2, {"d3": 12}),
            "bba": (0.3, {"d2": 35}),
            "bab": (0.4, {"d3": 50}),
        },
    ),
    "scenarios beside an independent number": (
        "INDEP DISCRETE; RHS d1 4 T1 .4; RHS d1 30 T1 .6;"
        "SCENARIOS DISCRETE; SC A ROOT .25; RHS d3 15; SC B A .75; RHS d3 45",
        LATE,
    ),
}


@pytest.mark.parametrize("time", [IMPLICIT, EXPLICIT], ids=["implicit", "explicit"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_tree_that_it_states(form, time, tmp_path):
    stoch, scenarios = FORMS[form]
    problem = read(tmp_path, stoch, time)
    result = mr.solve(problem, mr.Nested(mr.Semideviation(WEIGHT)), "extensive")
    assert (problem.stages, len(problem.scenarios)) == (4, len(scenarios))
    assert result.objective == pytest.approx(optimum(scenarios))


def refusing(cause):
    return pytest.raises(mr.InputError, match=re.escape(cause))


@pytest.mark.parametrize(
    ("stoch", "cause"),
    [
        ("INDEP DISCRETE; RHS d1 4 T2 .5; RHS d1 6 T2 .5", "is revealed only later"),
        ("INDEP DISCRETE; x1 cost 4 T2 .5; x1 cost 6 T2 .5", "is revealed only later"),
        ("INDEP DISCRETE; RHS d0 4 .5; RHS d0 6 .5", "belongs to the first period"),
        ("INDEP DISCRETE; RHS d2 4 T1 .5; RHS d2 6 T2 .5", "in more than one period"),
        ("INDEP DISCRETE; RHS d2 4 T2 .5; RHS d2 6 T2 .2", "RHS d2"),
        ("INDEP DISCRETE; x3 d2 1 T2 .5; x3 d2 0 T2 .5", "'x3' in 'd2' looks ahead"),
        ("INDEP NORMAL; RHS d2 4 T2 1", "must be DISCRETE"),
        (
            "SCENARIOS; SC A ROOT .5 T1; SC B A .25 T3; SC C B .25 T3; UP BND x2 9",
            "'A' and 'C' share their node in the period T2, but disagree on the upper bound",
        ),
        (
            "SCENARIOS; SC A ROOT .5 T3; RHS d1 9; SC B ROOT .5 T3; RHS d3 9",
            "'A' and 'B' share their node in the period T1",
        ),
    ],
)
def test_an_inconsistent_tree_is_refused(stoch, cause, tmp_path):
    with refusing(cause):
        read(tmp_path, stoch)


@pytest.mark.parametrize(
    ("change", "number"),
    [("RNG d1 0", "the range of 'd1'"), ("LO BND x1 0", "the lower bound of 'x1'")],
)
def test_a_stated_zero_differs_from_a_number_that_is_left_out(change, number, tmp_path):
    # A range of 0 makes an equation, and a negative upper bound alone leaves no lower bound.
    core = CORE.replace("UP BND x1 50", "UP BND x1 -1")
    with refusing(f"disagree on {number}"):
        read(tmp_path, f"SCENARIOS; SC A ROOT .5 T1; SC B A .5 T3; {change}", core=core)


def test_a_scenario_may_repeat_a_default(tmp_path):
    stoch = "SCENARIOS; SC A ROOT .5 T1; SC B A .5 T3; LO BND x1 0; RHS d3 30"
    result = mr.solve(read(tmp_path, stoch), mr.Nested(mr.Semideviation(WEIGHT)), "extensive")
    assert result.objective == pytest.approx(optimum({"--a": (0.5, {}), "--b": (0.5, {"d3": 30})}))


def test_a_row_cannot_be_in_two_periods(tmp_path):
    with refusing("the row 'd2' is in two periods"):
        read(tmp_path, FORMS["independent numbers"][0], f"{EXPLICIT};ROWS; d2 T2; d2 T3")


def with_rows(count):
    """Return the core with further rows e0, e1, ... in the last period."""
    return CORE.replace("COLUMNS", "".join(f" G e{k}\n" for k in range(count)) + "COLUMNS")


def test_a_tree_of_astronomical_size_is_refused_in_a_short_message(tmp_path):
    lines = (f" RHS e{k} {-value} T3 .1" for k in range(4400) for value in range(10))
    with refusing("The tree has about 1e4400 scenarios, and the limit is 5,000,000"):
        read(tmp_path, ";".join(["INDEP DISCRETE", *lines]), core=with_rows(4400))


def test_too_many_random_numbers_are_refused_before_they_are_combined(tmp_path):
    lines = ["BLOCKS DISCRETE"]
    for block in range(3):
        rows = range(100 * block, 100 * (block + 1))
        for outcome in range(100):
            lines += [f" BL b{block} T3 .01", *(f" RHS e{k} {-outcome}" for k in rows)]
    with refusing("300,000,000 random numbers"):
        read(tmp_path, ";".join(lines), core=with_rows(300))
