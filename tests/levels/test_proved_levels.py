"""A chain with one unbounded variable is answered from a few states only if its drift proves that they are enough."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import cosimla_dsl
from cosimla_dsl.levels.beyond import Beyond, Growth
from cosimla_dsl.levels.cut import Cut, Levels
from cosimla_dsl.levels.stationary import Stationary
from cosimla_dsl.study import jobs

GENE = """\
ctmc gene
param on = 2
param off = 3
param make = 40
state active in bool
state rna in 0..
rule wake when not active rate on: active = true
rule sleep when active rate off: active = false
rule transcribe when active rate make: rna += 1
rule decay rate rna: rna -= 1
"""


def line(up="0.5", down="1", more=""):
    return f"ctmc line\nstate n in 0..\nrule up rate {up}: n += 1\nrule down when n > 0 rate {down}: n -= 1\n{more}"


class GeneralMethods(Exception):
    """The run was left to them."""


@pytest.fixture(autouse=True)
def without_general_methods(monkeypatch):
    def refuse(*arguments):
        raise GeneralMethods

    monkeypatch.setattr("cosimla_dsl.driver.run.started_methods", refuse)


def solved(text, query, **options):
    (answer,) = cosimla_dsl.loads(text).solve(query=query, **options).results.values()
    return answer


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (GENE, "mean(rna)", 16),
        (GENE, "variance(rna)", 16 + 40**2 * 6 / (25 * 6)),
        (GENE, "mean(flow(decay))", 16),
        (GENE, "mean(rna given active)", 40 * 3 / 6),
        (line("0.97"), "mean(n)", 0.97 / 0.03),
        (line(), "mean(n >= 40)", 0.5**40),
        (line("1000", "n"), "mean(n^2) - mean(n)^2", 1000),
        (line("0.25", more="rule pair rate 0.25: n += 2"), "mean(n)", (0.25 * 2 + 0.25 * 6) / (2 * 0.25)),
        (line(more="state k in 1..2\nrule swap rate [1, 3][k]: k = 3 - k"), "mean(n * (k == 1))", 0.75),
    ],
)
def test_the_interval_holds_the_closed_form(text, query, truth):
    answer = solved(text, query)
    assert answer.kind == "exact"
    assert answer.low <= truth * (1 + 1e-14)
    assert answer.high >= truth * (1 - 1e-14)
    assert answer.high - answer.low <= 1e-9 * truth


def test_the_law_of_a_gene_is_a_beta_mixture_of_poisson_laws():
    law = solved(GENE, "distribution(rna)")
    for count in 0, 16, 60, 120:
        truth, _ = integrate.quad(
            lambda p, k: stats.beta.pdf(p, 2, 3) * stats.poisson.pmf(k, 40 * p), 0, 1, (count,), epsabs=0
        )
        assert law.probabilities[law.values == count] == pytest.approx(truth, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("text", "truth"), [(line("0.9"), stats.geom(0.1, -1)), (line("700.1", "n"), stats.poisson(700.1))]
)
def test_a_law_has_its_digits_down_to_the_smallest_numbers(text, truth):
    law, counts = solved(text, "distribution(n)"), np.arange(10_000)
    counts = counts[truth.pmf(counts) > 1e-290]
    assert law.probabilities[np.isin(law.values, counts)] == pytest.approx(truth.pmf(counts), rel=1e-9, abs=0)


def test_a_measure_of_the_phase_is_solved_with_those_of_the_level():
    result = cosimla_dsl.loads(GENE).solve(query=["mean(active)", "mean(rna)"])
    assert [each.value for each in result.results.values()] == pytest.approx([0.4, 16], rel=1e-12)


@pytest.mark.parametrize("height", [12, 30, 60])
def test_the_bound_covers_what_a_low_top_leaves_out(height):
    model = jobs.checked(cosimla_dsl.loads(line("0.7"))._job(None, "mean(n)"))
    levels = Levels(model)
    cut, beyond = Cut(levels, height), Beyond(levels, height - 1)
    mass = beyond.mass(cut, 1)
    mean = Stationary(cut, mass, beyond.rate).mean(cut.level, Growth(height - 1, 1))
    assert 0.7**height <= mass < math.inf
    assert mean.rounding < abs(mean.value - 0.7 / 0.3) <= mean.left_out


@pytest.mark.parametrize(
    ("text", "query"),
    [
        (line("1"), "mean(n)"),
        (line("if n > 1e6 then 2 else 0.5"), "mean(n)"),
        (line("if n > 50000 and n < 900000 then 2 else 0.5"), "mean(n)"),
        (line("if n > 300 and n < 900 then 2 else 0.5"), "mean(n)"),
        (line(more="rule leap rate 1e-12: n += 1000000"), "mean(n)"),
        (line(more="rule leap when n == 3 rate 1e-12: n += 1000000"), "mean(n)"),
        (line(down="1 + 1 / (n - 100000)"), "mean(n)"),
        (line("0.5 - n / 1e6"), "mean(n)"),
        (line(more="rule drop when n == 2 rate 1: n -= 3"), "mean(n)"),
        (line(more="state k in 0..1\nrule step when n > 5000 rate 1: k += 1"), "mean(n + k)"),
        (line(more="state k in 0..1\nrule stop when n == 200 rate 1: k = 1"), "mean(n + k)"),
        (line(), "mean(2.5^n)"),
        (line(), "mean(n + 1e100 * (n >= 300))"),
        (line(), "mean(n > 100000)"),
        (line(), "mean(n) - 0.99999999"),
        (line(), "1 + 1e200 * mean(n > 300) * mean(n > 301)"),
        (line(), "max(1, 1e100 * mean(n > 300))"),
    ],
)
def test_what_is_not_proved_is_left_to_the_general_methods(text, query):
    with pytest.raises(GeneralMethods):
        solved(text, query)


@pytest.mark.parametrize("options", [{"steps": 1000}, {"estimator": "cosimla"}, {"max_states": 100}])
def test_the_options_are_obeyed(options):
    with pytest.raises(GeneralMethods):
        solved(GENE, "mean(rna)", **options)


def test_a_point_of_a_sweep_has_the_digits_of_a_single_run():
    model, rates = cosimla_dsl.loads(GENE + "query level = mean(rna)"), [0.5, 400.0, 7.0]
    sweep = model.sweep({"make": rates}, seed=1, threads=2)
    alone = [model.solve(params={"make": rate}, seed=1, threads=1) for rate in rates]
    assert [point.result.results for point in sweep] == [each.results for each in alone]
    assert np.allclose([each["level"].value for each in alone], 0.4 * np.array(rates), rtol=1e-12)
