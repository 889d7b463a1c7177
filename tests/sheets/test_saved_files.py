"""Tables of scenarios and decisions, in each of the ways in which people save them."""

import csv
import io
import itertools

import pandas as pd
import pytest

import pyomo_meanrisk as mr
from pyomo_meanrisk.results.decisions import read_decision
from pyomo_meanrisk.sheets.scenarios import read_scenario_file

SCENARIOS = [
    ["Scenario", "PROBABILITY", "demand[Köln,1]", "price"],
    ["dürr", 0.125, 1234.5, 2],
    ["wet, cold", 0.875, -0.25, 30],
]
DECISION = [["name", "value"], ["x[Köln,1]", 1234.5], ["share", 0.125]]

NOTATIONS = {
    "point": str,
    "comma": lambda x: str(x).replace(".", ","),
    "percent": lambda x: f"{x:.1%}" if 0 < x < 1 else str(x),
    "percent with a comma": lambda x: (f"{100 * x} %" if 0 < x < 1 else str(x)).replace(".", ","),
    "thousands": lambda x: f"{x:,}",
    "German thousands": lambda x: f"{x:,}".translate(str.maketrans(",.", ".,")),
    "French thousands": lambda x: f"{x:,}".translate(str.maketrans(",.", "\xa0,")),
}
LAYOUTS = {
    "plain": lambda rows: rows,
    "title": lambda rows: [["Our plan; draft 2, 2026"], [], *rows],
    "padded title": lambda rows: [["Scenario"] + [""] * (len(rows[0]) - 1), *rows],
    "title over two lines": lambda rows: [["Our plan\nas of today"], *rows],
    "empty rows": lambda rows: [[], rows[0], [""] * 4, rows[1], [], *rows[2:], [""] * 4],
    "empty columns": lambda rows: [["", row[0], "", *row[1:], "", ""] for row in rows],
    "all of them": lambda rows: [["Plan"], [], *(["", row[0], "", *row[1:], ""] for row in rows)],
}
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]


def saved_forms(rows, layout, path):
    """Write the file in every separator, notation and encoding, and yield after each."""
    for separator, notation, encoding in itertools.product(",;\t", NOTATIONS.values(), ENCODINGS):
        cells = [[c if isinstance(c, str) else notation(c) for c in row] for row in rows]
        text = io.StringIO()
        csv.writer(text, delimiter=separator).writerows(LAYOUTS[layout](cells))
        path.write_bytes(text.getvalue().encode(encoding))
        yield text.getvalue()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_of_scenarios(layout, tmp_path):
    for text in saved_forms(SCENARIOS, layout, tmp_path / "table"):
        table = read_scenario_file(tmp_path / "table")
        assert table.names == ["dürr", "wet, cold"], text
        assert table.probabilities.tolist() == [0.125, 0.875], text
        assert table.columns == {"demand[Köln,1]": [1234.5, -0.25], "price": [2, 30]}, text


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rows", [DECISION, DECISION[1:], list(zip(*DECISION[1:], strict=True))])
def test_a_decision(rows, layout, tmp_path):
    plan = dict(DECISION[1:])
    for text in saved_forms(rows, layout, tmp_path / "plan"):
        assert read_decision(tmp_path / "plan", lambda: list(plan)) == plan, text


def read(text, tmp_path):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    table = read_scenario_file(tmp_path / "table.csv")
    return {name: table.item(k) for k, name in enumerate(table.names)}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Demand in May\ndemand\n20\n30,5", {"0": {"demand": 20}, "1": {"demand": 30.5}}),
        ("Plan, draft\na,b\n1,2.5", {"0": {"a": 1, "b": 2.5}}),
        ("sep=|\na|b[1,2]\n1|2,5", {"0": {"a": 1, "b[1,2]": 2.5}}),
        ("a[x,y],b\n1.250,2\n# in MW", {"0": {"a[x,y]": 1.25, "b": 2}}),
        ("a;b\n1.250;2,5", {"0": {"a": 1250, "b": 2.5}}),
        ("a;b\n1,250;2,5", {"0": {"a": 1.25, "b": 2.5}}),
        ("a\tb\n1,250\t2.5", {"0": {"a": 1250, "b": 2.5}}),
        ("SCENARIO,file\n07,a.dat", {"07": {"scenario": "07", "file": "a.dat"}}),
        ("a,b,c,d\nFALSE,007,−3,1E-2", {"0": {"a": False, "b": "007", "c": -3, "d": 0.01}}),
        ('"a"\t"b"\n"1"\t"x"', {"0": {"a": 1, "b": "x"}}),
        ("a,out\n1,g1;g2\n# 2,g3", {"0": {"a": 1, "out": "g1;g2"}}),
        ("Plan,2030\na,b\n1,2", {"0": {"a": 1, "b": 2}}),
        ("Weather years\nfile\nx.csv", {"0": {"file": "x.csv"}}),
        (
            "kind,a\nx,1\nscenario,2",
            {"0": {"kind": "x", "a": 1}, "1": {"kind": "scenario", "a": 2}},
        ),
        ('a,\tb\n"[0,1)","(1,2]"', {"0": {"a": "[0,1)", "b": "(1,2]"}}),
        ("scenario,0,1\ndry,5,6", {"dry": {"scenario": "dry", "0": 5, "1": 6}}),
        (pd.DataFrame({"a": [1.5]}, ["dry"]).to_csv(), {"dry": {"a": 1.5}}),
        (pd.DataFrame({"scenario": ["x"], "a": [1]}).to_csv(), {"x": {"scenario": "x", "a": 1}}),
    ],
)
def test_the_rows_that_a_function_gets(text, expected, tmp_path):
    assert read(text, tmp_path) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n1,250;2", "line 2: a is 1,250, which may be 1250 or 1.25"),
        ("a;b\n1.250;2", "line 2: a is 1.250, which may be 1250 or 1.25"),
        ("Version;1.5\nscenario;a\n2.6;1.200\n4.5;950", "may be 1200 or 1.2"),
        ('a\n1\n""\n3', "line 3: the cell of this row is empty"),
        ("a,b\nMW,EUR\n1,2", "line 1: either this line or line 2 may be the header"),
        ("a,b\n1,2\nNA,3", "has no value"),
        ("a;b;c\n1.250;2.5;2,5", "may be 1250 or 1.25"),
        ("scenario,a\ndry,1,5\nwet,2,5", "line 2: the cell '5' has no title.*semicolons"),
        ("a,b\n1,5,2,5\n2,5,3,5", "line 2: the cell '2' has no title.*semicolons"),
        ("scenario,a,b\ndry,1,2\nwet,,3", "line 3: scenario 'wet' has an empty cell.*'a'"),
        ("scenario,a,b\ndry,1,2\nwet,3", "line 3: scenario 'wet' has an empty cell.*'b'"),
        ("scenario,a\ndry,#DIV/0!", "has no value"),
        ("scenario,a\n,1", "line 2: this row has no name"),
        ("scenario,a\ndry,1\ndry,2", "'dry' is listed more than once"),
        ("scenario,a,a\ndry,1,2", "the title 'a' stands twice"),
        ("scenario,probabilty\ndry,1", "title it 'probability'"),
        ("scenario,probability\ndry,often", "probability of scenario 'dry' must be a number"),
        ("scenario,probability\ndry,30\nwet,70", "sum to 100"),
        ('scenario,a\ndry,"1\nwet,2', "line 2: a quote is never closed"),
        ("1,2\n3,4", "no header above it"),
        ("scenario,a\n", "no row of a scenario"),
        (",,\n", "is empty"),
        ("PK\x03\x04", "is a workbook"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_cause(text, cause, tmp_path):
    with pytest.raises(mr.InputError, match=cause):
        read(text, tmp_path)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("scenario,a\ndry,1\nTotal,1", "the row 'Total' is taken for a scenario"),
        ("scenario,a\ndry,1\n# wet,2", "line 3 is skipped as a comment"),
        ("scenario,a\ndry,1\nwet,$2", "also text such as '$2'"),
    ],
)
def test_a_doubtful_row_gets_a_warning(text, warning, tmp_path, caplog):
    read(text, tmp_path)
    assert warning in caplog.text


@pytest.mark.parametrize(
    "text", ["# gap;0,5\nx;1.234", "name,value,note\nx,1.234,1.000.000", '"x"\t1.234']
)
def test_only_a_decisions_values_show_its_decimal_mark(text, tmp_path):
    (tmp_path / "plan").write_text(text)
    assert read_decision(tmp_path / "plan") == {"x": 1.234}
