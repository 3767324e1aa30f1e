import csv

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl import UsageError
from cosimla_dsl.study import grid, jobs


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ("0.1:0.5:5", (0.1, 0.2, 0.3, 0.4, 0.5)),
        ("4:1:4", (4, 3, 2, 1)),
        ("1/4 : 3/4 : 3", (0.25, 0.5, 0.75)),
        ("1e-3:10:5:log", (0.001, 0.01, 0.1, 1.0, 10.0)),
        ("1, 2/7,-4", (1.0, 2 / 7, -4.0)),
        ("[1,2],min(1, 2),true", ("[1,2]", "min(1, 2)", "true")),
        (np.array([[1, 2], [3, 4]]), ([1, 2], [3, 4])),
    ],
)
def test_the_values_of_an_axis(written, values):
    assert repr(grid.axes({"p": written}, {})["p"]) == repr(values)


@pytest.mark.parametrize(
    "written", ["1:2", "1:2:0.1", "1:2:1", "a:b:3", "0:1:3:log", "1:2:1e9", "1,,2", "[1", "", [], 3]
)
def test_a_wrong_axis_is_refused(written):
    with pytest.raises(UsageError, match="p"):
        grid.axes({"p": written}, {})


def test_each_point_has_the_digits_of_a_single_run(queue_model):
    axes = {"rho": [0.3, 0.5, 0.7], "M": [5, 10]}
    sweep = queue_model.sweep(axes, paths=2000, seed=1, threads=2)
    assert [tuple(point.params.values()) for point in sweep] == [(rho, m) for rho in axes["rho"] for m in axes["M"]]
    for point in sweep:
        assert point.result.results == queue_model.solve(params=point.params, paths=2000, seed=1, threads=1).results
    length, rho = sweep.curve("length"), np.array(axes["rho"])[:, None]
    assert np.all(abs(length.value - rho / (1 - rho)) < 4.5 * length.stderr)
    assert length.stderr.max() < 0.05


def test_a_sweep_compiles_nothing_new(queue_model, monkeypatch):
    queue_model.solve(paths=100, seed=1)
    monkeypatch.setattr("cosimla_dsl.store.write", lambda *entry: pytest.fail("compiled again"))
    assert len(queue_model.sweep({"rho": "0.2:0.6:3", "M": "5,6"}, paths=100, seed=1).results) == 6


def test_an_unstable_point_is_marked_and_the_rest_go_on(queue_file, cosimlac):
    done = cosimlac(queue_file, "--sweep", "rho=0.5,2,0.6", "--paths", 100, "--json")
    assert done.status == 0
    assert [(point["params"]["rho"], bool(point["error"]), len(point["results"])) for point in done.json] == [
        (0.5, False, 2),
        (2, True, 0),
        (0.6, False, 2),
    ]
    assert len({point["seed"] for point in done.json}) == 1
    assert "no answer at rho = 2" in done.err


def test_csv_and_the_table_show_every_point(queue_file, cosimlac):
    arguments = [queue_file, "--sweep", "rho=0.5,-1", "--paths", 100, "--seed", 1]
    rows = list(csv.DictReader(cosimlac(*arguments, "--csv").out.splitlines()))
    assert [(row["rho"], row["query"], row["kind"]) for row in rows] == [
        ("0.5", "length", "estimate"),
        ("0.5", "idle", "estimate"),
        ("-1.0", "", "failed"),
    ]
    assert float(rows[0]["low"]) == cosimlac(*arguments, "--json").json[0]["results"]["length"]["low"]
    table = cosimlac(*arguments).out
    assert (table.count("failed: "), table.splitlines()[-1]) == (2, "1 point failed")


def test_a_sweep_with_no_answer_fails(queue_file, cosimlac):
    assert cosimlac(queue_file, "--sweep", "rho=-1,-2", "--paths", 100).status == 1


def test_an_interrupted_sweep_keeps_its_finished_points(queue_model):
    def interrupt(phase, fraction):
        if fraction >= 0.4:
            raise KeyboardInterrupt

    sweep = queue_model.sweep({"rho": "0.1:0.5:5"}, paths=100, seed=1, threads=1, progress=interrupt)
    assert sweep.partial
    assert [point["point"] for point in sweep.to_list()] == [{"rho": 0.1}, {"rho": 0.2}]
    assert np.isnan(sweep.curve("idle").value).tolist() == [False, False, True, True, True]
    assert "interrupted after 2 of its 5 points" in str(sweep)


@pytest.mark.parametrize(("axis", "query"), [("rhoo", "x = mean(n)"), ("rho", "x = mean(nn)"), ("rho", "y")])
def test_a_mistyped_name_is_refused_without_a_check_at_every_point(axis, query, queue_file, monkeypatch):
    checked, calls = jobs.checked, []
    monkeypatch.setattr(jobs, "checked", lambda job: calls.append(job) or checked(job))
    with pytest.raises(cosimla_dsl.CosimlaError, match="unknown"):
        cosimla_dsl.load(queue_file).sweep({axis: "0.1:0.9:2000"}, query=query)
    assert len(calls) < 20
