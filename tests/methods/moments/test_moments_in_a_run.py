"""`auto` takes from the moment equations what they can give, and compiles nothing for that."""

import math

import numpy as np
import pytest

import cosimla_dsl
from cosimla_dsl.control import grouping

GENE = """\
ctmc gene
param make = 20
param t = 2
state on in bool
state m, p in 0..
rule wake when not on rate 0.1: on = true
rule sleep when on rate 0.3: on = false
rule transcribe when on rate make: m += 1
rule decay rate m: m -= 1
rule translate rate 10 * m: p += 1
rule degrade rate 0.05 * p: p -= 1
"""


def rna(t):
    return 5 * (1 - math.exp(-t)) - 5 / 0.6 * (math.exp(-0.4 * t) - math.exp(-t))


@pytest.fixture
def gene(monkeypatch):
    monkeypatch.setattr(grouping, "compile_model", lambda *_: pytest.fail("a model was compiled"))
    return cosimla_dsl.loads(GENE)


@pytest.mark.parametrize("estimator", ["auto", "control-variates"])
def test_the_long_run(gene, estimator):
    result = gene.solve(query=["a = mean(p)", "b = variance(p)", "c = mean(p * on) / mean(p)"], estimator=estimator)
    assert [each.kind for each in result.results.values()] == ["exact"] * 3
    assert result["a"].low <= 1000 <= result["a"].high
    assert result["b"].value == pytest.approx(339321.99546, rel=1e-10)
    assert (result.work.steps, result.warnings) == (0, ())
    assert "moment equations exactly" in str(result)


def test_a_sweep_over_a_deadline(gene):
    sweep = gene.sweep({"t": [0, 1, 30]}, query="a = mean(m at t)")
    assert [point.result["a"].value for point in sweep] == pytest.approx([rna(t) for t in (0, 1, 30)], rel=1e-12)


def test_a_time_course(gene):
    course = gene.solve(times=(0, 10, 6)).course
    assert course.kind == "exact"
    assert course["m"].mean.value == pytest.approx([rna(t) for t in course.times], rel=1e-12)
    on = 0.25 * -np.expm1(-0.4 * np.array(course.times))
    assert course["on"].sd.value == pytest.approx(np.sqrt(on * (1 - on)), rel=1e-12)


def test_the_other_measures_get_another_method():
    colony = "ctmc colony\nstate n in 0.. init 1\nrule split rate n: n += 1\nrule die rate n: n -= 1\n"
    result = cosimla_dsl.loads(colony).solve(query=["size = mean(n at 2)", "gone = mean(n == 0 at 2)"])
    assert (result["size"].value, result["gone"].value) == pytest.approx((1, 2 / 3), rel=1e-4)
    assert "1 moment equation exactly for size" in str(result)


def test_the_other_measures_may_be_simulated():
    queries = ["rna = mean(m)", "odd = mean(p % 2)"]
    result = cosimla_dsl.loads(GENE).solve(query=queries, estimator="control-variates", rtol=0.05, seed=1)
    assert (result["rna"].kind, result["rna"].value, result["odd"].kind) == ("exact", 5, "estimate")
    assert abs(result["odd"].value - 0.5) < 5 * result["odd"].stderr < 0.1


def test_elasticities(gene):
    found = gene.solve(query="a = mean(p) + 1000", sensitivity=True).sensitivity["a"]["make"]
    assert found.low <= 0.5 <= found.high < found.low + 1e-6
