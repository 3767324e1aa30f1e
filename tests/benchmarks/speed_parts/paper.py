"""The largest cases of Glynn and Zheng (2023), against their formulas with dense NumPy and a Python loop.
The baseline simulates all its paths. Start-up is left out on both sides.
"""

import random
import time
from functools import partial

from speed_parts import models, ours
from speed_parts.processes import Run, apart, best_of, in_turn
from speed_parts.table import Row, check, faster, seconds

PATHS = 200
_REPEATS = 3  # in each process, on both sides
WALK = models.OPEN_WALK + "param M = 1 param k = 1 truncation x <= M regeneration x <= k"
NETWORK = """dtmc network
param u1 = 0.95
param u2 = 0.9
param M = 100
param k = 100
param p = u1 / (1 + u1)
param p1 = u2 * (1 + u1) / (1 + u2)
state a, b in 0..
let less(n) = max(n - 1, 0)
rule arrive prob p:                  a += 1,      b = less(b)
rule leave  prob (1 - p) * (1 - p1): a = less(a), b = less(b)
rule pass   prob (1 - p) * p1:       a = less(a), b += 1
truncation   a + b <= M
regeneration a + b <= k
query jobs = mean(a + b)
"""


def _walk(rho, M, k):
    p, uniform = rho / (1 + rho), random.Random(1).random

    def moves(x):
        return [((x + 1,), p), ((max(x - 1, 0),), 1 - p)]

    def path(x):
        reward = length = 0
        while x > k:
            reward += x
            length += 1
            x += 1 if uniform() < p else -1
        return (x,), reward, length

    return [(x,) for x in range(M + 1)], moves, path


def _network(u1, u2, M, k):
    p, p1, uniform = u1 / (1 + u1), u2 * (1 + u1) / (1 + u2), random.Random(1).random
    passing = (1 - p) * p1

    def moves(a, b):
        fewer_a, fewer_b = max(a - 1, 0), max(b - 1, 0)
        return [((a + 1, fewer_b), p), ((fewer_a, b + 1), passing), ((fewer_a, fewer_b), 1 - p - passing)]

    def path(a, b):
        reward = length = 0
        while a + b > k:
            reward += a + b
            length += 1
            u = uniform()
            if u < p:
                a, b = a + 1, b and b - 1
            elif u < p + passing:
                a, b = a and a - 1, b + 1
            else:
                a, b = a and a - 1, b and b - 1
        return (a, b), reward, length

    return [(a, total - a) for total in range(M + 1) for a in range(total + 1)], moves, path


def _dense(chain, params):
    """Equation (1) of the paper, for the sum of the variables. A's states come with those of K first."""
    import numpy as np

    started = time.perf_counter()
    inside, moves, path = chain(**params)
    exits = sorted({y for x in inside for y, _ in moves(*x)} - set(inside))
    index = {state: i for i, state in enumerate(inside + exits)}
    size, k = len(inside), sum(sum(x) <= params["k"] for x in inside)

    # A row holds the probabilities of the next state, then the reward and the time.
    rows = np.zeros((size, len(index) + 2))
    for i, x in enumerate(inside):
        rows[i, -2:] = sum(x), 1
        for y, probability in moves(*x):
            rows[i, index[y]] += probability
    simulated = np.zeros((len(exits), rows.shape[1]))
    for row, start in zip(simulated, exits, strict=True):
        ends, rewards, lengths = zip(*(path(*start) for _ in range(PATHS)), strict=True)
        np.add.at(row, [index[end] for end in ends], 1 / PATHS)
        row[-2:] = np.mean(rewards), np.mean(lengths)

    from_k = rows[:k]
    if k < size:
        from_k += from_k[:, k:size] @ np.linalg.solve(np.eye(size - k) - rows[k:, k:size], rows[k:])
    from_k += from_k[:, size:-2] @ simulated
    balance = from_k[:, :k].T - np.eye(k)
    balance[0] = 1
    reward, length = np.linalg.solve(balance, np.eye(1, k)[0]) @ from_k[:, -2:]
    return Run(time.perf_counter() - started, float(reward / length))


def largest_cases(settings):
    # Each tolerance is at least five times the estimator's root mean squared error in theory.
    cases = [
        ("walk", WALK, _walk, {"rho": 0.99, "M": 2000, "k": 1925}, 99, 2e-7),
        ("network", NETWORK, _network, {"u1": 0.95, "u2": 0.9, "M": 100, "k": 100}, 28, 0.025),
    ]
    if settings.quick:
        cases = [
            ("walk", WALK, _walk, {"rho": 0.8, "M": 50, "k": 20}, 4, 2e-4),
            ("network", NETWORK, _network, {"u1": 0.8, "u2": 0.5, "M": 40, "k": 40}, 5, 1e-3),
        ]
    for name, text, chain, params, truth, rtol in cases:
        solve = partial(ours.solve, text, estimator="cosimla", params=params, paths=PATHS, repeats=_REPEATS)
        runs = mine, dense = in_turn(
            settings, solve, partial(apart, best_of, _REPEATS, _dense, chain, params), rounds=2
        )
        what = ", ".join([name, *(f"{key}={value}" for key, value in params.items()), f"n={PATHS}"])
        target = faster(dense.seconds / mine.seconds, 15)
        yield Row(what, seconds(mine), seconds(dense), target, runs, check(truth, *runs, rtol=rtol))


COMPARISONS = (largest_cases,)
