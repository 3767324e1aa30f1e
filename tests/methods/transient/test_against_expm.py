"""Every measure with a deadline, on random small models, against a dense matrix exponential or power."""

import numpy as np
import pytest
from reference import assert_close, checked
from scipy.linalg import expm

from cosimla_dsl import loads
from cosimla_dsl.ir.interpret import transitions

# The numbers are parameters, so that all the random models of one kind share their kernels.
MODEL = """{kind} random
param w = [[1.0 for j in 1..3] for i in 1..12]
param to = [[1 for j in 1..3] for i in 1..12]
param pay = [1.0 for i in 1..12]
param goal = 2
param trap = 3
param s = 1
param t = 2
state x in 1..12
rule first {weight} w[x, 1]: x = to[x, 1]
rule second {weight} w[x, 2]: x = to[x, 2]
rule third {weight} w[x, 3]: x = to[x, 3]
truncation x <= 6
let f = pay[x]
let hit = x % 5 == goal
let fail = x % 4 == trap
"""
QUERIES = {
    "mean": "mean(f at t)",
    "chance": "mean(hit at t)",
    "variance": "variance(f at t)",
    "total": "total(f within t)",
    "reach": "reach(hit within t)",
    "until": "total(f until hit within t)",
    "before": "reach(hit before fail within t)",
    "between": "reach(hit before fail after s within t)",
    "next": "next(f)",
}
TEXTS = {"ctmc": MODEL.format(kind="ctmc", weight="rate"), "dtmc": MODEL.format(kind="dtmc", weight="weight")}
ASKED = [f"{name} = {query}" for name, query in QUERIES.items()]
X = np.arange(1, 13)


def drawn(kind, seed):
    random = np.random.default_rng([seed, kind == "ctmc"])
    weights = 10 ** random.uniform(-1, 1, (12, 3)) * (random.random((12, 1)) > 0.1 * (X[:, None] > 1))
    s, t = np.sort(random.uniform(0.05, 1.5, 2) if kind == "ctmc" else random.choice(np.arange(1, 9), 2, False))
    return {
        **{"w": weights, "to": random.integers(1, 13, (12, 3)), "pay": random.normal(1, 3, 12)},
        **{"goal": int(random.integers(2, 5)), "trap": int(random.choice([0, 2, 3])), "s": s, "t": t},
    }


class Truth:
    """The answers from each start, by dense matrices."""

    def __init__(self, kind, params):
        self.continuous, self.params, model = kind == "ctmc", params, checked(TEXTS[kind], params)
        weights = np.zeros((12, 12))
        for x in X:
            for _, (target,), weight in transitions(model, (x,)):
                weights[x - 1, target - 1] += weight
        totals = weights.sum(axis=1, keepdims=True)
        self.jumps = np.where(totals > 0, weights / np.maximum(totals, 1e-300), np.eye(12))
        self.q = weights - np.diagflat(totals) if self.continuous else self.jumps - np.eye(12)

    def moved(self, time, stopped=False, paid=0.0):
        """The transition matrix over this time, and the integral of `paid`. The `stopped` states are absorbing."""
        q = np.zeros((13, 13))
        q[:12] = np.column_stack([self.q, paid * np.ones(12)]) * ~np.broadcast_to(stopped, 12)[:, None]
        whole = expm(q * time) if self.continuous else np.linalg.matrix_power(q + np.eye(13), int(time))
        return whole[:12, :12], whole[:12, 12]

    def answers(self):
        f, s, t = (self.params[name] for name in ("pay", "s", "t"))
        hit, fail = self.params["goal"] == X % 5, self.params["trap"] == X % 4
        law = self.moved(t)[0]
        alive = np.diag(~fail * 1.0)
        early = self.moved(s, fail)[0] @ alive if self.continuous else self.moved(s - 1, fail)[0] @ alive @ self.jumps
        return {
            "mean": law @ f,
            "chance": law @ hit,
            "variance": np.sum(law * (f - (law @ f)[:, None]) ** 2, axis=1),
            "total": self.moved(t, paid=f)[1],
            "reach": self.moved(t, hit)[0] @ hit,
            "until": self.moved(t, hit, f)[1],
            "before": self.moved(t, hit | fail)[0] @ hit,
            "between": early @ self.moved(t - s, hit | fail)[0] @ hit,
            "next": self.jumps @ f,
        }


@pytest.mark.parametrize("kind", TEXTS)
def test_exact_answers_and_laws(kind):
    model = loads(TEXTS[kind])
    for seed in range(12):
        params = drawn(kind, seed)
        truth, result = Truth(kind, params), model.solve(params=params, query=[*ASKED, "law = distribution(x at t)"])
        assert not result.warnings
        for name, values in truth.answers().items():
            assert result[name].kind == "exact"
            assert result[name].high - result[name].low < 1e-9
            assert result[name].low - 1e-13 <= values[0] <= result[name].high + 1e-13, (seed, name)
        law = np.bincount(result["law"].values - 1, result["law"].probabilities, 12)
        assert np.abs(law - truth.moved(params["t"])[0][0]).sum() <= result["law"].tv_error + 1e-13 < 1e-9


@pytest.mark.parametrize("kind", TEXTS)
def test_answers_from_every_start(kind):
    model = loads(TEXTS[kind])
    for seed in range(4):
        params = drawn(kind, seed)
        result = model.solve(params=params, query=[f"{name} from true = {query}" for name, query in QUERIES.items()])
        for name, values in Truth(kind, params).answers().items():
            assert len(result[name]) > 1
            assert result[name].value == pytest.approx(values[result[name].starts[:, 0] - 1], rel=1e-9, abs=1e-11)


@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.parametrize("estimator", ["simulation", "cosimla"])
def test_paths_from_the_start_and_from_the_exits_of_a_given_set(kind, estimator):
    model, simulated = loads(TEXTS[kind]), 0
    for seed in range(4):
        params = drawn(kind, seed)
        result = model.solve(params=params, query=ASKED, estimator=estimator, paths=40_000, seed=seed)
        for name, values in Truth(kind, params).answers().items():
            simulated += result[name].kind == "estimate"
            assert result[name].stderr < 0.02 * max(abs(values[0]), 5)
            assert abs(result[name].value - values[0]) <= 4.5 * result[name].stderr + 1e-9, (seed, name)
    assert simulated > 24


def test_a_sweep_over_the_time_gives_each_point_its_own_answer():
    params, times = drawn("ctmc", 0), [0, 0.3, 0.1, 2.0]
    del params["t"]
    sweep = loads(TEXTS["ctmc"]).sweep({"t": times}, params=params | {"s": 0}, query=ASKED[:7])
    for time, point in zip(times, sweep, strict=True):
        truth = Truth("ctmc", params | {"s": 0, "t": time}).answers()
        assert {name: each.value for name, each in point.result.results.items()} == pytest.approx(
            {name: truth[name][0] for name in list(QUERIES)[:7]}, rel=1e-9, abs=1e-12
        )
    assert len({point.result.work.seconds for point in list(sweep)[1:]}) == 1  # they shared one run


def test_a_simulated_law_is_within_its_total_error():
    params = drawn("ctmc", 1)
    query = [*ASKED, "law = distribution(x at t)"]
    result = loads(TEXTS["ctmc"]).solve(params=params, query=query, estimator="cosimla", paths=40_000, seed=1)
    truth, law = Truth("ctmc", params), result["law"]
    distance = np.abs(np.bincount(law.values - 1, law.probabilities, 12) - truth.moved(params["t"])[0][0]).sum()
    assert 0 < distance < 2 * law.tv_error < 0.04
    assert_close(result["variance"], truth.answers()["variance"][0], 0.02)
