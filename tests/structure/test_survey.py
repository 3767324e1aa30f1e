"""Pilot runs to a deadline, and the count of typical states."""

import math

import numpy as np
import pytest

from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.structure.survey import projection_size, survey, typical_count

POISSON = "ctmc counter\nstate n in 0..\nrule tick rate 100: n += 1\nquery size = mean(n)\n"
STARTS = np.zeros((400, 1), np.int64)


def counts(swarm, time):
    return swarm.paths.jumps.copy()


def test_a_survey_observes_the_law_at_each_time(compiled):
    found = survey(compiled(POISSON, Horizon(timed=True)), STARTS, [1.0, 4.0], 10_000, (1,), counts)
    for jumps, mean in zip(found.observations, [100, 400], strict=True):
        # A path has drawn one jump ahead.
        assert jumps.mean() - 1 == pytest.approx(mean, abs=4 * math.sqrt(mean / len(STARTS)))


def test_a_path_lags_behind_when_its_jumps_are_spent(compiled):
    found = survey(compiled(POISSON, Horizon(timed=True)), STARTS, [1e6, 1e6], 10, (1,), counts)
    assert [set(jumps) for jumps in found.observations] == [{10}, {20}]


def test_a_fault_ends_a_survey_and_keeps_what_came_before(compiled):
    chain = compiled(POISSON.replace("rate 100", "rate 14.5 - n"), Horizon(timed=True))
    found = survey(chain, STARTS, [1e6, 1e6], 10, (1,), counts)
    assert (len(found.observations), found.fault.state) == (1, (15,))


def test_a_projection_needs_twice_the_typical_states_of_one_variable(compiled):
    typical = math.sqrt(2 * math.pi * math.e * 100)  # of a Poisson law with mean 100
    assert projection_size(compiled(POISSON, Horizon(timed=True)), 1.0, (1,)) == pytest.approx(2 * typical, rel=0.25)


def test_independent_uniform_variables_count_all_their_states():
    grid = np.indices((5, 7)).reshape(2, -1).T
    assert typical_count(grid) == pytest.approx(35)


def test_a_variable_that_copies_another_hardly_adds_to_the_count():
    diagonal = np.repeat(np.arange(100)[:, None], 2, axis=1)
    assert 100 <= typical_count(diagonal) < 300  # the marginals alone would give 10,000
