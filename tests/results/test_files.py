import csv
import json
import math
import pickle
from pathlib import Path

import pytest
from random_problems import RandomProblem

import pyomo_meanrisk as mr
from pyomo_meanrisk.results.decisions import read_decision
from pyomo_meanrisk.results.files import replacing
from pyomo_meanrisk.results.table import Table

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("seed", range(30))
def test_a_result_comes_back_whole(seed, tmp_path):
    case = RandomProblem(seed, measure=("semi", "excess", "cvar")[seed % 3])
    result = mr.solve(
        case.problem(), case.measure, "dual", node_limit=1, time_limit=None if seed else 0
    )
    result.save(tmp_path / "r.json")
    assert mr.Result.load(tmp_path / "r.json") == result == pickle.loads(pickle.dumps(result))
    json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)


def test_a_users_measure_is_kept_by_name(tmp_path):
    case = RandomProblem(0, measure="mixed", plain=True)
    mr.solve(case.problem(), case.measure).save(tmp_path / "r.json")
    assert mr.Result.load(tmp_path / "r.json").measure == {"name": "Mixed", **vars(case.measure)}


def test_a_file_of_format_1_opens(tmp_path):
    stored = Path(__file__).with_name("format_1.json")
    result = mr.Result.load(stored)
    assert (result.status, result.measure, result.first_stage) == (
        "optimal",
        mr.Semideviation(0.5),
        {"ORDERB": 5, "ORDERC": 1},
    )
    assert (result.history[0].gap, result.gap) == (math.inf, 0)
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
    with pytest.raises(mr.InputError, match="evaluate"):
        result.recourse("scenario1")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "line 1: not valid JSON"),
        ("[]", "JSON object"),
        ("{}", "no format_version"),
        ('{"format_version": 99}', "Upgrade"),
        ('{"format_version": 1}', "'status' is missing"),
    ],
)
def test_other_files_are_refused(text, cause, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(mr.InputError, match=cause):
        mr.Result.load(tmp_path / "r.json")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "r.json").write_text("old")
    with pytest.raises(mr.InputError, match="No space"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_names_stay_text_in_csv_and_html(tmp_path):
    table = Table(["name", "x[1,2]"], [("007", -1.5), ("=1+1", 2.0), ("<b>", 0.0)])
    table.to_csv(tmp_path / "t.csv")
    with (tmp_path / "t.csv").open() as file:
        rows = list(csv.reader(file, quoting=csv.QUOTE_NONNUMERIC))
    assert rows == [["name", "x[1,2]"], ["007", -1.5], ["'=1+1", 2], ["<b>", 0]]
    assert "&lt;b&gt;" in table._repr_html_()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "x[1,2],3\r\ny,0.5",
        'name,value\n"x[1,2]","3"\n\ny,.5\n',
        "x[1,2];3\ny;0.5\n",
        '{"x[1,2]": 3, "y": 0.5}',
    ],
)
def test_decision_files(text, encoding, tmp_path):
    (tmp_path / "decision").write_bytes(text.encode(encoding))
    assert read_decision(tmp_path / "decision") == {"x[1,2]": 3, "y": 0.5}


def test_a_comma_that_may_separate_thousands_is_refused_not_misread(tmp_path):
    (tmp_path / "decision").write_text('"x[1,2]","1,234"')
    with pytest.raises(mr.InputError, match=r"line 1.*may be 1234 or 1.234"):
        read_decision(tmp_path / "decision")


@pytest.mark.parametrize(
    "text",
    [
        "Plan for 2027, draft B\n\nx[1,2],3\ny,0.5\n",
        "sep=|\nx[1,2]|3\ny|0.5\n",
        "Plan,2027\nunit,Value,Variable,note\nt,3,x[1,2],new\nt,0.5,y,\n",
        'sep=;\n"Plan";;\nvalue;name\n3;x[1,2]\n0.5;y\n',
        ',name,value\n0,"x[1,2]",3\n1,y,0.5\n',
    ],
)
def test_decision_files_from_spreadsheets(text, tmp_path):
    (tmp_path / "decision").write_text(text)
    assert read_decision(tmp_path / "decision") == {"x[1,2]": 3, "y": 0.5}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,value\nx,y,1", "line 1: title one column name"),
        ("value,name\n1,5,x", "line 2: expected"),
    ],
)
def test_a_sheet_that_could_mean_two_things_is_refused(text, cause, tmp_path):
    (tmp_path / "decision").write_text(text)
    with pytest.raises(mr.InputError, match=cause):
        read_decision(tmp_path / "decision")


def test_a_file_of_format_2_opens(tmp_path):
    stored = Path(__file__).with_name("format_2.json")
    result = mr.Result.load(stored)
    assert [limit[:3] for limit in result.limits] == [
        (mr.CVaR(1, 0.9), 250, None),
        (mr.ExcessProbability(1, 200), 0.5, None),
    ]
    assert result.measure == mr.ValueAtRisk(0.5, 0.9)
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(stored.read_text())
