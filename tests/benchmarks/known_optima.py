"""Search models whose best points are known from closed forms or by brute force, and say which come out right.

    python tests/benchmarks/known_optima.py [--seeds N] [NAME ...]

The problems whose names start with `simulated` are run with each seed, and the others with the first.
"""

import argparse
import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import poisson

import cosimla_dsl


class Known(NamedTuple):
    model: str
    asked: dict[str, Any]
    is_right: Callable[..., bool]  # of the chosen parameters, by name


def erlang_b(servers: int, load: float) -> float:
    return float(poisson.pmf(servers, load) / poisson.cdf(servers, load))


def in_system(servers: int, load: float) -> float:
    """The mean number in an M/M/c queue."""
    if load >= servers:
        return math.inf
    blocked = erlang_b(servers, load)
    return load + servers * blocked / (servers - load * (1 - blocked)) * load / (servers - load)


def near(value: Any, known: Any, share: float = 1e-3) -> bool:
    return bool(np.allclose(value, known, rtol=share, atol=0))


LOADS, PRICES = [4, 9, 6, 2, 12], [1, 3, 2, 5, 2]
WARDS = f"""ctmc wards param load = {LOADS} param price = {PRICES} param beds = [30, 30, 30, 30, 30]
state n[5] in 0..40
rule admit for i in 1..5 when n[i] < beds[i] rate load[i]: n[i] += 1
rule leave for i in 1..5 rate n[i]: n[i] -= 1
query full for i in 1..5 = mean(n[i] >= beds[i])
query lost = sum(load[i] * full[i] for i in 1..5)"""
SPENT = "sum(price[i] * beds[i] for i in 1..5)"


def lost(beds: list[int]) -> float:
    return sum(load * erlang_b(count, load) for count, load in zip(beds, LOADS, strict=True))


def least_lost(budget: int, prices: list[int]) -> float:
    """The least loss within a budget, by dynamic programming."""
    best = {0: 0.0}
    for load, price in zip(LOADS, prices, strict=True):
        after: dict[int, float] = {}
        for (spent, loss), beds in itertools.product(best.items(), range(1, 41)):
            if (total := spent + price * beds) <= budget:
                after[total] = min(after.get(total, math.inf), loss + load * erlang_b(beds, load))
        best = after
    return min(best.values())


QUEUE = """ctmc queue param lam = 4 param mu = 10 param c = 1 param x = 0.0 param y = 0.0 state n in 0..
rule arrive rate lam: n += 1 rule serve rate min(n, c) * mu: n -= 1 query jobs = mean(n)"""
STATIONS = """ctmc stations param lam = [1, 4, 9] param mu = [1, 1, 1] state n[3] in 0..
rule arrive for i in 1..3 rate lam[i]: n[i] += 1 rule serve for i in 1..3 when n[i] > 0 rate mu[i]: n[i] -= 1
query each_one for i in 1..3 = mean(n[i]) query jobs = sum(each_one)"""
SWITCH = """ctmc switch param x = 0.0 param y = 0.0 state on in bool
let hills = 1 + 2 * exp(-(x - 2)^2 - (y - 2)^2) + 3 * exp(-((x - 8)^2 + (y - 7)^2) / 2)
    + 2.5 * exp(-(x - 3)^2 - (y - 8)^2)
rule start when not on rate hills: on = true rule stop when on rate 1: on = false query up = mean(on)"""
LOSS = """gsmp loss param c = 30 state n in 0..
rule arrive when n < c rate 10: n += 1 rule leave after lognormal(1, 0.7) copies n: n -= 1 query full = mean(n >= c)"""
SIMULATED = {"estimator": "time-average", "rtol": 0.005}


def speed_for(servers: int) -> float:
    """The speed at which so many servers hold 3 jobs on average."""
    return float(brentq(lambda mu: in_system(servers, 4 / mu) - 3, 4 / servers + 1e-6, 100))


BEST_SERVERS = min(range(1, 13), key=lambda servers: servers + 3 * speed_for(servers))
KNOWN = {
    "budget": Known(
        WARDS,
        {"minimise": "lost", "over": {"beds": (1, 40)}, "require": "sum(beds) <= 40"},
        lambda beds: near(lost(beds), least_lost(40, [1] * 5), 1e-9),
    ),
    "exact budget": Known(
        WARDS,
        {"minimise": "lost", "over": {"beds": (1, 40)}, "require": "sum(beds) == 47"},
        lambda beds: near(lost(beds), least_lost(47, [1] * 5), 1e-9),
    ),
    "prices": Known(
        WARDS,
        {"minimise": "lost", "over": {"beds": (1, 40)}, "require": f"{SPENT} <= 100"},
        lambda beds: near(lost(beds), least_lost(100, PRICES), 1e-9),
    ),
    "cheapest": Known(
        WARDS,
        {"minimise": SPENT, "over": {"beds": (1, 40)}, "require": "lost <= 1"},
        lambda beds: lost(beds) <= 1 < least_lost(int(np.dot(beds, PRICES)) - 1, PRICES),
    ),
    "boundary": Known(
        QUEUE, {"maximise": "lam", "over": {"lam": (0.01, 50.0)}, "require": "jobs <= 3"}, lambda lam: near(lam, 7.5)
    ),
    "window": Known(
        QUEUE,
        {"minimise": "mu", "over": {"mu": (0.5, 1000.0)}, "require": "0.99 <= jobs <= 1"},
        lambda mu: near(mu, 8),
    ),
    "square roots": Known(  # Kleinrock's assignment of capacity
        STATIONS,
        {"minimise": "jobs", "over": {"mu": (0.5, 20.0)}, "require": "sum(mu) <= 20"},
        lambda mu: near(mu, [2, 6, 12]),
    ),
    "barely stable": Known(
        STATIONS,
        {"minimise": "jobs", "over": {"mu": (0.5, 20.0)}, "require": "sum(mu) <= 15.2"},
        lambda mu: near(mu, [1.2, 4.4, 9.6]),
    ),
    "curved boundary": Known(
        STATIONS,
        {"minimise": "sum(mu)", "over": {"mu": (0.5, 20.0)}, "require": "jobs <= 6"},
        lambda mu: near(mu, [2, 6, 12]),
    ),
    "hills": Known(
        SWITCH, {"maximise": "up", "over": {"x": (0.0, 10.0), "y": (0.0, 10.0)}}, lambda x, y: near([x, y], [8, 7])
    ),
    "mixed": Known(
        QUEUE,
        {"minimise": "c + 3 * mu", "over": {"c": (1, 12), "mu": (0.1, 9.0)}, "require": "jobs <= 3"},
        lambda c, mu: c == BEST_SERVERS and near(mu, speed_for(c)),
    ),
    "simulated servers": Known(
        QUEUE,
        {"minimise": "c + 2 * jobs", "over": {"c": (1, 30)}, "params": {"mu": 0.5}, **SIMULATED},
        lambda c: c == min(range(1, 31), key=lambda servers: servers + 2 * in_system(servers, 8)),
    ),
    "simulated speed": Known(
        QUEUE, {"minimise": "mu + jobs", "over": {"mu": (0.5, 20.0)}, **SIMULATED}, lambda mu: near(mu, 6, 0.03)
    ),
    "simulated boundary": Known(
        QUEUE,
        {"minimise": "mu", "over": {"mu": (0.5, 20.0)}, "require": "jobs <= 1", **SIMULATED},
        lambda mu: 8 <= mu < 8.1,
    ),
    "simulated clocks": Known(  # Erlang's loss formula holds for any law of the service time
        LOSS,
        {"minimise": "c", "over": {"c": (1, 60)}, "require": "full <= 0.0135", "rtol": 0.1},
        lambda c: erlang_b(c, 10) <= 0.0135 < erlang_b(c - 1, 10),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(KNOWN))
    parser.add_argument("--seeds", type=int, default=5)
    arguments, wrong = parser.parse_args(), 0
    for name in arguments.names:
        known = KNOWN[name]
        for seed in range(1, 1 + (arguments.seeds if name.startswith("simulated") else 1)):
            began = time.process_time()
            result = cosimla_dsl.loads(known.model).optimise(**known.asked, seed=seed)
            search, seconds = result.search, time.process_time() - began
            wrong += not (is_right := known.is_right(**search.best))
            verdict = "right" if is_right else "WRONG"
            print(f"{name}: {verdict}, {search.best}, {len(search.tried)} points, {seconds:.1f} s of CPU", flush=True)
            print(*(f"  {remark}\n" for remark in (*search.notes, *result.warnings)), sep="", end="")
    raise SystemExit(bool(wrong))


if __name__ == "__main__":
    main()
