"""Random models of jobs: the tagged chain, the event loop, a plain simulator and Little's law must agree."""

from math import exp, hypot

import numpy as np
import plain_jobs
import pytest
from random_jobs import random_model, written
from reference import assert_close

from cosimla_dsl import loads

STATISTICS = {"mean": np.mean, "variance": np.var}
HORIZON = 4
ERRORS = 5  # standard errors, which come from 20 groups, in some hundred comparisons


def questions(groups):
    """Each is a statistic, a function and a condition. The rule and the count that they name are common ones."""
    _, rules, _, counts, *_ = np.vstack(groups).T.astype(int)
    ending, count = f"left_by(r{np.bincount(rules).argmax()})", np.bincount(counts).argmax()
    return [
        ("mean", "S", "S >= 0"),
        ("variance", "S", "S >= 0"),
        ("mean", "S > 1", "S >= 0"),
        ("mean", ending, "S >= 0"),
        ("mean", "S", ending),
        ("mean", "S", f"a == {count}"),
        ("mean", "S * (1 + b + 2 * c)", "S >= 0"),
    ]


def compare(kind, model, groups, asked, estimators, phrase=""):
    """Check that the other estimators, and the plain simulator, give the answers of the first."""
    queries = (f"\nquery x{k} = {name}({f} given {given} {phrase})" for k, (name, f, given) in enumerate(asked))
    loaded = loads(written(kind, *model) + "".join(queries))
    results = [loaded.solve(estimator=estimator, steps=4e5, seed=1, threads=1) for estimator in estimators]
    for k, (name, function, given) in enumerate(asked):
        plain = plain_jobs.estimate(groups, STATISTICS[name], function, given)
        first, *others = [(result[f"x{k}"].value, result[f"x{k}"].stderr or 0) for result in results]
        for value, error in [plain, *others]:
            error = hypot(error, first[1])
            assert error <= 0.1 * value + 0.005, asked[k]
            assert abs(value - first[0]) <= ERRORS * error + 1e-6, asked[k]


@pytest.mark.parametrize(
    ("kind", "seed"),
    [(kind, seed) for kind, count in (("ctmc", 5), ("dtmc", 1), ("gsmp", 3)) for seed in range(count)],
)
def test_the_ways_agree_in_the_long_run(kind, seed):
    model = random_model(seed, kind)
    groups = plain_jobs.long_run(*model, seed, length=10_000)
    compare(kind, model, groups, questions(groups), ["time-average"] if kind == "gsmp" else ["exact", "time-average"])


@pytest.mark.parametrize(("kind", "seed"), [("ctmc", 6), ("dtmc", 7), ("gsmp", 8)])
def test_the_ways_agree_before_a_deadline(kind, seed):
    model = random_model(seed, kind)
    groups = plain_jobs.within(*model, seed, HORIZON, paths=2000)
    asked = [*questions(groups), ("mean", "floor(time)", "S >= 0"), ("mean", "S", "time >= 2")]
    estimators = ["exact", "simulation"] if kind == "ctmc" else ["simulation"]
    compare(kind, model, groups, asked, estimators, f"within {HORIZON}")


@pytest.mark.parametrize("seed", range(10, 15))
def test_littles_law_holds(seed):
    """The mean number of jobs is their rate of entry times their mean sojourn."""
    rules, _ = random_model(seed)
    entries = [f"flow(r{k})" for k, rule in enumerate(rules) for move in rule.moves if move.job == "new"]
    queries = f"\nquery length = mean(S) query little = mean(a + b + c) / mean({' + '.join(entries)})"
    result = loads(written("ctmc", rules, "abc") + queries).solve(estimator="exact", seed=1, threads=1)
    assert result["length"].value == pytest.approx(result["little"].value, rel=1e-8)


@pytest.mark.parametrize("ending", ["at 2.5", "when time >= 2.5 and n > 0 now"])
def test_a_sojourn_between_two_given_times_can_equal_a_number(ending):
    text = f"""ctmc m state n in 0.. rule come at 1: -> n rule go rate 1: first n -> rule close {ending}: all n ->
    query x = mean(sojourn(n) == 1.5 within 2)"""
    assert_close(loads(text).solve(steps=1e5, seed=1, threads=1)["x"], exp(-1.5), 0.03)
