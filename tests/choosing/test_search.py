"""Searches on two small models, whose best points follow from closed forms."""

import csv
import io
import itertools
import json
from dataclasses import replace

import pytest
from scipy.stats import poisson

import cosimla_dsl
from cosimla_dsl.cautions import Doubt
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.output import data
from cosimla_dsl.study import search

LOADS = [2, 6, 4]
WARDS = cosimla_dsl.loads(f"""ctmc wards param load = {LOADS} param beds = [20, 20, 20] state n[3] in 0..20
    rule admit for i in 1..3 when n[i] < beds[i] rate load[i]: n[i] += 1
    rule leave for i in 1..3 rate n[i]: n[i] -= 1
    query full for i in 1..3 = mean(n[i] >= beds[i])
    query lost = sum(load[i] * full[i] for i in 1..3)""")
QUEUE = cosimla_dsl.loads("""ctmc queue param lam = 4 param mu = 10 param c = 1 state n in 0..
    rule arrive rate lam: n += 1
    rule serve rate min(n, c) * mu: n -= 1
    query jobs = mean(n)""")
SERVERS = {"minimise": "c", "over": {"c": (1, 4)}, "require": "jobs <= 0.45", "seed": 1}  # 2/3, then 5/12


def blocked(beds, load):
    """Erlang's loss formula."""
    return poisson.pmf(beds, load) / poisson.cdf(beds, load)


def lost(beds):
    return sum(load * blocked(count, load) for count, load in zip(beds, LOADS, strict=True))


def test_each_element_of_a_list_meets_its_own_requirement():
    result = WARDS.optimise(minimise="sum(beds)", over={"beds": "1..20"}, require="full <= 0.05", query="full", seed=1)
    fewest = [next(beds for beds in range(1, 21) if blocked(beds, load) <= 0.05) for load in LOADS]
    assert result.params["beds"] == fewest
    assert (result.search.objective.value, result.search.kind, result.warnings) == (sum(fewest), "local", ())


def test_elements_are_traded_under_a_budget():
    result = WARDS.optimize(minimize="lost", over={"beds": (1, 20)}, require="sum(beds) == 17", seed=1)
    shares = [list(beds) for beds in itertools.product(range(1, 16), repeat=3) if sum(beds) == 17]
    assert result.search.best == {"beds": min(shares, key=lost)}


def test_a_real_ends_on_the_boundary_of_a_requirement_beside_unstable_points():
    result = QUEUE.optimise(maximise="lam", over={"lam": (5.0, 10.5)}, require="jobs <= 3", seed=1)
    assert result.params["lam"] == pytest.approx(7.5, rel=1e-4)
    assert result["jobs"].high <= 3
    assert "unstable" in {each.status for each in result.search.tried}


def test_the_path_of_a_simulated_search_is_fixed_by_its_seed_and_the_winner_is_measured_afresh():
    options = {"estimator": "time-average", "steps": 200_000}
    one, two = (QUEUE.optimise(**SERVERS, **options, threads=threads) for threads in (1, 2))
    assert one == two
    assert one.search.best == {"c": 2}
    assert one["jobs"] == QUEUE.solve(params={"c": 2}, seed=1, **options)["jobs"]


@pytest.mark.parametrize("flaw", ["misses", "warns"])
def test_the_search_goes_on_if_the_final_run_does_not_confirm_its_point(flaw, monkeypatch):
    solve = search.jobs.solve

    def flawed(job, *others, **named):
        if job.options.seed != 1 or job.params["c"] != 2:
            return solve(job, *others, **named)
        if flaw == "misses":
            return solve(replace(job, params={"c": 1}))
        return replace(solve(job), warnings=(Doubt().about(["jobs"], "jobs: too few paths"),))

    monkeypatch.setattr(search.jobs, "solve", flawed)
    result = QUEUE.optimise(**SERVERS)
    assert result.search.best == {"c": 3}
    assert any("passed over" in warning for warning in result.warnings) == (flaw == "warns")


def test_a_warning_that_every_point_has_is_passed_on_with_the_best_of_them(monkeypatch):
    solve, warning = search.jobs.solve, Doubt().about(["jobs"], "jobs: a heavy tail")
    monkeypatch.setattr(search.jobs, "solve", lambda job, *_, **__: replace(solve(job), warnings=(warning,)))
    result = QUEUE.optimise(**SERVERS)
    assert result.search.best == {"c": 2}
    assert result.warnings == (warning, "the choice rests on answers that carry a warning, so it may be wrong")


def test_a_critical_load_is_infeasible_though_its_means_have_limits_and_the_search_goes_beyond_it():
    """The first runs are those of c = 1 to 4, of which only the last has any answer."""
    goal = {"minimise": "c", "over": {"c": (1, 9)}, "require": "mean(min(n, 1)) <= 2"}
    result = QUEUE.optimise(**goal, params={"lam": 4, "mu": 1}, max_states=3000, seed=1)
    assert (result.search.best, result.search.kind, result.warnings) == ({"c": 5}, "exhaustive", ())
    assert [each.status for each in result.search.tried][:4] == ["unstable"] * 4


def test_a_point_is_run_again_if_the_interval_of_a_doubted_answer_leaves_it_open(monkeypatch):
    solve = search.jobs.solve

    def noisy(job, *others, **named):
        result = solve(job, *others, **named)
        if job.params["c"] != 2 or job.options.rtol != 1e-3:
            return result
        jobs = replace(result["jobs"], value=0.5, low=0.4, high=0.6)
        return replace(result, results={"jobs": jobs}, warnings=(Doubt().about(["jobs"], "jobs: too few paths"),))

    monkeypatch.setattr(search.jobs, "solve", noisy)
    assert QUEUE.optimise(**SERVERS).search.best == {"c": 2}


@pytest.mark.parametrize(("requirement", "least"), [("<= 2", 10), ("< 2", 13)])
def test_a_quantile_is_placed_on_the_right_side_of_its_limit(requirement, least):
    """With one server P(n > k) is (4 / mu)^(k + 1), so the 90% point is at most 2 from mu = 8.7, and 1 from 12.7."""
    result = QUEUE.optimise(minimise="mu", over={"mu": (10, 14)}, require=f"quantile(n, 0.9) {requirement}", seed=1)
    assert result.search.best == {"mu": least}


def test_a_real_is_found_however_small_it_is_beside_its_range():
    result = QUEUE.optimise(maximise="lam", over={"lam": (0.0, 1.0)}, require="jobs <= 1e-10", seed=1)
    assert result.params["lam"] == pytest.approx(1e-9, rel=1e-4, abs=0)


def test_a_real_follows_a_whole_number_along_an_equality():
    goal = {"minimise": "jobs", "over": {"lam": (0.1, 9.0), "c": (1, 8)}, "require": "lam + c == 6.5"}
    assert QUEUE.optimise(**goal, seed=1).search.best == {"lam": pytest.approx(0.5, abs=1e-5), "c": 6}


def test_separate_wards_of_one_sum_are_solved_apart():
    result = WARDS.solve(query="lost")
    assert result["lost"].value == pytest.approx(lost([20, 20, 20]), rel=1e-9, abs=0)
    assert result.work.states == 3 * 21
    assert WARDS.solve(query="full[1] + full[2]").work.states == 2 * 21


def test_an_interruption_leaves_the_best_point_so_far():
    def interrupt(phase, fraction):
        if "the best has" in phase:
            raise KeyboardInterrupt

    result = QUEUE.optimise(**SERVERS, progress=interrupt, threads=1)
    assert result.partial
    assert result.search.is_unfinished
    assert result.search.best == {"c": 2}


def test_with_no_feasible_point_the_error_gives_the_nearest():
    with pytest.raises(CosimlaError, match=r"no point is feasible; the nearest is c = 2, where jobs is 0\.41666"):
        QUEUE.optimise(minimise="c", over={"c": (1, 2)}, require="jobs <= 0.41")
    with pytest.raises(CosimlaError, match="the nearest is c = 2, where c is 2, but `c > 7` is required"):
        QUEUE.optimise(minimise="jobs", over={"c": (1, 2)}, require="c > 7")


def test_whole_steps_of_a_rate_get_a_warning_and_the_end_of_a_range_a_note():
    result = QUEUE.optimise(minimise="jobs", over={"mu": (5, 6), "c": (1, 2)}, seed=1)
    assert [warning.partition(";")[2] for warning in result.warnings] == [
        " to try the values between, write mu=5.0..6.0"
    ]
    assert result.search.notes == ("at the end of the range, so a wider one may hold a better point: mu, c",)


def test_a_sweep_of_searches_is_written_out_and_replayed(tmp_path):
    sweep = QUEUE.optimise(**SERVERS, sweep={"lam": [1, 4]})
    assert [run["search"]["best"] for run in json.loads(data.to_json(sweep))] == [{"c": 1}, {"c": 2}]
    rows = csv.DictReader(io.StringIO(data.to_csv(sweep)))
    assert [(row["lam"], row["value"]) for row in rows if row["kind"] == "chosen"] == [("1", "1"), ("4", "2")]
    cosimla_dsl.save_record(sweep, tmp_path / "run.json")
    assert cosimla_dsl.replay(tmp_path / "run.json").verdict == "same"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maximise": "lost"}, "one objective"),
        ({"over": {}}, "parameters to change"),
        ({"over": {"bed": (1, 2)}}, "did you mean `beds`"),
        ({"over": {"beds": "1:20"}}, "cannot read --over"),
        ({"over": {"beds": (5, 1)}}, "is empty"),
        ({"over": {"beds[4]": (1, 5)}}, r"no `beds\[4\]`"),
        ({"over": {"beds": (1, 5), "beds[2]": (1, 5)}}, "twice"),
        ({"minimise": "full"}, r"write sum\(full\)"),
        ({"minimise": "beds"}, r"write sum\(beds\)"),
        ({"minimise": "distribution(n[1])"}, "needs a number"),
        ({"require": "lots + 1 < 2"}, "--require:1:1: error: unknown name `lots`"),
        ({"require": "lost"}, "cannot read the requirement"),
        ({"require": "lost < 1 or lost > 2"}, "cannot read the requirement"),
        ({"require": "lost == 1"}, "no interval can show"),
        ({"sweep": {"beds": [[1, 2, 3]]}}, "both --sweep and --over"),
    ],
)
def test_a_wrong_goal_is_refused(changes, message):
    with pytest.raises(UsageError, match=message):
        WARDS.optimise(**{"minimise": "lost", "over": {"beds": (1, 20)}} | changes)
