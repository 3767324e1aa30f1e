"""A fault that depends on the state is reported with its rule and state, in an exact row and on a path alike."""

import pytest

from cosimla_dsl import CosimlaError, loads

HEAD = "ctmc m\nparam p = 1\nstate n in 0..\nrule up rate 1: n += 1\nrule down when n > 0 rate 2: n -= 1\n"
FAULTS = [
    ("rule bad rate 5.5 - n: stay", "mean(n)", "negative.*bad"),
    ("rule bad when n < 7 rate sqrt(5 - n): stay", "mean(n)", "bad"),
    ("rule bad when n == 6 rate 1: n -= 7", "mean(n)", "-1.*bad"),
    ("rule bad when n == 6 rate 1: n = n / 4", "mean(n)", "whole.*bad"),
    ("rule bad when n == 6 rate 1: n = n * 4611686018427387904", "mean(n)", "overflow.*bad"),
    ("rule bad when n == 6 rate 1 draw z ~ bernoulli(n / 5): n = z", "mean(n)", "bad"),
    ("rule bad when n == 6 rate 1 draw z ~ poisson(3): n = 4 - z", "mean(n)", "bad"),
    ("", "mean(1 / (n - 6))", "finite|zero"),
    ("rule bad when n == 6 rate p - 1: n = 0", "derivative(mean(n) wrt p)", "no derivative by p"),
]


@pytest.mark.parametrize(("rule", "query", "pattern"), FAULTS)
@pytest.mark.parametrize(("estimator", "limit"), [("cosimla", 20), ("cosimla", 2), ("regen", 2)])
def test_fault(rule, query, pattern, estimator, limit):
    model = loads(f"{HEAD}{rule}\ntruncation n <= {limit}")
    with pytest.raises(CosimlaError, match=pattern) as caught:
        model.solve(query=f"x = {query}", estimator=estimator, seed=1, steps=1e6)
    assert "n = 6" in caught.value.message


def test_a_fault_past_the_target_is_never_met():
    model = loads(HEAD + "rule bad when n >= 3 rate -n: stay\ntruncation n <= 1")
    for estimator in ("exact", "cosimla", "regen"):
        result = model.solve(query="x = total(1 until n == 3)", estimator=estimator, seed=1, steps=1e6)["x"]
        assert result.value == pytest.approx(1 + 3 + 7, abs=4.5 * result.stderr + 1e-12)
        assert result.stderr < 0.1


@pytest.mark.parametrize(
    ("extra", "options", "pattern"),
    [
        ("tilt up = if n < 3 then 1 else 0", {"estimator": "regen"}, "tilt.*n = 3|n = 3.*tilt"),
        ("tilt up = 3", {"estimator": "regen", "max_steps": 1e7}, "tilted paths do not return"),
        ("", {"estimator": "exact", "max_states": 1000}, "more than 1,000 states"),
        ("truncation n >= 0", {"estimator": "cosimla", "max_states": 1000}, "more than 1,000 states"),
        ("truncation 0 < n < 5", {"estimator": "truncation"}, "initial state"),
        ("truncation n < 5\nregeneration n < 2", {"allocation": "sampled"}, "one state"),
        ("rule wide rate 1 draw z ~ uniform(0, 1e9): n = z % 2", {"estimator": "cosimla"}, "too many outcomes"),
        ("", {"estimator": "cosimla", "low_bias": "taylor"}, "needs cycles"),
        ("", {"importance": "split"}, "needs a model with a `tilt`"),
        ("", {"estimator": "time-average", "paths": 10}, "--steps"),
    ],
)
def test_refusal(extra, options, pattern):
    with pytest.raises(CosimlaError, match=pattern):
        loads(HEAD + extra).solve(query="x = mean(n)", seed=1, **options)


def test_a_range_that_is_too_long_names_its_limit():
    model = loads("dtmc m state n in 0..1 rule r prob 1: n = 1 - n query x = mean(sum(1 for i in 1..n * 1000000000))")
    with pytest.raises(CosimlaError, match=r"10,000,000 terms.*n = 1"):
        model.solve()


def test_a_draw_that_is_too_large_only_far_out_is_no_fault():
    text = "dtmc m state n in 0.. rule down prob 0.9: n = max(n - 1, 0)\n"
    text += "rule up prob 0.1 draw k ~ binomial(2^n, 1): n += min(k, 1) query x = mean(n)"
    assert loads(text).solve(seed=1)["x"].value == pytest.approx(1 / 8, rel=1e-9)


def test_a_draw_too_wide_to_list_has_no_matrix():
    with pytest.raises(CosimlaError, match="too many outcomes"):
        loads("dtmc m state n in 0.. rule r prob 1 draw k ~ uniform(0, 1e8): n = k").matrix()
