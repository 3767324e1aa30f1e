"""How often a fit's 95% intervals hold the truth, on made-up data sets of each design.

The data come from the plain simulator below, which shares no code with the package. Data set k has the seed k.
"""

import argparse
import math
import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from cosimla_dsl import loads


def state_after(state, duration, moves, rng):
    """Gillespie's algorithm. `moves` gives the rate and the target of each move from a state."""
    while rates := {target: rate for rate, target in moves(state) if rate > 0}:
        duration -= rng.expovariate(sum(rates.values()))
        if duration < 0:
            break
        (state,) = rng.choices(list(rates), list(rates.values()))
    return state


def cells(rng):
    """400 counts of a gene with a hidden promoter, each after 12 lifetimes of its product."""

    def moves(state):
        active, n = state
        return (1.0 if active else 0.5, (1 - active, n)), (10 * active, (active, n + 1)), (n, (active, n - 1))

    return {"n": [state_after((0, 0), 12, moves, rng)[1] for _ in range(400)]}


def snapshots(rng):
    """10 counts of an immigration-death process at each of 4 times."""
    times = [time for time in (0.5, 1, 2, 5) for _ in range(10)]
    return {"time": times, "n": [state_after(0, t, lambda n: ((4, n + 1), (0.5 * n, n - 1)), rng) for t in times]}


def visits(rng):
    """60 subjects, each seen at uneven times, 6 of them or until it is found dead."""
    moves = {1: ((0.4, 2),), 2: ((0.3, 1), (0.35, 3)), 3: ()}
    rows = []
    for subject in range(60):
        time, grade = 0.0, 1
        for _ in range(6):
            rows.append((subject, time, grade))
            if grade == 3:
                break
            gap = rng.uniform(0.5, 1.5)
            time, grade = time + gap, state_after(grade, gap, moves.get, rng)
    return dict(zip(("subject", "time", "grade"), zip(*rows, strict=True), strict=True))


class Case(NamedTuple):
    text: str
    simulate: Callable
    params: dict
    queries: dict


CASES = {
    "long-run": Case(
        """ctmc gene
        param on = 1
        param off = 2
        param make = 15
        state active in bool
        state n in 0..
        rule wake when not active rate on: active = true
        rule sleep when active rate off: active = false
        rule produce when active rate make: n += 1
        rule decay rate n: n -= 1
        query share_on = mean(active)""",
        cells,
        {"on": 0.5, "off": 1.0, "make": 10.0},
        {"share_on": 1 / 3},
    ),
    "at-times": Case(
        """ctmc induction
        param make = 1
        param lose = 1
        state n in 0..
        rule produce rate make: n += 1
        rule decay rate lose * n: n -= 1
        query none = mean(n == 0)""",
        snapshots,
        {"make": 4.0, "lose": 0.5},
        {"none": math.exp(-8)},
    ),
    "panel": Case(
        """ctmc illness
        param worsen = 0.2
        param improve = 0.2
        param die = 0.2
        state grade in 1..3
        rule up when grade == 1 rate worsen: grade = 2
        rule down when grade == 2 rate improve: grade = 1
        rule death when grade == 2 rate die: grade = 3
        query life = total(1 until grade == 3)""",
        visits,
        {"worsen": 0.4, "improve": 0.3, "die": 0.35},
        {"life": (0.4 + 0.3 + 0.35) / (0.4 * 0.35)},
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", choices=CASES, action="append", help="default: all")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first data set")
    arguments = parser.parse_args()
    for design in arguments.design or CASES:
        case, covered, warned = CASES[design], Counter(), 0
        model = loads(case.text)
        for number in range(arguments.first, arguments.first + arguments.sets):
            result = model.fit(case.simulate(random.Random(number)), list(case.params), seed=1)
            answers = result.fit.params | result.results
            for name, truth in (case.params | case.queries).items():
                answer = answers.get(name)
                covered[name] += bool(answer and answer.low is not None and answer.low <= truth <= answer.high)
            warned += bool(result.warnings)
        counts = ", ".join(f"{name} {count}" for name, count in covered.items())
        print(
            f"{design}: of {arguments.sets} intervals, these held the truth: {counts}; {warned} fits warned", flush=True
        )


if __name__ == "__main__":
    main()
