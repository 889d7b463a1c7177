"""A checkpoint is used only for its own problem, and no mishap costs the last good one."""

import shutil
import sys
from pathlib import Path

import numpy as np
import plant
import pyomo.environ as pyo
import pytest
from launching import ROOT, SEMI, run
from plant import DATA, FIRST_STAGE, PROBABILITIES

import pyomo_meanrisk as mr
from pyomo_meanrisk.checkpoints import file
from pyomo_meanrisk.cli import main

MEASURE = mr.Semideviation(0.8)


def problem_of(data=DATA, probabilities=PROBABILITIES, model=plant.build, first=FIRST_STAGE):
    return mr.Problem.from_deterministic(model, data, first, probabilities)


@pytest.fixture
def saved(tmp_path):
    mr.solve(problem_of(), MEASURE, "dual", checkpoint=tmp_path / "run.ckpt")
    return tmp_path / "run.ckpt"


def assert_refused(path, cause, problem=None):
    before = path.read_bytes()
    with pytest.raises(mr.InputError, match=cause):
        mr.solve(problem or problem_of(), MEASURE, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("method", ["dual", "lshaped"])
def test_the_stored_file_of_format_1_resumes(method, tmp_path):
    """The file is from the middle of a search, on which both of these methods have worked."""
    path = Path(shutil.copy(Path(__file__).with_name("format_1.ckpt"), tmp_path))
    assert {"cuts", "dual/bundle", "dual/tree", "lshaped/tree"} <= file.read(path).parts.keys()
    result = mr.solve(problem_of(), MEASURE, method, gap=1e-7, checkpoint=path)
    assert "Resumed after" in result.message
    assert result.objective == pytest.approx(plant.semideviation_optimum(0.8))


def changed(**values):
    return DATA | {"cold": DATA["cold"] | values}


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"data": changed(price=7.00001)}, "other numbers"),
        ({"data": changed(demand={"north": 5, "south": 9})}, "other numbers"),
        ({"probabilities": [0.25, 0.5, 0.05, 0.2]}, "other numbers or probabilities"),
        ({"data": dict(reversed(DATA.items()))}, "another order"),
        ({"data": [DATA["calm"], DATA["cold"]], "probabilities": None}, "4 scenarios.*has 2"),
        ({"first": ["store"]}, "other first-stage variables"),
        ({"model": lambda data: plant.build(data, -1)}, "one minimizes and one maximizes"),
    ],
)
def test_the_file_of_another_problem_is_refused(other, cause, saved):
    assert_refused(saved, f"another problem: .*{cause}", problem_of(**other))


@pytest.mark.parametrize(("old", "new"), [("0.2", "0.21"), ("100", "100.001")])
def test_changed_smps_files_are_another_problem(old, new, tmp_path):
    def problem(stoch):
        core = "ROWS\n N cost\n G meet\nCOLUMNS\n now cost 1 meet 1\n later cost 4 meet 1\nENDATA"
        (tmp_path / "a.cor").write_text(core)
        (tmp_path / "a.tim").write_text("PERIODS\n now cost A\n later meet B\nENDATA")
        (tmp_path / "a.sto").write_text(stoch)
        return mr.Problem.from_smps(tmp_path / "a")

    stoch = "INDEP DISCRETE\n RHS meet 20 0.8\n RHS meet 100 0.2\nENDATA"
    for _ in range(2):
        mr.solve(problem(stoch), MEASURE, checkpoint=tmp_path / "run.ckpt")
    assert_refused(tmp_path / "run.ckpt", "other numbers", problem(stoch.replace(old, new)))


def test_smps_columns_that_have_swapped_their_names_are_another_problem(tmp_path):
    def problem(cheap, dear):
        columns = f" {cheap} cost 1 meet 1\n {dear} cost 3 meet 1\n later cost 4 meet 1"
        (tmp_path / "a.cor").write_text(f"ROWS\n N cost\n G meet\nCOLUMNS\n{columns}\nENDATA")
        (tmp_path / "a.tim").write_text(f"PERIODS\n {cheap} cost A\n later meet B\nENDATA")
        (tmp_path / "a.sto").write_text("INDEP DISCRETE\n RHS meet 2 0.5\n RHS meet 9 0.5\nENDATA")
        return mr.Problem.from_smps(tmp_path / "a")

    mr.solve(problem("coal", "gas"), MEASURE, checkpoint=tmp_path / "run.ckpt")
    assert_refused(tmp_path / "run.ckpt", "another problem", problem("gas", "coal"))


def storage(loads=(2, 2, 8, 8), domain=pyo.Reals, price=10, tiny=1e-9):
    def build(factor):
        hours = range(len(loads))
        m = pyo.ConcreteModel()
        m.size = pyo.Var(domain=domain, bounds=(0, 20))
        m.base = pyo.Var(hours, bounds=(0, 5))
        m.peak, m.into, m.out, m.level = (pyo.Var(hours, bounds=(0, None)) for _ in range(4))
        m.rows = pyo.ConstraintList()
        for t, load in enumerate(loads):
            m.rows.add(m.base[t] + m.peak[t] + m.out[t] - m.into[t] == factor * load)
            m.rows.add(m.level[t] == m.level[(t - 1) % len(loads)] + m.into[t] - m.out[t])
            m.rows.add(m.level[t] <= m.size)
        hourly = (m.base[t] + price * m.peak[t] + tiny * m.level[t] for t in hours)
        m.cost = pyo.Objective(expr=5 * m.size + sum(hourly))
        return m

    return mr.Problem.from_deterministic(build, [1, 1.1], "size")


@pytest.mark.parametrize(
    "change", [{"loads": (2, 8, 2, 8)}, {"domain": pyo.Integers}, {"tiny": -1e-9}, {"price": 0.1}]
)
def test_the_same_magnitudes_can_make_another_problem(change, tmp_path):
    for _ in range(2):
        mr.solve(storage(), MEASURE, checkpoint=tmp_path / "run.ckpt")
    assert_refused(tmp_path / "run.ckpt", "another problem", storage(**change))


def test_a_model_that_is_built_in_another_order_is_the_same_problem(tmp_path):
    def problem(order):
        def build(need):
            m = pyo.ConcreteModel()
            m.x, m.y = pyo.Var(order, bounds=(0, 5)), pyo.Var(order, bounds=(0, None))
            m.meet = pyo.Constraint(order, rule=lambda m, k: m.x[k] + m.y[k] >= need * k)
            m.cost = pyo.Objective(expr=sum(m.x[k] + (1 + k / 2) * m.y[k] for k in order))
            return m

        return mr.Problem.from_deterministic(build, [1, 2], "x")

    mr.solve(problem([1, 2, 3]), mr.WorstCase(1), "lshaped", checkpoint=tmp_path / "run.ckpt")
    result = mr.solve(problem([3, 1, 2]), mr.Expectation(), checkpoint=tmp_path / "run.ckpt")
    # A unit of x[k] that one scenario needs saves 0.75, 1 and 1.25.
    assert result.objective == pytest.approx((1 + 0.75) + 4 + (5 + 1.25))


def test_a_damaged_file_is_refused_or_is_read_whole(saved):
    whole, intact = saved.read_bytes(), file.read(saved)
    for length in (0, 3, len(whole) // 2, len(whole) - 1):
        saved.write_bytes(whole[:length])
        assert_refused(saved, "damaged")
    for position in range(0, len(whole), 211):
        saved.write_bytes(whole[:position] + bytes([whole[position] ^ 8]) + whole[position + 1 :])
        try:
            np.testing.assert_equal(file.read(saved), intact)  # The bit was in a date or the like.
        except mr.InputError as error:
            assert "damaged" in str(error)


def test_a_later_format_and_other_files_are_refused(saved, monkeypatch):
    checkpoint = file.read(saved)
    del checkpoint.parts["cuts"]["slopes"]
    file.write(saved, checkpoint)
    assert_refused(saved, "is damaged")
    with monkeypatch.context() as patch:
        patch.setattr(file, "FORMAT_VERSION", 2)
        file.write(saved, checkpoint)
    assert_refused(saved, "has the format 2.*Upgrade")
    with saved.open("wb") as stream:
        np.savez(stream, header=np.array([{}]))
    assert_refused(saved, "damaged")
    mr.solve(problem_of(), MEASURE).save(saved)
    assert_refused(saved, "is no checkpoint")


def test_mistakes_in_the_option(tmp_path, capsys):
    with pytest.raises(mr.InputError, match="its folder does not exist"):
        mr.solve(problem_of(), MEASURE, checkpoint=tmp_path / "none" / "run.ckpt")
    with pytest.raises(mr.InputError, match="must be the name of a file"):
        mr.solve(problem_of(), MEASURE, checkpoint=True)
    with pytest.raises(mr.InputError, match="single solves only"):
        mr.frontier(problem_of(), mr.Semideviation, checkpoint=tmp_path / "run.ckpt")
    both = ["--checkpoint", str(tmp_path / "a"), "--json", str(tmp_path / "a")]
    assert main(["solve", str(ROOT / "examples" / "newsvendor"), *SEMI, *both]) == 2
    assert "same file" in capsys.readouterr().err


FULL_DISK = """
import resource
import plant
import pyomo_meanrisk as mr

problem = mr.Problem.from_deterministic(plant.build, plant.DATA, plant.FIRST_STAGE, plant.PROBABILITIES)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
print(mr.solve(problem, mr.Expectation(), checkpoint="run.ckpt").status)
"""  # noqa: E501


@pytest.mark.slow
def test_a_full_disk_warns_once_and_leaves_the_last_good_file(saved):
    before = saved.read_bytes()
    ended = run(sys.executable, "-B", "-c", FULL_DISK, cwd=saved.parent)
    assert ended.stdout.endswith("optimal\n"), ended.stderr
    assert (ended.stdout + ended.stderr).count("The checkpoint was not saved") == 1
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])
