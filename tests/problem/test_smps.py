import gzip
import itertools
import math
import os
import random
import re

import numpy as np
import pytest
from launching import ROOT

import pyomo_meanrisk as mr
from pyomo_meanrisk.problem.problem import source_of

SUFFIXES = ("cor", "tim", "sto")
CLEAN = {s: (ROOT / f"examples/newsvendor/newsvendor.{s}").read_text() for s in SUFFIXES}
DEMANDS = list(itertools.product([(3, 0.3), (5, 0.5), (9, 0.2)], [(1, 0.75), (6, 0.25)]))
SCENARIOS = """STOCH
SCENARIOS DISCRETE
 SC ONE 'ROOT' 0.5 EVENING
    RHS BREAD 7 CAKE 3
    BUYB COST 31 EVENING
 SC TWO ONE 0.25
    RHS CAKE 4
    BUYB CAKE 0.5
 UP BND SELLB 1
 SC THREE ROOT 0.25 EVENING
    ORDERB BREAD 0.9
    RHS COST -8
ENDATA
"""
BLOCKS = """STOCH
BLOCKS DISCRETE
 BL DAY EVENING 0.5
    RHS BREAD 7
    RHS CAKE 3
 BL DAY EVENING 0.5
    RHS CAKE 4
INDEP DISCRETE MULTIPLY
    BUYB COST 1 0.5
    BUYB COST 2 0.5
INDEP DISCRETE ADD
 UP BND ORDERC -1 EVENING 1.0
ENDATA
"""
EXPLICIT = """TIME
PERIODS EXPLICIT
    MORNING
    EVENING
ROWS
    VAN MORNING
    BREAD EVENING
    CAKE EVENING
COLUMNS
    BUYB EVENING
    ORDERC MORNING
    SELLB EVENING
    BUYC EVENING
    SELLC EVENING
    ORDERB MORNING
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def read(encode=str.encode, suffixes=SUFFIXES, options=None, **texts):
        folder = tmp_path / "my files"
        folder.mkdir(exist_ok=True)
        for role, suffix in zip(SUFFIXES, suffixes, strict=True):
            (folder / f"a stall.{suffix}").write_bytes(encode((CLEAN | texts)[role]))
        return mr.Problem.from_smps(folder / "a stall", **(options or {}))

    return read


def programs(problem):
    return [source_of(problem).program(j) for j in range(len(problem.scenarios))]


def assert_is_the_stall(problem):
    def mean(bread, cake):
        return (
            10 * bread
            + 20 * cake
            + sum(
                pb
                * pc
                * (max(30 * (b - bread), 2 * (b - bread)) + max(50 * (c - cake), 5 * (c - cake)))
                for (b, pb), (c, pc) in DEMANDS
            )
        )

    best = min(mean(b, c) for b in range(11) for c in range(11) if b + c <= 14)
    assert mr.solve(problem, mr.Expectation(), "extensive").objective == pytest.approx(best)


def lower_keywords(text):
    words = "NAME|ROWS|COLUMNS|^RHS|BOUNDS|ENDATA"
    words += "|TIME|PERIODS|IMPLICIT|STOCH|INDEP|DISCRETE|'\\w+'| UP | [NLE] "
    return re.sub(words, lambda match: match[0].lower(), text, flags=re.M)


VARIANTS = {
    "clean": str.encode,
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "tabs": lambda t: re.sub(" +", "\t", t).encode(),
    "mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 without a mark": lambda t: t.encode("utf-16-be"),
    "latin-1": lambda t: f"* Märkert \x85 x\n{t}".encode("latin-1"),
    "blank lines": lambda t: t.replace("\n", "\n \n\n").encode(),
    "no final newline": lambda t: t.rstrip().encode(),
    "lower case": lambda t: lower_keywords(t).encode(),
    "not indented": lambda t: re.sub("(?m)^ +", "", t).encode(),
    "fortran": lambda t: t.replace("10.0", "1.0D+01").replace("0.75", "7.5d-1").encode(),
    "no period": lambda t: re.sub(r"EVENING +0", "0", t).encode(),
    "rhs name": lambda t: (t.replace("RHS ", "rhs1 ") if "STOCH" in t else t).encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_they_are_found(read, variant):
    assert_is_the_stall(read(VARIANTS[variant]))


@pytest.mark.parametrize("suffixes", ["core time stoch", "MPS TIM STO", "cor.gz tim.GZ sto.gz"])
def test_suffixes_and_ways_to_name_a_problem(read, suffixes, tmp_path):
    read(VARIANTS["gzip" if "gz" in suffixes else "clean"], suffixes.split())
    for path in (tmp_path / "my files", *(tmp_path / "my files").iterdir()):
        assert_is_the_stall(mr.Problem.from_smps(path))


def test_an_explicit_time_file(read):
    assert_is_the_stall(read(tim=EXPLICIT))


def test_scenarios_inherit_from_their_parents(read):
    problem = read(sto=SCENARIOS)
    one, two, three = programs(problem)
    assert problem.probabilities == {"ONE": 0.5, "TWO": 0.25, "THREE": 0.25}
    assert [list(p.row_upper) for p in (one, two, three)] == [[14, 7, 3], [14, 7, 4], [14, 5, 2]]
    assert [p.cost[2] for p in (one, two, three)] == [31, 31, 30]
    assert [p.matrix[2, 2] for p in (one, two, three)] == [0, 0.5, 0]
    assert [p.upper[3] for p in (one, two, three)] == [math.inf, 1, math.inf]
    assert (three.matrix[1, 0], three.offset, one.offset) == (0.9, 8, 0)


def test_blocks_and_sections_multiply(read):
    found = {(*p.row_upper[1:], p.cost[2], p.upper[1]) for p in programs(read(sto=BLOCKS))}
    assert found == {(7, cake, price, 9) for cake in (3, 4) for price in (30, 60)}


def test_add_and_multiply_in_scenarios(read):
    for mode, expected in (("ADD", [14, 12, 5]), ("MULTIPLY", [14, 35, 6])):
        text = f"STOCH\nSCENARIOS DISCRETE {mode}\n SC A ROOT 1\n RHS BREAD 7 CAKE 3\nENDATA"
        assert list(programs(read(sto=text))[0].row_upper) == expected


def test_ranges_follow_a_random_right_hand_side(read):
    ranged = CLEAN["cor"].replace("BOUNDS", "RANGES\n RNG VAN 4 BREAD -2\n RNG CAKE 3\nBOUNDS")
    first = programs(read(cor=ranged))[0]
    assert (list(first.row_lower), list(first.row_upper)) == ([10, 1, 1], [14, 3, 4])


@pytest.mark.parametrize("sense", ["OBJSENSE\n    MAX\n", "OBJSENSE MAXIMIZE\n"])
def test_a_maximized_objective_with_a_constant(read, sense):
    core = re.sub(r"COST +(-?)(\d)", lambda m: f"COST {'' if m[1] else '-'}{m[2]}", CLEAN["cor"])
    core = core.replace("ROWS", sense + "ROWS").replace("BOUNDS", " RHS COST -500\nBOUNDS")
    cost = mr.solve(read(), mr.Semideviation(1)).objective
    assert mr.solve(read(cor=core), mr.Semideviation(1)).objective == pytest.approx(500 - cost)


def test_the_core_is_read_as_highs_reads_it(read, tmp_path):
    import highspy

    bounds = " MI BND BUYB\n FR BND SELLB\n BV BND BUYC\n LI BND SELLC 2\n FX BND ORDERC 3\n"
    core = CLEAN["cor"].replace(
        " UP BND       ORDERB    10.0\n UP BND       ORDERC    10.0\n", bounds
    )
    (tmp_path / "core.mps").write_text(core)
    solver = highspy.Highs()
    solver.readModel(str(tmp_path / "core.mps"))
    theirs, ours = solver.getLp(), programs(read(cor=core))[0]
    assert (list(ours.lower), list(ours.upper)) == (theirs.col_lower_, theirs.col_upper_)
    assert list(ours.integer) == [bool(int(kind)) for kind in theirs.integrality_]


@pytest.mark.parametrize(
    ("role", "old", "new", "cause"),
    [
        ("sto", "CAKE      1.0", "PIE       1.0", "sto, line 6: unknown row 'PIE'"),
        ("sto", "RHS       CAKE      1.0", "BUYX CAKE 1", "sto, line 6: unknown column 'BUYX'"),
        ("sto", "DISCRETE", "GAMMA", "sto, line 2: the distribution GAMMA"),
        ("sto", "DISCRETE", "DISCRETE SUBTRACT", "line 2: expected REPLACE, ADD or MULTIPLY"),
        ("sto", "ENDATA", "", "sto, line 7: .*truncated"),
        ("sto", "0.75", "0.5", "sto, line 6: .*sum to 0.75"),
        ("sto", "0.75", "-0.75", "sto, line 6: .*negative"),
        ("sto", "EVENING   0.2", "NIGHT 0.2", "sto, line 5: unknown period 'NIGHT'"),
        (
            "sto",
            "ENDATA",
            "BLOCKS DISCRETE\n BL B 1\n RHS CAKE 2\nENDATA",
            "line 10: .*random already",
        ),
        ("tim", "BUYB", "BUYX", "tim, line 4: unknown column 'BUYX'"),
        ("cor", "30.0       BREAD", "30.0 LOAF", "cor, line 15: unknown row 'LOAF'"),
        ("cor", "50.0", "5O.0", "cor, line 17: '5O.0' is not a number"),
        ("cor", "UP BND       ORDERB", "SC BND ORDERB", "cor, line 23: the bound type 'SC'"),
        ("cor", "BOUNDS", "QUADOBJ", "cor, line 22: the section 'QUADOBJ'"),
    ],
)
def test_a_fault_gets_one_line_with_file_line_and_cause(read, role, old, new, cause):
    with pytest.raises(mr.InputError, match=cause) as caught:
        read(**{role: CLEAN[role].replace(old, new)})
    assert "\n" not in str(caught.value)


def test_too_many_combinations_are_refused_but_can_be_sampled(read):
    columns = [f"Z{k}" for k in range(70)]
    core = CLEAN["cor"].replace("RHS\n", "".join(f" {z} COST 1\n" for z in columns) + "RHS\n")
    lines = "".join(f" {z} COST 1 0.9\n {z} COST 2 0.1\n" for z in columns)
    files = {"cor": core, "sto": f"STOCH\nINDEP DISCRETE\n{lines}ENDATA"}
    with pytest.raises(mr.InputError, match=r"about 1e21 scenarios.*5,000,000.*--sample"):
        read(**files)
    draws = [
        np.array(
            [p.cost[6:] for p in programs(read(**files, options={"sample": 200, "seed": seed}))]
        )
        for seed in (1, 1, 2)
    ]
    assert (draws[0] == draws[1]).all()
    assert (draws[0] != draws[2]).any()
    assert draws[0].mean() == pytest.approx(1.1, abs=0.01)


def mutated(text, rng):
    words = [
        *text.split(),
        "nan",
        "inf",
        "-1e99",
        "0",
        "-3",
        "SC",
        "BL",
        "FR",
        "FX",
        "RANGES",
        "RNG",
        "\0",
        "'",
        "é",
    ]
    lines = [line.split(" ") for line in text.split("\n")]
    for _ in range(rng.randint(1, 2)):
        at, other = rng.randrange(len(lines)), rng.randrange(len(lines))
        line, kind = lines[at], rng.randrange(7)
        spot = rng.choice([k for k, word in enumerate(line) if word] or [0])
        if kind < 4:
            line[spot : spot + (kind > 0)] = [rng.choice(words)] * (kind < 3)
        elif kind == 4:
            lines.insert(other, list(line))
        elif kind == 5:
            lines[at], lines[other] = lines[other], line
        else:
            del lines[at]
    text = "\n".join(map(" ".join, lines))
    return text[: rng.randrange(len(text))] if rng.random() < 0.05 else text


@pytest.mark.slow
def test_a_mutated_file_gives_a_result_or_our_own_error(read):
    rng, endings = random.Random(0), set()
    for _ in range(int(os.environ.get("MEANRISK_MUTATIONS", 500))):
        files = CLEAN | {
            "sto": rng.choice([CLEAN["sto"], SCENARIOS, BLOCKS]),
            "tim": rng.choice([CLEAN["tim"], EXPLICIT]),
        }
        role = rng.choice(["cor", "tim", "sto", "sto"])
        files[role] = mutated(files[role], rng)
        try:
            endings.add(
                mr.solve(read(**files), mr.Semideviation(0.5), "extensive", workers=1).status
            )
        except mr.InputError:
            endings.add("refused")
    assert {"optimal", "refused"} <= endings <= {"optimal", "refused", "infeasible", "unbounded"}


@pytest.mark.parametrize(
    "texts",
    [
        {"cor": re.sub(r"(?m)^(.*(?:VAN +14|BUYB +COST).*\n)", r"\1\1", CLEAN["cor"])},
        {role: re.sub(r"(?m)^(?=\w)", "  ", text) for role, text in CLEAN.items()},
        {
            role: text.replace("EVENING", "Stage 2").replace("MORNING", "Stage 1")
            for role, text in CLEAN.items()
        },
        {"tim": EXPLICIT.replace("MORNING", "at dawn")},
    ],
    ids=["a value twice", "indented headers", "spaces in periods", "spaces in explicit periods"],
)
def test_forms_that_published_files_have(read, texts):
    assert any(text != CLEAN[role] for role, text in texts.items())
    assert_is_the_stall(read(**texts))


def test_a_time_file_needs_no_end_but_gets_a_warning(read, caplog):
    assert_is_the_stall(read(tim=CLEAN["tim"].replace("ENDATA", "")))
    assert "without ENDATA" in caplog.text


def test_a_stoch_file_without_randomness_leaves_the_core(read):
    (only,) = programs(read(sto="STOCH\nENDATA"))
    assert list(only.row_upper) == [14, 5, 2]


def test_a_random_upper_bound_below_zero_frees_the_column_as_in_the_core(read):
    text = "STOCH\nINDEP DISCRETE\n UP BND BUYB -1 0.5\n UP BND BUYB 1 0.5\nENDATA"
    assert [(p.lower[2], p.upper[2]) for p in programs(read(sto=text))] == [(-math.inf, -1), (0, 1)]


def test_one_core_serves_stoch_files_of_other_stems(tmp_path):
    files = {"stall1.cor": "cor", "stall1.tim": "tim", "stall1-big.sto": "sto", "other.sto": "sto"}
    for name, role in files.items():
        (tmp_path / name).write_text(CLEAN[role])
    for name in ("stall1-big.sto", "stall1-big", "other.sto"):
        assert_is_the_stall(mr.Problem.from_smps(tmp_path / name))
    with pytest.raises(mr.InputError, match=r"several stoch files .*Name one"):
        mr.Problem.from_smps(tmp_path)
    for name in ("stall.cor", "stall.tim"):
        (tmp_path / name).write_text("another problem")
    assert_is_the_stall(mr.Problem.from_smps(tmp_path / "stall1-big.sto"))
    with pytest.raises(mr.InputError, match=r"several core files .*--core"):
        mr.Problem.from_smps(tmp_path / "other.sto")
    assert_is_the_stall(mr.Problem.from_smps(tmp_path / "other.sto", core=tmp_path / "stall1.cor"))
    with pytest.raises(mr.InputError, match="stoch file is missing"):
        mr.Problem.from_smps(tmp_path / "stall.cor")


def test_what_is_too_large_is_refused_before_it_is_built(read, monkeypatch):
    with pytest.raises(mr.InputError, match="from 1 to 5,000,000"):
        read(options={"sample": 10**9})
    monkeypatch.setattr("pyomo_meanrisk._reading.MAX_BYTES", 10**6)
    with pytest.raises(mr.InputError, match="more than 1 MB"):
        read(lambda text: gzip.compress(text.encode() + 10**7 * b"\n"))


def continuous(header, line):
    discrete = "INDEP DISCRETE\n    RHS CAKE 1 0.5\n    RHS CAKE 6 0.5"
    return f"STOCH\nINDEP {header}\n    {line}\n{discrete}\nENDATA\n"


@pytest.mark.parametrize(
    ("header", "line", "part", "mean", "variance"),
    [
        ("NORMAL", "RHS BREAD 20 EVENING 9", "row_lower", 20, 9),
        ("uniform", "RHS BREAD 2 8", "row_lower", 5, 3),
        (
            "LOGNORM",
            "RHS BREAD 1 0.25",
            "row_lower",
            math.exp(1.125),
            (math.exp(0.25) - 1) * math.exp(2.25),
        ),
        ("NORMAL ADD", "BUYB COST 1 0.04", "cost", 31, 0.04),
        ("UNIFORM MULTIPLY", "BUYB COST 1 EVENING 3", "cost", 60, 300),
        ("UNIFORM", "UP BND SELLB 0 EVENING 6", "upper", 3, 3),
    ],
)
def test_continuous_distributions_are_sampled(read, header, line, part, mean, variance):
    problem = read(sto=continuous(header, line), options={"sample": 40_000, "seed": 3})
    [family] = source_of(problem).read(range(40_000)).families
    values = family.parts[part].values[:, 0]
    assert (values.mean(), values.var()) == pytest.approx((mean, variance), rel=0.04)


@pytest.mark.parametrize(
    ("header", "line", "sample", "cause"),
    [
        ("NORMAL", "RHS BREAD 20 9", None, "line 3: the distribution NORMAL is continuous. Draw"),
        ("NORMAL", "RHS BREAD 20 -9", 5, "line 3: the variance -9 is negative"),
        ("UNIFORM", "RHS BREAD 8 2", 5, "line 3: UNIFORM takes the lower end first"),
        ("LOGNORM", "RHS BREAD 100 9", 5, "line 3: .* variance of the logarithm"),
        ("NORMAL", "RHS BREAD 20", 5, "line 3: expected .* a second value"),
        ("NORMAL", "RHS CAKE 20 9", 5, "line 5: this number is random already, from line 3"),
    ],
)
def test_faults_in_continuous_distributions(read, header, line, sample, cause):
    with pytest.raises(mr.InputError, match=cause):
        read(sto=continuous(header, line), options={"sample": sample})


def columns_of(problem):
    """Each scenario's bounds and integrality."""
    source = source_of(problem)
    programs = map(source.program, range(len(source.names)))
    return [(p.lower.tolist(), p.upper.tolist(), p.integer.tolist()) for p in programs]


def two_columns(marked, bounds=""):
    column = " Y COST 1 ROW 1\n"
    if marked:
        column = f" M 'MARKER' 'INTORG'\n{column} M 'MARKER' 'INTEND'\n"
    return {
        "cor": f"NAME\nROWS\n N COST\n G ROW\nCOLUMNS\n X COST 1\n{column}BOUNDS\n{bounds}ENDATA\n",
        "tim": "TIME\nPERIODS\n X COST NOW\n Y ROW LATER\nENDATA\n",
    }


@pytest.mark.parametrize("marked", [True, False])
@pytest.mark.parametrize(
    "lines",
    [
        *("LO B Y 3", "LO B Y 0", "UP B Y 4", "UP B Y -4", "FX B Y 6", "LI B Y 2", "UI B Y 7"),
        *("MI B Y", "PL B Y", "FR B Y", "BV B Y", "LO Y 3", "MI Y"),
        *("FR B Y\n UP B Y 5", "BV B Y\n UP B Y 5", "MI B Y\n UP B Y 5"),
    ],
)
def test_a_bound_means_the_same_in_the_stoch_file_as_in_the_core(read, lines, marked):
    expected = columns_of(read(**two_columns(marked, f" {lines}\n"), sto="STOCH\nENDATA\n"))
    sections = [f"SCENARIOS\n SC A ROOT 1\n {lines}", f"BLOCKS\n BL A LATER 1\n {lines}"]
    if "\n" not in lines:
        sections += [f"INDEP\n {lines} 1", f"INDEP\n {lines} LATER 1"]
    if lines[-1] == "Y":
        sections.append(f"SCENARIOS MULTIPLY\n SC A ROOT 1\n {lines}")
    for section in sections:
        assert (
            columns_of(read(**two_columns(marked), sto=f"STOCH\n{section}\nENDATA\n")) == expected
        )


def test_a_marked_column_stays_binary_in_the_scenarios_that_do_not_bound_it(read):
    stoch = "STOCH\nSCENARIOS\n SC A ROOT .5\n LO B Y 3\n SC B ROOT .25\n SC C A .25\nENDATA\n"
    columns = columns_of(read(**two_columns(True), sto=stoch))
    assert [(low[1], up[1]) for low, up, _ in columns] == [(3, math.inf), (0, 1), (3, math.inf)]


def test_the_limit_on_random_numbers_holds_for_the_outcomes_behind_a_sample(read, monkeypatch):
    monkeypatch.setattr("pyomo_meanrisk.problem.smps.source.MAX_NUMBERS", 10)
    with pytest.raises(mr.InputError, match="also for a sample"):
        read(sto=SCENARIOS, options={"sample": 1})
