"""Decision files as pandas, NumPy and mpi-sppy write them."""

import numpy as np
import pandas as pd
import pytest
from mpisppy.utils.sputils import write_nonant_tree_csv

import pyomo_meanrisk as mr
from pyomo_meanrisk.results.decisions import read_decision

PLANS = [{"x[1,2]": 3.0, "y": 0.5, "z[a b]": -2.0}, {"u": 0, "v": 4}, {"now": 40}, {"now": 0.0}]
SHAPES = {
    "series": pd.Series,
    "named series": lambda plan: pd.Series(plan, name="acres").rename_axis("crop"),
    "named index": lambda plan: pd.Series(plan).rename_axis("crop"),
    "array": lambda plan: pd.Series(list(plan.values())),
    "column": lambda plan: pd.Series(plan).to_frame("plan"),
    "row": lambda plan: pd.DataFrame([plan]),
    "reset index": lambda plan: pd.Series(plan).reset_index(),
    "two columns": lambda plan: pd.DataFrame(plan.items(), columns=["crop", "acres"]),
    "name and value": lambda plan: pd.DataFrame(plan.items(), columns=["name", "value"]),
}


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("shape", SHAPES)
def test_what_pandas_writes(shape, plan, tmp_path):
    table = SHAPES[shape](plan)
    texts = [table.to_json(), table.to_json(orient="records"), table.to_csv(sep=";")]
    texts += [table.to_csv(index=i, header=h) for i in (True, False) for h in (True, False)]
    texts.append(f"Our plan,\n,\n{table.to_csv()}")
    for text in texts:
        (tmp_path / "plan").write_text(text)
        assert read_decision(tmp_path / "plan", lambda: list(plan)) == plan, text


def test_mpisppys_xhat_file(tmp_path):
    file, rows = tmp_path / "xhat.csv", list(PLANS[0].items())
    write_nonant_tree_csv(file, {"ROOT": rows})
    assert read_decision(file) == PLANS[0]
    write_nonant_tree_csv(file, {"ROOT": rows, "ROOT_0": rows})
    with pytest.raises(mr.InputError, match="line 6: the node ROOT_0 belongs to a multistage"):
        read_decision(file)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"u": 1}]), "Python objects"),
        (np.ones(3), "3 values without names, but the first stage has 2"),
        (np.ones((2, 2)), "shape"),
        (np.array(["1", "2"]), "vector of numbers"),
        (np.array([1, np.nan]), "value of v must be a finite"),
    ],
)
def test_arrays_that_are_no_decision(array, cause, tmp_path):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(mr.InputError, match=cause):
        read_decision(tmp_path / "a.npy", lambda: ["u", "v"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("u,five\nv,1", "line 1: the value of u"),
        ("u,\nv,1", "line 1: expected name,value"),
        ("u,v\n1,2\n3,4", "line 3: a second row"),
        (",u,v\n0,,2", "line 2: the value of u"),
        ("0\n2.5", "1 values without names"),
        ("u;1,500\nv;2", "line 1: the value of u is 1,500, which may be 1500 or 1.5"),
        ('{"a": {"u": 1, "v": 2}, "b": {"u": 3, "v": 4}}', "which of the columns"),
    ],
)
def test_a_doubtful_table_is_refused_and_not_misread(text, cause, tmp_path):
    (tmp_path / "plan").write_text(text)
    with pytest.raises(mr.InputError, match=cause):
        read_decision(tmp_path / "plan", lambda: ["u", "v"])


@pytest.mark.parametrize(
    "plan", [{"0": 5, "1": 6}, {"1": 5}, {"a[": 1, "b": 2}, {"index": 0, "ROOT": 1}]
)
def test_variables_may_be_named_like_an_index_or_a_title(plan, tmp_path):
    (tmp_path / "plan").write_text("".join(f"{name},{x}\n" for name, x in plan.items()))
    assert read_decision(tmp_path / "plan", lambda: list(plan)[::-1]) == plan


@pytest.mark.parametrize("orient", ["split", "table"])
def test_the_other_json_layouts_of_pandas(orient, tmp_path):
    decision = {"z": 3.0, "x[1]": 1.5}
    series = pd.Series(decision)
    for table in (series, series.to_frame("plan"), series.to_frame().T):
        table.to_json(tmp_path / "plan.json", orient=orient)
        assert read_decision(tmp_path / "plan.json", lambda: ["x[1]", "z"]) == decision
