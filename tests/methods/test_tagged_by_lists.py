"""The tagged chain against one that keeps each place as a list of jobs, lumps nothing, and is solved densely.

Little's law is blind to the order of the jobs. The variance of a sojourn is not.
"""

import numpy as np
import pytest

from cosimla_dsl import loads

ROOM = 9  # enough for positions that are far from both ends of a queue
NAMES = "ab"
# Each rule is a rate, a condition and some moves. A move is a job, a source and a target.
MODELS = {
    "pairs": [(1, "a > 1", [("first", "a", ""), ("first", "a", "b")]), (2, "b > 0", [("last", "b", "")])],
    "shuffle": [
        (1, "a > 2", [("any", "a", "a"), ("last", "a", "b"), ("any", "a", "")]),
        (1, "a > 0", [("first", "a", "")]),
        (1, "b > 0", [("any", "b", "")]),
    ],
    "gate": [(1, "b == 0", [("all", "a", "b")]), (3, "b > 0", [("first", "b", "")])],
    "swap": [
        (1, "a > 0 and b > 0", [("last", "a", "b"), ("last", "b", "a")]),
        (1, "a > 0", [("first", "a", "b")]),
        (1, "b > 0", [("first", "b", "")]),
    ],
    "crowd": [
        (1, "a > 0", [("first", "a", "")]),
        (2, "a == 7", [("first", "a", "b")]),
        (1, "b > 0", [("any", "b", "")]),
    ],
    "stack": [
        (1, "a > 0", [("last", "a", "b")]),
        (2, "b > 0", [("first", "b", "")]),
        (1, "b > 2", [("last", "b", "")]),
    ],
}
ARRIVAL = 0.8, f"a + b < {ROOM}", [("", "", "a")]


def outcomes(old, new, moves):
    """Each way for the moves to go: its chance, and the lists after it. `new` holds those that have just come."""
    if not moves:
        yield 1.0, tuple(old[name] + new[name] for name in NAMES)
        return
    (job, source, target), *rest = moves
    queue = old.get(source, ())
    choices = {"first": [0], "last": [len(queue) - 1], "any": range(len(queue))}.get(job, [None])
    for k in choices:
        taken, left = (queue if job else (False,), ()) if k is None else (queue[k : k + 1], queue[:k] + queue[k + 1 :])
        for chance, lists in outcomes(old | {source: left}, new | {target: new.get(target, ()) + taken}, rest):
            yield chance / len(choices), lists


def generator(rules, starts):
    """The states that can be reached from these, and the rates among them. A tagged job is True."""
    states, rates = list(starts), []
    for number, state in enumerate(states):
        lists = dict(zip(NAMES, state, strict=True))
        for rate, condition, moves in rules:
            if eval(condition, {name: len(queue) for name, queue in lists.items()}):
                for chance, after in outcomes(lists, dict.fromkeys(NAMES, ()), moves):
                    if after not in states:
                        states.append(after)
                    rates.append((number, states.index(after), rate * chance))
    matrix = np.zeros((len(states), len(states)))
    for origin, target, rate in rates:
        matrix[origin, target] += rate
        matrix[origin, origin] -= rate
    return states, matrix


def second_moment(rules):
    counts, matrix = generator(rules, [((), ())])
    matrix[:, 0] = 1
    law = np.linalg.solve(matrix.T, np.eye(len(counts))[0])
    entries = {((*a, True), b): mass for (a, b), mass in zip(counts, law, strict=True) if len(a + b) < ROOM}
    states, matrix = generator(rules, entries)
    present = [any(a + b) for a, b in states]
    leaving = -matrix[present][:, present]
    moments = 2 * np.linalg.solve(leaving, np.linalg.solve(leaving, np.ones(len(leaving))))
    return np.average(moments[: len(entries)], weights=list(entries.values()))


@pytest.mark.parametrize("name", MODELS)
def test_the_second_moment_is_that_of_lists_of_jobs(name):
    rules = [ARRIVAL, *MODELS[name]]
    text = "ctmc m state a, b in 0.. query x = mean(sojourn(a, b) ^ 2)"
    for number, (rate, condition, moves) in enumerate(rules):
        updates = ", ".join(f"{job} {source} -> {target}" for job, source, target in moves)
        text += f"\nrule r{number} when {condition} rate {rate}: {updates}"
    answer = loads(text).solve(estimator="exact", seed=1, threads=1)["x"]
    assert answer.kind == "exact"
    assert answer.value == pytest.approx(second_moment(rules), rel=1e-10)
