"""`--times`: the mean and the standard deviation of every variable, against closed forms."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import cosimla_dsl
from cosimla_dsl import CosimlaError, UsageError
from cosimla_dsl.inference.moments import PowerSums
from cosimla_dsl.output import data
from cosimla_dsl.result.families import short_list

MIXED = """ctmc mixed
param make = 4
state n, burst in 0..
state up in bool init true
state mode in {good, worn}
state q[2] in 0..1
rule arrive rate make: n += 1
rule leave rate n: n -= 1
rule fail when up rate 1: up = false
rule wear when mode == good rate 2: mode = worn
rule fill for i in 1..2 when q[i] == 0 rate i: q[i] = 1
rule rare rate 1e-7: burst += 50
query level = mean(n)
"""
NAMES = "n", "burst", "up", "mode == good", "mode == worn", "q[1]", "q[2]"
TIMES = np.array([0, 0.5, 1, 1.5, 2])


def truth() -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations of MIXED, by time and variable: two Poisson counts, and five coins."""
    one, two = np.exp(-TIMES), np.exp(-2 * TIMES)
    coins = [one, two, 1 - two, 1 - one, 1 - two]
    means = [4 * (1 - one), 50e-7 * TIMES, *coins]
    variances = [4 * (1 - one), 2500e-7 * TIMES, *(p * (1 - p) for p in coins)]
    return np.array(means).T, np.sqrt(variances).T


@pytest.fixture(scope="module")
def simulated():
    return cosimla_dsl.loads(MIXED).solve(times=TIMES, estimator="simulation", paths=4000, confidence=0.9999, seed=1)


@pytest.mark.usefixtures("without_moments")
def test_a_small_model_is_solved():
    result = cosimla_dsl.loads(MIXED).solve(times="0:2:5")
    assert result.course.variables == NAMES
    assert not result.results
    assert not result.warnings
    assert result.estimator != "simulation"
    for curve, known in zip((result.course.mean, result.course.sd), truth(), strict=True):
        assert curve.value == pytest.approx(known, rel=1e-6, abs=1e-9)


def test_simulated_intervals_hold_the_truth(simulated):
    for curve, known in zip((simulated.course.mean, simulated.course.sd), truth(), strict=True):
        assert ((curve.low <= known) & (known <= curve.high)).all()
        assert (curve.high - curve.low)[:, 2:].max() < 0.07
        assert (curve.low[0] == curve.high[0]).all()


def test_a_variable_that_was_never_seen_is_no_exact_zero_and_no_warning(simulated):
    burst = simulated.course["burst"]
    assert not burst.mean.value.any()
    assert not burst.mean.low.any()
    assert (burst.mean.high[1:] > 50 * math.log(1e4) / 4000).all()
    assert not simulated.warnings
    assert "all paths agree on burst" in str(simulated)


def test_a_seed_fixes_the_digits_on_any_threads(simulated):
    options = {"estimator": "simulation", "paths": 4000, "confidence": 0.9999, "seed": 1}
    assert cosimla_dsl.loads(MIXED).solve(times=TIMES, threads=1, **options) == simulated


def test_csv_has_a_row_for_each_time(simulated):
    rows = list(csv.DictReader(io.StringIO(data.to_csv(simulated))))
    assert [float(row["time"]) for row in rows] == list(TIMES)
    assert list(rows[0])[1:8] == [f"mean({name})" for name in NAMES]
    assert [float(row["sd(q[2]) high"]) for row in rows] == list(simulated.course["q[2]"].sd.high)


def test_a_replay_compares_the_course(simulated, tmp_path):
    path = tmp_path / "run.json"
    cosimla_dsl.save_record(simulated, path)
    assert cosimla_dsl.replay(path).verdict == "same"
    content = json.loads(path.read_text())
    for part in "value", "low", "high":
        content["results"]["course"]["variables"]["n"]["sd"][part][2] += 1
    path.write_text(json.dumps(content))
    (difference,) = cosimla_dsl.replay(path).differences
    assert difference.startswith("the sd of n at 1 was")


def test_each_point_of_a_sweep_has_a_course_beside_its_named_queries():
    sweep = cosimla_dsl.loads(MIXED).sweep({"make": [4, 8]}, times=[1], query="level", seed=1)
    assert [each["level"].value for each in sweep.results] == pytest.approx([4, 8], rel=1e-3)
    means = [each.course["n"].mean.value[0] for each in sweep.results]
    assert means == pytest.approx(np.array([4, 8]) * (1 - math.exp(-1)))
    assert "with make = 8" in str(sweep)


def test_clocks_that_follow_jobs():
    """Each job stays for the shorter of two uniform times, so the number present is a Poisson count."""
    text = """gsmp ward
        state n in 0..
        rule arrive rate 6: -> n
        rule heal each n after uniform(0, 1): n ->
        rule leave each n after uniform(0, 1): n ->"""
    model = cosimla_dsl.loads(text)
    course = model.solve(times="0:1:3", paths=10_000, confidence=0.9999, seed=1).course["n"]
    means = 2 * (1 - (1 - np.array(course.times)) ** 3)
    for curve, known in (course.mean, means), (course.sd, np.sqrt(means)):
        assert ((curve.low <= known) & (known <= curve.high)).all()
        assert (curve.high - curve.low <= [0, 0.15, 0.15]).all()


def test_sbml_gives_its_species():
    course = cosimla_dsl.load(Path(__file__).parents[2] / "examples/transcription.xml").solve(times="0,5").course
    assert course.variables == ("mRNA",)
    assert course["mRNA"].mean.value == pytest.approx([0, 10 * (1 - math.exp(-5))])


@pytest.mark.parametrize("times", ["0:10", "0:10:1", "-1:1:3", "soon", "", [], [[1]], [math.inf], [True]])
def test_bad_times_are_refused(times):
    with pytest.raises(UsageError, match="cannot read --times"):
        cosimla_dsl.loads(MIXED).solve(times=times)


def test_a_dtmc_needs_whole_steps_and_a_course_one_start():
    with pytest.raises(UsageError, match="--times 0:10:11"):
        cosimla_dsl.loads("dtmc d\nstate x in 0..\nrule r prob 1: x += 1").solve(times="0:10:4")
    several = "dtmc\nmodule m x : [0..2]; [] true -> (x'=0); endmodule\ninit x > 0 endinit"
    with pytest.raises(CosimlaError, match="single initial state"):
        cosimla_dsl.loads(several, prism=True).solve(times="0:1:2")


@pytest.mark.parametrize(
    "law", [stats.poisson(0.002), stats.poisson(0.02), stats.poisson(1e9), stats.bernoulli(0.5), stats.geom(0.1)]
)
def test_intervals_cover_rare_skewed_and_large_counts(law):
    """Of 1,000 samples, each merged from two batches. A share of 0.93 is three standard errors below 0.95."""
    halves = [PowerSums.empty(200, 1, 1000) for _ in range(2)]
    for seed, half in enumerate(halves):
        half.fill(0, law.rvs((200, 1000), random_state=seed).astype(float))
    estimates = halves[0].merged(halves[1]).estimates(np.ones(1000), 0.95)
    for (_, low, high, _), known in zip(estimates, (law.mean(), law.var()), strict=True):
        assert np.mean((low <= known) & (known <= high)) > 0.93
    assert np.median(estimates[0, 2] - estimates[0, 1]) < 5 * law.std() / 20 + 10 / 400


def test_a_few_far_paths_are_doubted_unless_another_time_shows_further_ones():
    rare, common = np.zeros(1000), np.arange(1000.0)
    rare[-3:] = 40, 90, 200
    sums = PowerSums.empty(1000, 2, 3)
    sums.fill(0, np.column_stack([0 * common, common, 0 * common]))
    sums.fill(1, np.column_stack([rare, rare, rare > 0]))
    assert sums.rests_on_few_paths(np.ones(3)).tolist() == [[False, False, False], [True, False, False]]


def test_numbered_names_are_listed_as_runs():
    names = ["lost", *(f"S{k}" for k in range(1, 300)), "S301", "S302"]
    assert short_list(names, {}) == "lost, S1..S299, S301, S302"
