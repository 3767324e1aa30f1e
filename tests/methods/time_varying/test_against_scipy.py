"""Random models that depend on time, against SciPy's ODE solver on the forward equations.

Each part of a model is written twice: as text, and as a Python function of the state (n, on) and the time.
"""

import itertools
import math
import random
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import binom

import cosimla_dsl

TOP, PERIOD = 6, 4.0
STATES = list(itertools.product(range(TOP + 1), (0, 1)))
GRID = 0.25  # every step and kink below lies on this grid, where the reference starts its solver again


def factors(r):
    a, w, s = r.choice([0.3, 0.9, 1.0]), r.choice([0.75, 1.0]), r.choice([0.5, 1.25, 2.0])
    values = [round(r.uniform(0, 2), 2) * r.choice([0, 1, 1]) for _ in range(4)]
    return [
        ("1", lambda n, t: 1),
        (f"schedule({values}, 1)", lambda n, t: values[min(int(t), 3)]),
        (f"schedule([2, 0.5], [0, {s}])", lambda n, t: 2 if t < s else 0.5),
        (f"(if time % 2 < {w} then 3 else 0.2)", lambda n, t: 3 if t % 2 < w else 0.2),
        (f"(1 + {a} * sin(pi * time / 2))", lambda n, t: 1 + a * math.sin(math.pi * t / 2)),
        ("max(0, 2 * cos(pi * time))", lambda n, t: max(0, 2 * math.cos(math.pi * t))),
        ("(time % 1)^2", lambda n, t: (t % 1) ** 2),
        ("exp(-0.2 * n * (time % 2))", lambda n, t: math.exp(-0.2 * n * (t % 2))),
        ("min(n + 1, 1 + 2 * (time % 2))", lambda n, t: min(n + 1, 1 + 2 * (t % 2))),
    ]


class Sample(NamedTuple):
    text: str
    moves: object  # (n, on, t) -> [(state, rate)]
    firings: dict  # phase -> (n, on) -> [(state, chance)]
    reward: tuple
    target: tuple


def sample(seed):
    r = random.Random(seed)
    (up, f_up), (down, f_down), (flip, f_flip), (pay, f_pay) = (r.choice(factors(r)) for _ in range(4))
    shut, when = r.choice([0.5, 1.5]), r.choice([0, 1, 2.5])
    text = f"""ctmc random period {PERIOD}
        state n in 0..{TOP} init 2
        state on in 0..1
        rule up when n < {TOP} rate (0.1 + {up}) * (1 + on): n += 1
        rule down when n > 0 and time >= {shut} rate 0.1 + n * {down}: n -= 1
        rule flip rate 0.2 + {flip}: on = 1 - on
        rule cull when on == 1 at [{when}, 3] draw k ~ binomial(n, 0.2 + time / 8): n -= k
        """

    def moves(n, on, t):
        up = [((n + 1, on), (0.1 + f_up(n, t)) * (1 + on))] if n < TOP else []
        down = [((n - 1, on), 0.1 + n * f_down(n, t))] if n > 0 and t >= shut else []
        return [*up, *down, ((n, 1 - on), 0.2 + f_flip(n, t))]

    def cull(time):
        return lambda n, on: [((n - k, on), binom.pmf(k, n, 0.2 + time / 8)) for k in range(n + 1)] if on else []

    reward = f"n * {pay} + 2 * n * flow(cull)", lambda n, t: n * f_pay(n, t)
    target = r.choice([("n >= 5", lambda n, t: n >= 5), ("n >= 4 and time >= 2", lambda n, t: n >= 4 and t >= 2)])
    return Sample(text, moves, {when: cull(when), 3: cull(3)}, reward, target)


def evolve(model, laws, start, end, stops=False, discount=0.0):
    """Move each row of `laws` from `start` to `end`, with the events at `start` and without those at `end`.

    Two columns are added: the reward, and the mass that has stopped.
    """
    size, place = len(STATES), {state: k for k, state in enumerate(STATES)}
    rows = np.pad(laws, ((0, 0), (0, size + 2 - laws.shape[1])))

    def settled(matrix, phase):
        hit = [k for k, (n, _) in enumerate(STATES) if stops and model.target[1](n, phase)]
        matrix[:, -1] += matrix[:, hit].sum(axis=1)
        matrix[:, hit] = 0
        return matrix

    def generator(phase):
        q = np.zeros((size + 2, size + 2))
        for k, state in enumerate(STATES):
            q[k, size], q[k, k] = model.reward[1](state[0], phase), -discount
            for other, rate in model.moves(*state, phase):
                q[k, place[other]] += rate
                q[k, k] -= rate
        return settled(q, phase)

    for time in np.arange(start, end - GRID / 2, GRID):
        phase = time % PERIOD
        rows = settled(rows, phase)
        if phase in model.firings:
            jump = np.eye(size + 2)
            for k, state in enumerate(STATES):
                if outcomes := model.firings[phase](*state):
                    jump[k, k], jump[k, size] = 0, 2 * state[0]
                    for other, chance in outcomes:
                        jump[k, place[other]] += chance
            rows = settled(rows @ jump, phase)

        def slope(s, y, phase=phase):
            return (y.reshape(len(laws), -1) @ generator(phase + min(max(s, 0), GRID * (1 - 1e-13)))).ravel()

        solved = solve_ivp(slope, (0, GRID), rows.ravel(), "DOP853", rtol=1e-11, atol=1e-14)
        rows = solved.y[:, -1].reshape(len(laws), -1)
    return rows


def references(model, deadline):
    size, start, counts = len(STATES), np.eye(len(STATES))[[STATES.index((2, 0))]], np.array(STATES)[:, 0]
    free, stopped = (evolve(model, start, 0, deadline, stops)[0] for stops in (False, True))
    period, ending, discounted = (evolve(model, np.eye(size), 0, PERIOD, *how) for how in ((), (True,), (False, 0.3)))
    stationary = np.linalg.matrix_power(period[:, :size], 1 << 12)[0]

    def whole_path(one):
        return float(start[0] @ np.linalg.solve(np.eye(size) - one[:, :size], one[:, size]))

    (reward, _), (target, _) = model.reward, model.target
    return {
        f"mean(n at {deadline})": free[:size] @ counts,
        f"variance(n at {deadline})": free[:size] @ counts**2 - (free[:size] @ counts) ** 2,
        f"total({reward} within {deadline})": free[size],
        f"total({reward} until {target} within {deadline})": stopped[size],
        f"reach({target} within {deadline})": stopped[-1],
        f"mean({reward})": stationary @ period[:, size] / stationary.sum() / PERIOD,
        f"total({reward} until {target})": whole_path(ending),
        f"discounted({reward} rate 0.3)": whole_path(discounted),
    }


def answers(model, expected, **options):
    queries = "".join(f"query q{k} = {query}\n" for k, query in enumerate(expected))
    result = cosimla_dsl.loads(model.text + queries).solve(seed=1, **options)
    assert not result.warnings, result.warnings
    return [(query, result[f"q{k}"], value) for k, (query, value) in enumerate(expected.items())]


@pytest.mark.parametrize("seed", range(6))
def test_solved_answers_match_the_forward_equations(seed):
    model = sample(seed)
    for query, answer, value in answers(model, references(model, 6.75 if seed % 2 else 3.75), rtol=1e-7):
        assert answer.value == pytest.approx(value, rel=1e-8, abs=0), query
        assert answer.low - 1e-9 * value <= value <= answer.high + 1e-9 * value, query


@pytest.mark.parametrize("seed", range(2))
def test_simulated_answers_match_the_forward_equations(seed):
    model = sample(seed)
    expected = references(model, 6.75)
    timed = {query: value for query, value in expected.items() if "6.75" in query}
    others = {query: value for query, value in expected.items() if query not in timed}
    found = answers(model, timed, estimator="simulation", paths=250_000)
    for query, answer, value in found + answers(model, others, estimator="regen", rtol=0.025):
        assert answer.stderr < 0.02 * value, query
        assert abs(answer.value - value) < 4.5 * answer.stderr, query
