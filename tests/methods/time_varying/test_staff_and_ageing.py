"""Staff that changes by the shift, and hazards that grow without bound, against direct solves."""

import math

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import quad
from scipy.sparse.linalg import expm_multiply

import cosimla_dsl
from cosimla_dsl import CosimlaError
from cosimla_dsl.methods.time_varying.aggregation import Aggregated, Edges

AGEING = "ctmc m\nstate dead in bool\nrule die when not dead rate {}: dead = true\n"
GOMPERTZ = "0.02 * exp(0.09 * time)"


def queue_by_shift(calls, agents, length, room=130):
    """The mean queue in each shift, from the forward equations on (waiting, talking) with a last row for its area."""
    states = [(waiting, talking) for waiting in range(room) for talking in range(max(agents) + 1)]
    size, shifts = len(states), []

    def moves(waiting, talking, staff):
        """The matrix that leads to these numbers, and then lets the free agents answer."""
        answered = np.clip(staff - talking, 0, waiting)
        targets = (waiting - answered) * (max(agents) + 1) + talking + answered
        return sparse.csr_array((np.ones(size), (targets, np.arange(size))), shape=(size + 1, size + 1))

    waiting, talking = np.transpose(states)
    for rate, staff in zip(calls, agents, strict=True):
        stay = sparse.eye_array(size + 1)
        come = (moves(np.minimum(waiting + 1, room - 1), talking, staff) - stay) * rate / 60
        go = moves(waiting, np.maximum(talking - 1, 0), staff) - stay
        area = sparse.csr_array((waiting, (np.full(size, size), np.arange(size))), shape=stay.shape)
        generator = come @ sparse.diags_array(np.append(np.ones(size), 0)) + area
        generator += go @ sparse.diags_array(np.append(talking / 4, 0))
        shifts.append((moves(waiting, talking, staff), generator * length))
    law, areas = np.eye(1, size + 1)[0], []
    for change, generator in shifts * 3:
        law = expm_multiply(generator, change @ law)
        areas.append(law[-1] / length)
    return areas[-len(calls) :]


@pytest.mark.parametrize(("calls", "agents"), [([30, 60, 90, 45], [4, 6, 8, 5]), ([20, 100, 50, 10], [6, 9, 3, 7])])
def test_a_queue_whose_staff_changes_is_solved_on_few_states(calls, agents):
    result = cosimla_dsl.loads(f"""ctmc day period 240
        state waiting, talking in 0..
        rule call rate schedule({calls}, 60) / 60: -> waiting
        rule answer when talking < schedule({agents}, 60) now: first waiting -> talking
        rule finish each talking rate 1 / 4: talking ->
        query q for h in 0..3 = mean(waiting given floor(time / 60) == h)
        """).solve(estimator="exact", max_states=4000, seed=1)
    assert [result[f"q[{h}]"].value for h in range(4)] == pytest.approx(queue_by_shift(calls, agents, 60), rel=1e-6)


def test_a_node_whose_mass_has_underflowed_is_no_way_back():
    # The nodes 0 and 1 exchange mass. Some goes on to 2, whose only move leads to 3, which nothing leaves.
    edges = Edges(np.array([0, 1, 1, 2]), np.array([1, 0, 2, 3]), np.array([1, 1, 1e-300, 1e-301]))
    leaks = np.array([0, 0, 9e-301, 0])
    aggregated = Aggregated([edges], np.zeros(4), leaks, np.ones(4), np.array([True, True, False, False]))
    assert aggregated.is_kept.tolist() == [True, True, False, False]


def years_alive(discount):
    return quad(lambda t: math.exp(-discount * t - 0.02 / 0.09 * math.expm1(0.09 * t)), 0, 100, epsabs=1e-12)[0]


@pytest.mark.parametrize(
    ("query", "known"),
    [
        ("total(1 until dead)", years_alive(0)),
        ("discounted(not dead rate 0.035)", years_alive(0.035)),
        ("discounted(dead rate 1e-4)", 1e4 - years_alive(1e-4)),
    ],
)
def test_a_hazard_may_overflow_after_all_have_died(query, known):
    result = cosimla_dsl.loads(AGEING.format(GOMPERTZ)).solve(query=f"x = {query}", estimator="exact", seed=1)
    assert result["x"].value == pytest.approx(known, rel=1e-7)


def test_a_fault_that_the_living_reach_is_still_an_error():
    with pytest.raises(CosimlaError, match=r"negative.*rule `die`.*at time 10"):
        cosimla_dsl.loads(AGEING.format("0.1 - time / 100")).solve(query="x = total(1 until dead)", seed=1)


def test_a_rate_that_runs_away_while_paths_go_on_is_refused():
    model = cosimla_dsl.loads(f"ctmc m\nstate on in bool\nrule flip rate {GOMPERTZ}: on = not on")
    with pytest.raises(CosimlaError, match="rates are too large to follow"):
        model.solve(query="x = discounted(on rate 0.001)", seed=1)


@pytest.mark.parametrize("query", ["mean(on at 900)", "total(on within 900)"])
def test_a_rate_that_runs_away_before_a_deadline_is_refused(query):
    model = cosimla_dsl.loads(f"ctmc m\nstate on in bool\nrule flip rate {GOMPERTZ}: on = not on")
    with pytest.raises(CosimlaError, match="rounding would leave no digit"):
        model.solve(query=f"x = {query}", estimator="exact", seed=1)
