"""The log-likelihood and its gradient, against closed forms and dense matrices."""

import numpy as np
import pytest
from dense_likelihood import discrepancies, likelihood
from scipy import stats

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.likelihood import Inadmissible

POISSON = """
    ctmc poisson
    param a = 5
    param b = 1
    state n in 0..
    rule make rate a: n += 1
    rule lose rate b * n: n -= 1
"""
QUEUE = "ctmc queue\nparam a = 0.5\nstate n in 0..\nrule come rate a: n += 1\nrule go when n > 0 rate 1: n -= 1"
SWITCH = "ctmc switch\nparam a = 1\nstate s in 0..1\nrule on when s == 0 rate a: s = 1\n"


def assert_matches(found, formula, *values, within=1e-9):
    result, values = found.at(np.array(values, float)), np.array(values, float)
    steps = np.diag(1e-5 * values)
    slopes = [(formula(*(values + step)) - formula(*(values - step))) / (2 * step.sum()) for step in steps]
    assert result.value == pytest.approx(formula(*values), rel=within, abs=0)
    assert result.gradient == pytest.approx(slopes, rel=1e-6, abs=0)
    assert result.error < 1e-6 * abs(result.value)


@pytest.mark.parametrize("seed", range(12))
def test_random_mixtures_of_features_agree_with_dense_matrices(seed):
    value_error, slope_error = discrepancies(seed)
    assert value_error < 1e-6
    assert slope_error < 1e-5


def test_the_long_run_law_is_right_far_below_floating_point_and_after_a_far_trial():
    counts = [3, 40, 700]
    found = likelihood(POISSON, ["a", "b"], {"n": counts})
    for a in (5, 1500, 6):
        assert_matches(found, lambda a, b: stats.poisson.logpmf(counts, a / b).sum(), a, 1)


@pytest.mark.parametrize("outlier", [60, 260])
def test_an_outlier_at_a_time_is_right_in_relative_terms(outlier):
    counts, times = [3, 5, outlier], np.array([1, 0.7, 0.5])
    found = likelihood(POISSON, ["a", "b"], {"n": counts}, times)
    assert_matches(found, lambda a, b: stats.poisson.logpmf(counts, -a / b * np.expm1(-b * times)).sum(), 5, 1)


def test_a_large_set_is_pruned_without_harm():
    text = POISSON + "state m in 0..\nlet both = n + m\nrule more rate 3 * a: m += 1\nrule less rate b * m: m -= 1"
    found = likelihood(text, ["a"], {"both": [9, 25]}, [1, 1])
    assert_matches(found, lambda a: stats.poisson.logpmf([9, 25], -4 * a * np.expm1(-1)).sum(), 6)


def test_a_survival_of_exp_minus_2000_is_not_impossible():
    found = likelihood(SWITCH, ["a"], {"s": [0, 0, 1]}, [0, 1, 2], [0, 0, 0])
    assert_matches(found, lambda a: -a, 2000)


def test_a_stiff_chain_with_a_repeated_eigenvalue():
    text = """
        ctmc stiff
        param a = 1
        state s in 0..2
        state fast in bool
        rule step when s < 2 rate a * (1 + 0 * fast): s += 1
        rule flip rate 1e9: fast = not fast
    """
    assert_matches(likelihood(text, ["a"], {"s": [1]}, [3]), lambda a: stats.poisson.logpmf(1, 3 * a), 0.7)


def test_bursts_with_a_fitted_size():
    text = POISSON.replace("rate a: n += 1", "rate a draw k ~ geometric(b): n += k").replace("b * n", "n")
    counts = [0, 3, 70]
    assert_matches(
        likelihood(text, ["a", "b"], {"n": counts}), lambda a, b: stats.nbinom.logpmf(counts, a, b).sum(), 2, 0.4
    )


def test_a_parameter_that_is_fitted_leaves_its_definition():
    found = likelihood(POISSON.replace("b = 1", "b = a / 5"), ["a", "b"], {"n": [3]})
    assert_matches(found, lambda a, b: stats.poisson.logpmf(3, a / b), 5, 1)


def test_a_count_that_only_rises_needs_no_states_beyond_the_data():
    text = "ctmc yule\nparam a = 1\nstate n in 1..\nrule split rate a * n: n += 1"
    assert_matches(likelihood(text, ["a"], {"n": [20]}, [3]), lambda a: stats.geom.logpmf(20, np.exp(-3 * a)), 9)


def test_an_erlang_clock_with_an_exact_time_of_entry():
    text = SWITCH.replace("ctmc", "gsmp").replace("rate a", "after erlang(3, a)")
    found = likelihood(text, ["a"], {"s": [0, 1, 0, 0]}, [0, 1.5, 0, 1], [0, 0, 1, 1], entry="s == 1")
    assert_matches(found, lambda a: stats.gamma.logpdf(1.5, 3, scale=a / 3) + stats.gamma.logsf(1, 3, scale=a / 3), 2)


def test_no_entry_happens_between_exact_entries():
    text = SWITCH + "rule off when s == 1 rate 2: s = 0"
    found = likelihood(text, ["a"], {"s": [0, 0, 1, 1]}, [0, 1, 3, 4], [0] * 4, entry="s == 1")
    assert_matches(found, lambda a: np.log(a) - 3 * a - 2, 0.7)


def test_a_prism_formula_can_be_observed():
    text = """ctmc const double a = 1; formula big = n > 2;
        module m n: [0..40]; [] n < 40 -> a: (n' = n + 1); [] n > 0 -> n: (n' = n - 1); endmodule"""
    found = likelihood(text, ["a"], {"big": [0, 1]}, language="prism")
    assert_matches(found, lambda a: stats.poisson.logcdf(2, a) + stats.poisson.logsf(2, a), 2)


def test_an_unstable_trial_is_inadmissible_and_does_no_harm():
    found = likelihood(QUEUE, ["a"], {"n": [0, 4]})
    found.at(np.array([0.5]))
    with pytest.raises(Inadmissible, match="no steady state"):
        found.at(np.array([1.0]))
    assert_matches(found, lambda a: 2 * np.log1p(-a) + 4 * np.log(a), 0.95)


@pytest.mark.parametrize(("times", "subjects"), [(None, None), ([1, 1, 1], None), ([0, 1, 2], [0, 0, 0])])
def test_a_row_that_an_infinite_chain_cannot_produce_is_named(times, subjects):
    text = POISSON.replace("= 1\n    rule", "= 2\n    rule").replace("-= 1", "-= 2")
    result = likelihood(text, ["a"], {"n": [2, 4, 3]}, times, subjects).at(np.array([5.0]))
    assert (result.value, result.impossible) == (-np.inf, (2,))


def test_a_fault_counts_only_under_a_condition_that_reaches_it():
    text = """
        ctmc sites
        param a = 1
        param sites = 1
        state n in 0..
        rule bind rate a * (sites - n): n += 1
        rule free rate n: n -= 1
    """
    found = likelihood(text, ["a"], {"n": [1, 4]}, covariates={"sites": [2, 6]})
    assert_matches(found, lambda a: stats.binom.logpmf([1, 4], [2, 6], a / (1 + a)).sum(), 0.7)
    with pytest.raises(Inadmissible, match=r"rate is negative.*n = 3, with sites = 2\.5"):
        likelihood(text, ["a"], {"n": [1]}, covariates={"sites": [2.5]}).at(np.array([1.0]))


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("after weibull(2, a)", "clock of rule `on` can only be simulated"),
        ("and a > 0 rate 1", "`a` cannot be fitted: it is in the condition"),
    ],
)
def test_a_model_without_a_smooth_exact_likelihood_is_refused(change, reason):
    text = SWITCH.replace("rate a", change).replace("ctmc", "gsmp" if "after" in change else "ctmc")
    with pytest.raises(CosimlaError, match=reason):
        likelihood(text, ["a"], {"s": [1]}, [1])


def test_expected_counts_follow_the_law_at_each_time():
    early, late = likelihood(SWITCH, ["a"], {"s": [0, 1, 1, 1]}, [1, 1, 1, 2]).expected(np.array([np.log(2)]))
    assert (early.group, early.observed.tolist(), late.observed.tolist()) == ("time = 1", [1, 2], [0, 1])
    assert [*early.expected, *late.expected] == pytest.approx([1.5, 1.5, 0.25, 0.75])


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (
            "schedule([a, 0], 1)",
            lambda a, t: a * np.where(t < 1, 1 - np.exp(-t) / (1 + 1 / np.e), np.exp(1 - t) / (1 + 1 / np.e)),
        ),
        (
            "a * (1 + sin(pi * time))",
            lambda a, t: a * (1 + (np.sin(np.pi * t) - np.pi * np.cos(np.pi * t)) / (1 + np.pi**2)),
        ),
    ],
)
def test_the_long_run_of_a_periodic_model_is_its_time_average(rate, mean):
    text, counts = POISSON.replace("poisson", "poisson period 2").replace("rate a", f"rate {rate}"), np.array([0, 2, 6])
    points, shares = np.polynomial.legendre.leggauss(30)
    times, shares = np.append(points + 1, points + 3) / 2, np.tile(shares, 2) / 4

    def formula(a):
        return np.log(stats.poisson.pmf(counts[:, None], mean(a, times)) @ shares).sum()

    assert_matches(likelihood(text, ["a"], {"n": counts}), formula, 2, within=1e-7)


def test_the_long_run_of_a_periodic_dtmc():
    text = (
        "dtmc coin period 3\nparam p = 0.5\nstate s in 0..1\nrule toss prob 1 draw k ~ bernoulli(p / (1 + time)): s = k"
    )
    assert_matches(likelihood(text, ["p"], {"s": [1, 0]}), lambda p: np.log(p * 11 / 18 * (1 - p * 11 / 18)), 0.4)


def test_a_slow_count_beside_a_fast_switch_is_not_cut_short():
    text = POISSON.replace("rate a", "rate a + 0 * fast") + "state fast in bool\nrule flip rate 1e15: fast = not fast"
    assert_matches(likelihood(text, ["a"], {"n": [28]}), lambda a: stats.poisson.logpmf(28, a), 25)


def test_a_later_row_can_show_that_a_hidden_count_was_far_out():
    text = """
        ctmc store
        param a = 1
        state n in 0..
        state shown in 0..
        rule fill when time < 1 rate a: n += 1
        rule show at 2: shown = n // 20
    """
    found = likelihood(text, ["a"], {"shown": [0, 0, 3]}, [0.5, 1.5, 3], [0, 0, 0])
    assert_matches(found, lambda a: np.log(stats.poisson.pmf(range(60, 80), a).sum()), 15)
