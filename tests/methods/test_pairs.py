"""Every estimator with every measure, as the table in the manual lists them, against dense textbook formulas."""

import functools
import itertools
import re
from pathlib import Path

import numpy as np
import pytest
from reference import Dense, assert_close

from cosimla_dsl import CosimlaError, loads

BODY = """
param p = 0.6
state a in 0..5 init 1
state b in 0..2
rule come  when a < 5           {0} p * (1 + b):  a += 1
rule move  when a > 0 and b < 2 {0} 1:            a -= 1, b += 1
rule go    when b > 0           {0} 1 + p * a:    b -= 1
rule flush when a > 2           {0} 0.3:          a = 0, b = 0
rule idle                       {0} 0.2:          stay
truncation a <= 3
"""
MODELS = {"ctmc": "ctmc m" + BODY.format("rate"), "dtmc": "dtmc m" + BODY.format("weight")}
F = "a + p * b + flow(go)"
MEASURES = {
    "mean": (f"mean({F})", lambda dense: dense.mean(F)),
    "variance": (f"variance({F})", lambda dense: dense.mean(f"({F})^2") - dense.mean(F) ** 2),
    "tavc": (f"tavc({F})", lambda dense: dense.tavc(F)),
    "bias": (f"bias({F})", lambda dense: dense.bias(F)),
    "derivative": (f"derivative(mean({F}) wrt p)", lambda dense: dense.derivative(F, "p")),
    "total": (f"total({F} until a == 5)", lambda dense: dense.total(F, "a == 5")),
    "reach": ("reach(a == 5 before a + b == 0)", lambda dense: dense.reach("a == 5", "a + b == 0")),
    "discounted": (f"discounted({F} rate 0.05)", lambda dense: dense.discounted(F, 0.05)),
    "distribution": ("distribution(a + b)", lambda dense: dense.distribution("a + b")),
}


def documented_pairs():
    lines = (Path(__file__).parents[2] / "docs/reference/estimators.md").read_text(encoding="utf-8").splitlines()
    table = [[cell.strip(" `") for cell in line.strip("|").split("|")] for line in lines if line.startswith("|")]
    header = next(row for row in table if set(MEASURES) <= set(row))
    rows = [row for row in table if len(row) == len(header) and set(row[1:]) <= {"yes", "no"}]
    return [(row[0], kind, cell == "yes") for row in rows for kind, cell in zip(header[1:], row[1:], strict=True)]


@functools.cache
def truth(model, measure):
    return MEASURES[measure][1](Dense(MODELS[model]))


def test_the_table_is_whole():
    assert len(documented_pairs()) == 12 * len(MEASURES)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("method", "measure", "possible"), documented_pairs())
def test_pair(model, method, measure, possible):
    estimator, *_, allocation = (*method.split(), None) if " " not in method else method.split()
    # With all states in A the truncation is no approximation, and so has a known answer too.
    text = MODELS[model].replace("a <= 3", "a <= 5") if estimator == "truncation" else MODELS[model]
    options = {"estimator": estimator, "allocation": allocation, "steps": 2e6, "seed": 1}
    precision = 0.03
    if (estimator, measure) == ("simulation", "bias"):  # each path gives only one noisy difference
        options["steps"], precision = 2e7, 0.1
    solve = functools.partial(loads(text).solve, query=f"x = {MEASURES[measure][0]}", **options)
    if not possible:
        with pytest.raises(CosimlaError, match=re.compile("use --estimator auto, cosimla|leave out --allocation")):
            solve()
        return
    result, expected = solve(), truth(model, measure)
    answer = result["x"]
    assert (result.estimator, result.warnings) == (estimator, ())
    assert answer.kind == {"exact": "exact", "truncation": "approximation"}.get(estimator, "estimate")
    if measure == "distribution":
        found = dict(zip(answer.values.tolist(), answer.probabilities, strict=True))
        error = sum(abs(found[value] - expected[value]) for value in found)
        error += abs(answer.outside - sum(mass for value, mass in expected.items() if value not in found))
        assert error <= 2 * (answer.tv_error or 1e-12) < 0.03
        assert len(found) == (6 if estimator == "cosimla" else 8)
    elif answer.kind == "estimate":
        assert_close(answer, expected, precision)
    else:
        assert answer.value == pytest.approx(expected, rel=1e-9)


TILTS = "tilt come = if origin(a) >= 2 then 1.5 * p * (1 + b) else p\ntilt flush = 0.2\ntilt until a == 5\n"


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("importance", ["joint", "split", "measure"])
@pytest.mark.parametrize("method", [("cosimla", None), ("semi-regen", None), ("semi-regen", "path")])
def test_a_tilt_changes_no_measure(model, importance, method):
    names = [name for name in MEASURES if name != "distribution"]
    result = loads(MODELS[model] + TILTS + "regeneration a <= 2").solve(
        query=[f"{name} = {MEASURES[name][0]}" for name in names],
        estimator=method[0],
        allocation=method[1],
        importance=importance,
        steps=2e6,
        seed=1,
    )
    for name in names:
        assert_close(result[name], truth(model, name), 0.1)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("estimator", ["regen", "splitting", "semi-regen"])
@pytest.mark.parametrize("form", ["plug-in", "complete", "taylor", "jackknife"])
def test_a_low_bias_form_converges_to_the_mean(model, estimator, form):
    result = loads(MODELS[model]).solve(query=f"x = mean({F})", estimator=estimator, low_bias=form, steps=1e6, seed=1)
    assert_close(result["x"], truth(model, "mean"), 0.003)


# A cycle is one step at 0, or with equal chance a climb through 0, ..., 9. So the law of each form can be listed.
BURSTS = """dtmc bursts
state n in 0..9
rule wait  when n == 0 prob 0.5: stay
rule start when n == 0 prob 0.5: n = 1
rule work  when n > 0  prob 1:   n = (n + 1) % 10
regeneration n == 0
query x = mean(n)
"""
CYCLES = [0], list(range(10))  # the values of n
TRUE_MEAN, MEAN_CYCLE, FEW = 45 / 11, 5.5, 3


def ratio(cycles):
    return sum(map(sum, cycles)) / sum(map(len, cycles))


def taylor(cycles):
    mean = ratio(cycles)
    return mean + sum((sum(cycle) - mean * len(cycle)) * len(cycle) for cycle in cycles) / sum(map(len, cycles)) ** 2


def jackknife(cycles):
    left_out = [ratio(others) for others in itertools.combinations(cycles, FEW - 1)]
    return FEW * ratio(cycles) - (FEW - 1) * np.mean(left_out)


def plug_in(cycles, deadline):
    """The time average less b / t, where b = -E sum(k (f(X_k) - mean)) / E(length), over the steps k of a cycle."""
    path, mean = [reward for cycle in cycles for reward in cycle], ratio(cycles)
    constant = -sum(step * (reward - mean) for cycle in cycles for step, reward in enumerate(cycle)) / len(path)
    return (sum(path[:deadline]) - constant) / deadline


def runs_until(deadline):
    """Each sequence of cycles whose last is the first to reach the deadline."""
    if deadline <= 0:
        return [()]
    return [(cycle, *rest) for cycle in CYCLES for rest in runs_until(deadline - len(cycle))]


def law_of(form, deadline):
    """Every value that the form can take (Glynn 2006, §5), and its probability."""
    formulas = {"plug-in": functools.partial(plug_in, deadline=deadline), "taylor": taylor, "jackknife": jackknife}
    runs = runs_until(deadline) if form in ("plug-in", "complete") else list(itertools.product(CYCLES, repeat=FEW))
    return np.array([(formulas.get(form, ratio)(run), 0.5 ** len(run)) for run in runs]).T


@pytest.mark.parametrize("form", ["plug-in", "complete", "taylor", "jackknife"])
def test_a_low_bias_form_has_the_bias_that_theory_gives_it(form):
    seeds, deadline = 100, int(np.ceil(FEW * MEAN_CYCLE))
    values, chances = law_of(form, deadline)
    bias, plain_bias = chances @ values - TRUE_MEAN, np.dot(*law_of("plain", deadline)) - TRUE_MEAN
    stderr = np.sqrt(chances @ (values - TRUE_MEAN - bias) ** 2 / seeds)
    assert abs(bias) < 0.6 * abs(plain_bias)
    assert 4 * stderr < abs(bias - plain_bias) or form == "taylor"

    solve = functools.partial(loads(BURSTS).solve, estimator="regen", low_bias=form, paths=FEW, threads=1)
    found = np.array([solve(seed=seed)["x"].value for seed in range(seeds)])
    assert abs(found.mean() - TRUE_MEAN - bias) <= 4 * stderr
    # Taylor's correction is too small for the mean of these runs to show, so each run is held to the formula too.
    # The deadline rests on an estimate of a cycle's length, and may be a step off.
    possible = np.concatenate([law_of(form, deadline + shift)[0] for shift in (-1, 0, 1)])
    assert np.abs(found[:, None] - possible).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("estimator", ["cosimla", "semi-regen", "regen", "splitting", "time-average"])
def test_sectioning_agrees_with_the_central_limit_theorem(estimator):
    solve = functools.partial(
        loads(MODELS["ctmc"]).solve, query=f"x = mean({F})", estimator=estimator, steps=4e6, seed=1
    )
    plain, sectioned = solve()["x"], solve(interval="sectioning")["x"]
    assert_close(sectioned, truth("ctmc", "mean"), 0.003)
    assert 0.4 < sectioned.stderr / plain.stderr < 2


def test_arithmetic_on_measures_of_different_horizons():
    query = f"x = {MEASURES['total'][0]} * {MEASURES['reach'][0]} / {MEASURES['mean'][0]}"
    result = loads(MODELS["ctmc"]).solve(query=query, estimator="regen", rtol=0.02, seed=1)
    assert_close(result["x"], truth("ctmc", "total") * truth("ctmc", "reach") / truth("ctmc", "mean"), 0.011)


SEVERAL = """ctmc m
param p = 0.3
param level = 4
state side in 0..2
state n in 0..4
rule left  when side == 0 rate p * (1 + n): side = 1
rule right when side == 0 rate 1:           side = 2, n = 4 - n
rule up    when n < 4     rate if side == 2 then 1 / p else p: n += 1
rule down  when n > 0     rate 1: n -= 1
truncation n <= 2
"""


@pytest.mark.parametrize("estimator", ["exact", "cosimla", "semi-regen", "regen"])
def test_measures_weigh_several_closed_classes(estimator):
    dense, folded = Dense(SEVERAL), "if side == 2 then 4 - n else n"
    expected = {
        "mean(n)": dense.mean("n"),
        "bias(n)": dense.bias("n"),
        "derivative(mean(n) wrt p)": dense.derivative("n", "p"),
        f"tavc({folded})": dense.tavc(folded),  # the two classes mirror each other, so their means agree
    }
    queries = [f"x{k} = {query}" for k, query in enumerate([*expected, "tavc(n)", "distribution(n)"])]
    result = loads(SEVERAL).solve(query=queries, estimator=estimator, steps=4e6, seed=1)
    assert not result.warnings
    for k, value in enumerate(expected.values()):
        assert_close(result[f"x{k}"], value, 0.05)
    assert result["x4"].value == float("inf")
    law, masses = result["x5"], dense.distribution("n")
    error = sum(abs(mass - masses[value]) for value, mass in zip(law.values, law.probabilities, strict=True))
    assert error <= 2 * law.tv_error + 1e-12 < 0.1
