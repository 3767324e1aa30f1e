"""Each law of times against SciPy's: its draws, fresh and from an age on, and its points."""

import math
import random

import numpy as np
import pytest
from scipy import integrate, stats

from cosimla_dsl.arrays import Floats
from cosimla_dsl.clocks.atoms import atoms_of
from cosimla_dsl.ir.laws import TIME_LAWS
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.runtime import elementary, events, lanes
from cosimla_dsl.runtime.random import seed_lanes


class Mixture(stats.rv_continuous):
    def _sf(self, x):
        return 0.75 * np.exp(-x / 0.5) + 0.25 * np.exp(-x / 8)

    def _cdf(self, x):
        return 1 - self._sf(x)

    def _munp(self, n):
        return math.factorial(n) * (0.75 * 0.5**n + 0.25 * 8**n)


class Gompertz(stats.rv_continuous):
    """SciPy's law, with moments that have every digit."""

    law = stats.gompertz(1e-3, scale=10)
    _sf, _cdf, _isf = (staticmethod(each) for each in (law.sf, law.cdf, law.isf))

    def _munp(self, n):
        return integrate.quad(lambda x: n * x ** (n - 1) * self.law.sf(x), 0, 150, epsabs=0, epsrel=1e-13)[0]


LAWS = [
    ("exponential", (3,), stats.expon(scale=3)),
    ("erlang", (4, 2), stats.gamma(4, scale=0.5)),
    ("gamma", (0.3, 6), stats.gamma(0.3, scale=20)),
    ("gamma", (150.5, 1), stats.gamma(150.5, scale=1 / 150.5)),
    ("hyperexponential", (3, 0, 1, 0.5, 99, 8), Mixture(a=0)),
    ("lognormal", (1, 2), stats.lognorm(math.sqrt(math.log(5)), scale=5**-0.5)),
    ("weibull", (0.5, 2), stats.weibull_min(0.5, scale=2)),
    ("weibull", (2.5, 100), stats.weibull_min(2.5, scale=100)),
    ("pareto", (3.5, 2), stats.pareto(3.5, scale=2)),
    ("loglogistic", (3.5, 2), stats.fisk(3.5, scale=2)),
    ("gompertz", (0.1, 1e-4), Gompertz(a=0)),
    ("gompertz", (0, 4), stats.expon(scale=0.25)),
    ("uniform", (1, 5), stats.uniform(1, 4)),
    ("triangular", (1, 2, 6), stats.triang(0.2, 1, 5)),
    ("triangular", (0, 3, 3), stats.triang(1, 0, 3)),
]


def drawn(name, args, age, calls):
    law, args = TIME_LAWS[name], np.array(args, float)
    law.prepare(args)
    memory, times = np.zeros(4 * lanes.STRIDE, np.int64), np.zeros((calls, lanes.LANES))
    seed_lanes(memory, (1,))
    for row in times:
        events.draw_time(list(TIME_LAWS).index(name), args, len(args), age, memory, row)
    return times.ravel() if age == events.IN_BULK else times[:, 0]


@pytest.mark.parametrize(("name", "args", "truth"), LAWS)
def test_fresh_draws(name, args, truth):
    assert stats.kstest(drawn(name, args, events.IN_BULK, 2000), truth.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("name", "args", "truth"), LAWS)
@pytest.mark.parametrize("survival", [0.9, 0.2, 1e-6])
def test_draws_from_an_age_on(name, args, truth, survival):
    age = float(truth.isf(survival))
    assert stats.kstest(truth.sf(drawn(name, args, age, 4000)) / truth.sf(age), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("name", "args", "truth"), LAWS)
def test_a_law_also_runs_as_python(name, args, truth):
    law, args, source = TIME_LAWS[name], list(args), random.Random(1)
    law.prepare(args)
    assert stats.kstest([law.draw(args, len(args), 0.0, source) for _ in range(3000)], truth.cdf).pvalue > 1e-4


@pytest.mark.parametrize("age", [0.0, 3.0])
def test_a_falling_gompertz_hazard_may_never_end(age):
    def survival(time):
        return np.exp(2 * (np.exp(-0.5 * time) - math.exp(-0.5 * age)))

    times, never = drawn("gompertz", (-0.5, 1), age, 4000), survival(math.inf)
    assert stats.binomtest(int(np.isinf(times).sum()), len(times), never).pvalue > 1e-4
    assert stats.kstest((survival(times[np.isfinite(times)]) - never) / (1 - never), "uniform").pvalue > 1e-4


def test_empirical_times_are_equally_likely():
    times, counts = np.unique(drawn("empirical", (2, 0, 2, 7), events.IN_BULK, 500), return_counts=True)
    assert times.tolist() == [0, 2, 7]
    assert stats.chisquare(counts, [8000, 16000, 8000]).pvalue > 1e-4


@pytest.mark.parametrize(("name", "args", "truth"), LAWS)
def test_the_points_have_the_moments(name, args, truth):
    times, weights = atoms_of(name, args)
    assert TIME_LAWS[name].mean(args) == pytest.approx(truth.moment(1), rel=1e-13)
    for power in (1, 2):
        assert math.fsum(weights * times**power) == pytest.approx(truth.moment(power), rel=1e-12)


@kernel
def spelled_out(values: Floats, count: int, results: Floats) -> int:
    for k in range(count):
        results[k] = elementary.log(math.exp(values[k]))
        results[count + k] = elementary.exp(values[k])
        results[2 * count + k] = elementary.sin(values[k] / 20)
    return 0


def test_log_exp_and_sin_have_every_digit():
    values, results = np.linspace(-31.4, 31.4, 5000), np.zeros((3, 5000))
    spelled_out(values, len(values), results)
    # Both logs take the same argument: near 1, a log magnifies the last bit in which two exps may differ.
    expected = np.array([np.log([math.exp(value) for value in values]), np.exp(values), np.sin(values / 20)])
    assert results == pytest.approx(expected, rel=3e-15, abs=0)
