import io
import json
import re

import pytest
import scipy.io

import cosimla_dsl


def test_the_table_has_each_query_and_a_seed_that_repeats_it(queue_file, cosimlac):
    first = cosimlac(queue_file, "--paths", 500)
    seed = re.search(r"^solved .*steps.*; seed (\d+)$", first.out, re.MULTILINE)[1]
    rows = first.out.splitlines()[:3]
    assert [row.split()[0] for row in rows] == ["query", "length", "idle"]
    assert cosimlac(queue_file, "--paths", 500, "--seed", seed).out.splitlines()[:3] == rows
    assert seed not in cosimlac(queue_file, "--paths", 500).out


def test_json_keeps_the_contract(queue_file, cosimlac):
    done = cosimlac(queue_file, "--set", "rho=1/2,M=3", "--set", "M=6", "--paths", "4e3", "--seed", 1, "--json")
    printed = done.json
    assert done.status == 0
    head = {"format": 1, "model": "queue", "estimator": "cosimla", "seed": 1, "confidence": 0.95}
    assert printed.items() >= (head | {"params": {"rho": 0.5, "M": 6}, "warnings": []}).items()
    assert list(printed["work"]) == ["states", "steps", "paths", "seconds"]
    length = printed["results"]["length"]
    assert list(length) == ["kind", "value", "low", "high", "stderr", "errors"]
    assert abs(length["value"] - 1) < 4.5 * length["stderr"] < 0.02


def test_an_approximation_has_no_interval(queue_file, cosimlac):
    length = cosimlac(queue_file, "--estimator", "truncation", "--json").json["results"]["length"]
    assert [length[name] for name in ("kind", "low", "high", "stderr")] == ["approximation", None, None, None]


def test_a_missed_tolerance_is_status_3(queue_file, cosimlac):
    done = cosimlac(queue_file, "--rtol", "1e-9", "--max-steps", "1e5", "--seed", 1)
    assert done.status == 3
    assert "the tolerance was missed" in done.out


def test_verbose_gives_the_reasons_on_standard_error(queue_file, cosimlac):
    done = cosimlac(queue_file, "--paths", 500, "--verbose", "--json")
    assert done.json["results"]
    assert done.err.startswith("note: ")


def test_check_and_version(queue_file, cosimlac):
    assert cosimlac(queue_file, "--check") == (0, f"{queue_file}: ok\n", "")
    assert json.loads(cosimlac(queue_file, "--check", "--json").out)["warnings"] == []
    assert cosimlac("--version") == (0, f"cosimlac {cosimla_dsl.__version__}\n", "")


def test_an_error_in_a_model_is_status_1(queue_file, cosimlac):
    queue_file.write_text(queue_file.read_text().replace("rate rho", "rate roh"))
    done = cosimlac(queue_file, "--json")
    assert (done.status, done.out) == (1, "")
    assert done.err.startswith(f"{queue_file}:5:18: error: ")


def test_each_stage_is_emitted(queue_file, cosimlac):
    def emitted(stage):
        return cosimlac(queue_file, "--set", "M=3", "--emit", stage).out

    assert cosimla_dsl.loads(emitted("chain")).emit("ir") == emitted("ir")
    assert "depart" in emitted("ir")
    assert compile(emitted("numba"), "generated", "exec").co_names
    matrix = scipy.io.mmread(io.StringIO(emitted("matrix")))
    assert sorted(matrix.diagonal()) == pytest.approx([-1.8, -1.8, -1.8, -0.8], rel=1e-15)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give a model file"),
        ("MODEL MODEL", "unexpected argument"),
        ("MODEL --sede 1", "did you mean `--seed`"),
        ("MODEL --paths", "expected one argument"),
        ("MODEL --paths 1", "--paths must be"),
        ("MODEL --check --confidence 2", "--confidence must"),
        ("MODEL --estimator cosimal", "did you mean `cosimla`"),
        ("MODEL --emit c", "--emit cannot be"),
        ("MODEL --set roh=1", "roh"),
        ("MODEL --set rho", "rho"),
        ("MODEL --json --csv", "cannot be used together"),
        ("MODEL --check --record HERE/a.json", "cannot be used together"),
        ("MODEL --replay HERE/a.json", "not both"),
        ("--replay HERE/a.json --seed 1", "cannot be used together"),
        ("MODEL --sweep rho", "cannot read --sweep"),
        ("MODEL --sweep roh=1,2", "roh"),
        ("MODEL --sweep rho=1,2 --sweep rho=3,4", "swept twice"),
        ("MODEL --sweep rho=1,2 --set rho=3", "both set and swept"),
        ("MODEL --record HERE/absent/a.json", "folder does not exist"),
        ("MODEL --report HERE", "it is a folder"),
        ("MODEL --report MODEL", "uses that file"),
        ("MODEL --record HERE/a --report HERE/a", "uses that file"),
    ],
)
def test_wrong_usage_is_status_2_before_any_work(queue_file, cosimlac, monkeypatch, arguments, message):
    monkeypatch.setattr("cosimla_dsl.driver.solve_together", lambda *_, **__: pytest.fail("work started"))
    words = [
        word.replace("MODEL", str(queue_file)).replace("HERE", str(queue_file.parent)) for word in arguments.split()
    ]
    done = cosimlac(*words)
    assert (done.status, done.out) == (2, "")
    assert message in done.err
    assert list(queue_file.parent.iterdir()) == [queue_file]


@pytest.mark.parametrize(
    ("fault", "status", "message"),
    [
        (MemoryError(), 1, "out of memory"),
        (IndexError("x"), 1, "internal IndexError"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_no_fault_escapes(queue_file, cosimlac, monkeypatch, fault, status, message):
    def fail(*_, **__):
        raise fault

    monkeypatch.delenv("COSIMLA_DEBUG")
    monkeypatch.setattr("cosimla_dsl.driver.solve_together", fail)
    done = cosimlac(queue_file)
    assert (done.status, done.out) == (status, "")
    assert message in done.err
