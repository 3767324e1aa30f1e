import numpy as np
import pytest
from scipy import stats

from cosimla_dsl.inference.interval import Noise, student
from cosimla_dsl.inference.tape import Tape, Value


@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999, 1 - 1e-9])
@pytest.mark.parametrize("freedom", [1, 4.5, 12, 40, 200, 1e6])
def test_student(confidence, freedom):
    assert student(confidence, freedom) == pytest.approx(stats.t.isf((1 - confidence) / 2, freedom), rel=1e-3)


@pytest.mark.parametrize("confidence", [0.7, 0.95, 1 - 1e-12])
@pytest.mark.parametrize("freedom", [0.3, 1, 2.5, 3.2])
def test_student_with_few_degrees_of_freedom(confidence, freedom):
    assert 2 * stats.t.sf(student(confidence, freedom), freedom) == pytest.approx(1 - confidence, rel=1e-10, abs=0)


def test_the_interval_of_a_skewed_mean_seldom_misses_on_the_long_side():
    samples = np.random.default_rng(0).exponential(size=(20_000, 100))
    means, stderrs = samples.mean(axis=1), samples.std(axis=1, ddof=1) / 10
    skews = stats.skew(samples, axis=1) / 10
    reaches = np.array([Noise(e, s, 99).reach(0.95) for e, s in zip(stderrs, skews, strict=True)])
    misses = np.mean(means - reaches[:, 0] > 1), np.mean(means + reaches[:, 1] < 1)
    assert max(misses) < 0.03  # a symmetric interval misses 0.043 of the time on the long side
    assert sum(misses) > 0.02


def test_the_tape_agrees_with_finite_differences():
    groups = np.array([0, 1, -1, 1], np.int32)

    def function(x):
        sums = (x * x).scatter(groups, 2) / (2 + x).scatter(groups, 2)
        return (sums.gather(groups) * x - x.at(0) * np.arange(4.0)).scatter(0 * groups, 1).at(0)

    point, gradients = np.array([0.3, 1.1, -0.7, 2.0]), []
    Tape.of(function(Value(point, lambda gradient, tape: gradients.append(gradient))))
    differences = [(function(Value(point + h)).data - function(Value(point - h)).data) / 2e-6 for h in 1e-6 * np.eye(4)]
    assert gradients == [pytest.approx(differences, rel=1e-7)]
