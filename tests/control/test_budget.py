"""The default budget is counted in work, and only --seconds reads the clock."""

import itertools

import numpy as np
import pytest
from reference import assert_close

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.remedies import Search
from cosimla_dsl.simulation import budget
from cosimla_dsl.simulation import wall_clock as clock

QUEUES = """ctmc queues
param N = 6
state q[N] in 0..
rule come for i in 1..N rate 0.7: q[i] += 1
rule go for i in 1..N when q[i] > 0 rate 1: q[i] -= 1
query x = mean(sum(q))
"""


@pytest.fixture
def small_default(monkeypatch):
    monkeypatch.setattr(budget, "DEFAULT_WORK", 0.2 * budget.SECOND)


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves by a millisecond each time that it is read, so that no test depends on the machine."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "now", lambda: next(ticks) / 1000)


@pytest.mark.usefixtures("small_default")
def test_a_dearer_step_gets_fewer_steps_and_the_best_answer_so_far():
    few, many = (loads(QUEUES).solve(params={"N": n}, estimator="time-average", seed=1) for n in (6, 60))
    assert few.work.steps > 4 * many.work.steps
    assert few.missed_aim
    assert (few.out_of_time, few.missed_tolerance, few.warnings) == (False, False, ())
    assert_close(few["x"], 14, 0.05)


@pytest.mark.usefixtures("small_default")
def test_the_default_budget_reads_no_clock(monkeypatch):
    usual = loads(QUEUES).solve(seed=1)
    hours = itertools.count(step=3600.0)
    monkeypatch.setattr(clock, "now", lambda: next(hours))
    assert loads(QUEUES).solve(seed=1)["x"] == usual["x"]


@pytest.mark.usefixtures("ticking")
@pytest.mark.parametrize("estimator", ["auto", "time-average", "multilevel", "semi-regen"])
def test_a_run_that_is_cut_short_has_an_answer_and_says_so(estimator):
    result = loads(QUEUES).solve(params={"N": 5}, estimator=estimator, seconds=0.1, seed=1)
    assert result.out_of_time
    assert "will not repeat" in str(result)
    assert abs(result["x"].value - 35 / 3) < 4.5 * result["x"].stderr < 3


@pytest.mark.usefixtures("ticking")
def test_the_exit_status_says_whether_a_tolerance_was_missed(tmp_path, cosimlac):
    (path := tmp_path / "queues.chain").write_text(QUEUES)
    plain, strict = (cosimlac(path, "--seconds", 0.1, "--json", *more) for more in ([], ["--rtol", 1e-9]))
    assert (plain.status, plain.json["out_of_time"]) == (0, True)
    assert strict.status == 3
    assert "settle for --rtol" in " ".join(strict.json["warnings"])


def test_time_to_spare_changes_nothing(queue_model):
    timed, untimed = (queue_model.solve(steps=1e6, seed=1, seconds=seconds) for seconds in (1e4, None))
    assert not timed.out_of_time
    assert timed.results == untimed.results


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), "soon"])
def test_a_bad_time_is_refused(queue_model, seconds):
    with pytest.raises(CosimlaError, match="seconds"):
        queue_model.solve(seconds=seconds)


@pytest.mark.parametrize(("precaution", "grows"), [(False, True), (True, False)])
def test_with_work_left_for_one_answer_the_set_grows_only_for_cause(monkeypatch, precaution, grows):
    methods, redesign = [], Cosimla.redesign
    monkeypatch.setattr(Cosimla, "redesign", lambda method, _: methods.append(method))
    loads(QUEUES).solve(params={"N": 3}, estimator="cosimla", seed=1)
    method = methods[0]
    left, before = budget.DEFAULT_WORK - method.context.budget.spent, method.design
    method.context.budget.round_work = left / 8
    redesign(method, Search(np.ones(len(before.strata)), 10**6, precaution))
    assert (method.design.size > before.size) == grows
