"""What `auto` picks for each query, and that it enumerates little that it will not use."""

import math

import pytest
from reference import assert_close
from scipy import stats

from cosimla_dsl import loads
from cosimla_dsl.simulation.space import Space


def line(queues):
    return loads(f"""ctmc line
state q[{queues}] in 0..
rule arrive rate 0.6: q[1] += 1
rule move for i in 1..{queues - 1} when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[{queues}] > 0 rate 1: q[{queues}] -= 1
""")


def ring(stations, jobs):
    return loads(f"""ctmc ring
state q[{stations}] in 0..{jobs} init [if i == 1 then {jobs} else 0 for i in 1..{stations}]
rule pass for i in 1..{stations} when q[i] > 0 rate 1: q[i] -= 1, q[i % {stations} + 1] += 1
query x = mean(q[1]^2)
""")


@pytest.fixture
def largest_space(monkeypatch):
    """The most rows that any enumeration has made."""
    rows, resume = [0], Space.resume

    def watched(self, *arguments, **options):
        finished = resume(self, *arguments, **options)
        rows.append(self.row_count)
        return finished

    monkeypatch.setattr(Space, "resume", watched)
    return lambda: max(rows)


@pytest.mark.parametrize(
    ("queues", "query", "estimator", "truth"),
    [
        (2, "mean(sum(q))", "cosimla", 3),
        (2, "mean(sum(q) >= 50)", "cosimla", stats.nbinom.sf(49, 2, 0.4)),
        (8, "mean(sum(q))", "control-variates", 12),
        (8, "mean(sum(q) >= 50)", "multilevel", stats.nbinom.sf(49, 8, 0.4)),
    ],
)
def test_the_choice_follows_the_dimension_and_the_query(queues, query, estimator, truth):
    result = line(queues).solve(query=f"x = {query}", max_steps=2e7, seed=1)
    assert (result.estimator, result.warnings) == (estimator, ())
    assert_close(result["x"], truth, 0.25)


def test_each_query_of_a_run_gets_its_own_estimator():
    result = line(8).solve(query=["jobs = mean(sum(q))", "full = mean(sum(q) >= 50)"], max_steps=4e7, seed=1)
    assert {reason.partition(",")[0] for reason in result.reasons} >= {"control-variates", "multilevel"}
    assert_close(result["jobs"], 12, 0.05)
    assert_close(result["full"], stats.nbinom.sf(49, 8, 0.4), 0.25)


def test_a_common_target_in_many_dimensions_is_simulated():
    text = "ctmc servers state q[8] in 0.. rule come for i in 1..8 rate 5: q[i] += 1\n"
    text += "rule go for i in 1..8 rate q[i]: q[i] -= 1"
    result = loads(text).solve(query="x = total(1 until sum(q) >= 50)", max_steps=1e7, seed=1)
    assert (result.estimator, result.warnings) == ("multilevel", ())
    climbs = [stats.poisson.cdf(n, 40) / stats.poisson.pmf(n, 40) / 40 for n in range(50)]
    assert_close(result["x"], sum(climbs), 0.02)


def second_moment(stations, jobs):
    """All ways to place the jobs are equally likely."""
    ways = [math.comb(jobs - n + stations - 2, stations - 2) for n in range(jobs + 1)]
    return sum(n * n * count for n, count in enumerate(ways)) / sum(ways)


def test_a_finite_chain_that_cannot_fit_is_hardly_enumerated(largest_space):
    result = ring(10, 60).solve(max_steps=1e7, seed=1)
    assert result.estimator == "control-variates"
    assert 0 < largest_space() < 1e6 < math.comb(69, 9)
    assert_close(result["x"], second_moment(10, 60), 0.2)


def test_a_conserved_sum_does_not_hide_that_a_chain_fits():
    result = ring(8, 14).solve(seed=1)
    assert (result.estimator, result.work.states) == ("exact", math.comb(21, 7))
    assert result["x"].value == pytest.approx(second_moment(8, 14), rel=1e-8)


@pytest.mark.parametrize(
    ("query", "truth", "is_cloned"),
    [
        ("mean(q[8] > 0) + mean(sum(q) >= 60) / 2", 0.6 + stats.nbinom.sf(59, 8, 0.4) / 2, False),
        ("mean(q[8] > 0) + 1e6 * mean(sum(q) >= 60)", 0.6 + 1e6 * stats.nbinom.sf(59, 8, 0.4), True),
    ],
)
def test_paths_are_cloned_for_a_rare_term_only_if_it_can_outweigh_the_common_one(query, truth, is_cloned):
    result = line(8).solve(query=f"y = {query}", steps=4e6, seed=1)
    assert any(reason.startswith("multilevel") for reason in result.reasons) == is_cloned
    assert abs(result["y"].value - truth) <= result["y"].high - result["y"].low
    assert is_cloned or not result.warnings
