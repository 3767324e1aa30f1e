import functools
import math
import tracemalloc

import pytest
from reference import assert_close

from cosimla_dsl import CosimlaError, loads

TANDEM = loads("""ctmc tandem
param M = 12
state a, b in 0..
rule arrive            rate 0.8: a += 1
rule move   when a > 0 rate 1:   a -= 1, b += 1
rule depart when b > 0 rate 1.2: b -= 1
truncation a + b <= M
query jobs = mean(a + b)
""")
JOBS = 4 + 2
SIMULATING = ["cosimla", "semi-regen", "regen", "splitting", "time-average"]


@pytest.mark.parametrize("estimator", SIMULATING)
def test_a_seed_fixes_the_digits_on_any_number_of_threads(estimator):
    solve = functools.partial(TANDEM.solve, estimator=estimator, steps=8e6)
    one, three, other = solve(seed=7, threads=1), solve(seed=7, threads=3), solve(seed=8, threads=1)
    assert (one["jobs"], one.work.steps) == (three["jobs"], three.work.steps)
    assert one["jobs"].value != other["jobs"].value
    assert one.work.steps == pytest.approx(8e6, rel=0.2)


@pytest.mark.parametrize("estimator", SIMULATING)
def test_memory_does_not_grow_with_the_steps(estimator):
    peaks = []
    for steps in (1e4, 1e7, 1e8):  # the first run loads the kernels
        tracemalloc.start()
        TANDEM.solve(estimator=estimator, steps=steps, seed=1, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 2 * peaks[1] + 2**20


def test_paths_are_counted_for_each_exit_state():
    assert TANDEM.solve(paths=500, seed=1).work.paths == 500 * 13


@pytest.mark.parametrize("tolerance", [{"rtol": 1e-3}, {"atol": 6e-3}])
def test_a_tolerance_is_met_without_much_to_spare(tolerance):
    result = TANDEM.solve(seed=1, **tolerance)
    jobs = result["jobs"]
    assert 2e-3 < max(jobs.high - jobs.value, jobs.value - jobs.low) <= 6.01e-3
    assert_close(jobs, JOBS, 1e-3)
    assert not result.missed_tolerance


def test_a_tolerance_out_of_reach_is_reported():
    result = TANDEM.solve(rtol=1e-7, max_steps=1e7, seed=1)
    assert result.missed_tolerance
    assert result.work.steps < 1.2e7
    assert_close(result["jobs"], JOBS, 2e-3)


def test_optimal_shares_spare_a_costly_row_that_hardly_matters():
    """A path takes 3 steps on the right and 39 on the left, so equal shares give the right a fourteenth of the work."""
    lopsided = loads("""ctmc m
    state x in ..
    rule right rate if x < 0 then 1 else 0.5: x += 1
    rule left rate if x > 0 then 1 else if x == 0 then 1e-12 else 0.95: x -= 1
    truncation x == 0
    query jobs = mean(x)""")
    optimal, equal = (lopsided.solve(allocation=kind, steps=2e7, seed=1)["jobs"] for kind in ("optimal", "equal"))
    assert_close(optimal, 1, 0.003)
    assert optimal.stderr / equal.stderr == pytest.approx(14**-0.5, rel=0.25)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"paths": 10**6, "max_steps": 1e6}, "did not allow"),
    ],
)
def test_warning(options, warning):
    assert warning in " ".join(TANDEM.solve(seed=1, **options).warnings)


def test_an_event_never_seen_has_an_interval_above_zero():
    result = TANDEM.solve(query="x = mean(a > 300)", estimator="regen", steps=1e6, seed=1)["x"]
    assert result.low == result.value == 0 < 0.8**301 < result.high < 1e-3


def test_a_ratio_by_an_event_never_seen_is_an_error():
    with pytest.raises(CosimlaError, match="rare event"):
        TANDEM.solve(query="x = mean(b) / mean(a > 300)", estimator="regen", steps=1e5, seed=1)


def test_a_ratio_has_the_interval_of_its_dependent_parts():
    result = TANDEM.solve(query=["x = mean(a + b) / mean(a + b + 1e-3)", "jobs"], steps=1e6, seed=1)
    assert result["x"].stderr == pytest.approx(result["jobs"].stderr * 1e-3 / result["jobs"].value ** 2, rel=0.01)


RARE = """ctmc m
param boost = 1
state n in 0..
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
regeneration n <= 5
tilt arrive = if origin(n) >= 5 then boost else 0.5
tilt serve = if origin(n) >= 5 then 0.5 else 1
tilt until n >= 60
query overflow = mean(n >= 60)
"""


def test_a_good_tilt_finds_a_rare_event_and_a_bad_one_warns():
    good = loads(RARE).solve(estimator="semi-regen", steps=4e6, seed=1)
    assert_close(good["overflow"], 2.0**-60, 0.03)
    assert not good.warnings
    bad = loads(RARE).solve(estimator="semi-regen", steps=4e6, seed=1, params={"boost": 6})
    assert "heavily weighted paths" in " ".join(bad.warnings)


def test_an_interrupted_run_returns_the_estimate_so_far():
    calls = []

    def interrupt(phase, share):
        calls.append(phase)
        if phase == "simulating" and calls.count("solving") >= 2:
            raise KeyboardInterrupt

    result = TANDEM.solve(steps=1e10, seed=1, progress=interrupt)
    assert result.partial
    assert_close(result["jobs"], JOBS, 0.01)
    assert math.isfinite(result["jobs"].high)


def test_rounding_is_not_taken_for_variation_between_paths():
    result = TANDEM.solve(query="x = tavc(3)", steps=1e6, seed=1)
    assert result["x"].low <= 0 <= result["x"].high
    assert "no simulated path differed" in result.warnings[0]
