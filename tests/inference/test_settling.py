"""The tests of settling, on series whose laws are known."""

import numpy as np
import pytest

from cosimla_dsl.inference.settling import creeps, readings_per_path, thinned, widens

QUANTITIES = 100


def noise(paths, density=1):
    return np.random.default_rng(1).standard_normal((readings_per_path(paths, QUANTITIES, density), paths, QUANTITIES))


@pytest.mark.parametrize("paths", [1, 4, 32])
@pytest.mark.parametrize("shape", [np.positive, lambda x: np.exp(3 * x), lambda x: 1.0 * (x > 2), np.zeros_like])
def test_independent_readings_have_settled_whatever_their_law(paths, shape):
    readings = shape(noise(paths))
    assert not creeps(readings).any()
    assert not widens(readings).any()


@pytest.mark.parametrize("paths", [1, 4, 32])
def test_a_random_walk_creeps(paths):
    assert creeps(thinned(noise(paths).cumsum(axis=0))).mean() > 0.9


@pytest.mark.parametrize("jump", [1e6, np.nan])
def test_a_walk_creeps_though_half_of_its_readings_are_on_another_branch_or_missing(jump):
    walk = noise(32, density=4).cumsum(axis=0)
    readings = walk + np.random.default_rng(2).choice([0, jump], walk.shape)
    assert creeps(readings).mean() > 0.9


def test_changes_below_the_resolution_do_not_count():
    assert not creeps(1e-12 * noise(32).cumsum(axis=0), resolution=1e-9).any()


@pytest.mark.parametrize("paths", [1, 4, 32])
def test_a_spread_that_trebles_widens(paths):
    readings = noise(paths)
    assert widens(readings * np.geomspace(1, 3, len(readings))[:, None, None]).mean() > 0.9
