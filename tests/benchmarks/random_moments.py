"""Random small models, many with a fault or a guard that matters, against the moment equations.

    python tests/benchmarks/random_moments.py [--models N]

Whatever the equations answer is compared with the chain that the interpreter lists. That chain must have no fault.
Where it is infinite, it is cut off, and the comparison counts only if the cut holds next to no probability.
"""

import argparse
import random
import sys
from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import cosimla_dsl
from cosimla_dsl.ir.interpret import Fault, evaluate, transitions
from cosimla_dsl.measures import KINDS
from cosimla_dsl.methods.moments.answers import answers
from cosimla_dsl.study import jobs

CUT, TIME, DISCOUNT = 22, 2, 0.5
# Each rule is a guard, a rate and what follows it, in x and y, which stand for the two counts in either order.
SOUND = [
    ("", "{x}", ": {x} -= 1"),
    ("{x} > 0", "2 * {x}", ": {x} -= 1"),
    ("{x} >= 1 and on", "{x}", ": {x} -= 1, {y} += 1"),
    ("", "{x}", ": {x} -= 1, {y} += 1"),
    ("", "0.3", ": {x} += 1"),
    ("g == 1", "0.5", ": {x} += g + on"),
    ("", "0.2 * {y}", ": {x} += 1"),
    ("", "0.3 * (4 - {x})", ": {x} += 1"),
    ("{x} < 4", "0.3 * (4 - {x})", ": {x} += 1"),
    ("", "1", ": on = not on"),
    ("g < 2", "0.7", ": g += 1"),
    ("g == 2", "0.4", ": g = 0"),
    ("", "1", " draw k ~ binomial({x}, 0.5): {x} -= k"),
    ("", "1", " draw k ~ binomial({x}, 0.25): {x} = k, {y} += {x} - k"),
    ("", "0.5", ": {x} = 0"),
    ("on", "2 * {x}", ": {x} -= 1"),
    ("", "0.4 * (7 - {x} - {y})", ": {x} += 1"),
    ("{x} + {y} < 7", "0.4 * (7 - {x} - {y})", ": {x} += 1"),
]
DOUBTFUL = [
    ("{x} > 1", "{x}", ": {x} -= 1"),
    ("{x} > 0 and {y} < 4", "{x}", ": {x} -= 1, {y} += 1"),
    ("{x} > 0 or on", "{x}", ": {x} -= 1"),
    ("{x} + {y} > 0", "{x}", ": {x} -= 1"),
    ("", "{x}", ": {x} -= 1 + on"),
    ("", "{x} * ({x} - 1)", ": {x} -= 2"),
    ("", "{y}", ": {x} -= 1"),
    ("", "1", ": g += 1"),
    ("", "g - 1", ": on = true"),
    ("", "1", ": {x} = {y}, {y} = {x}"),
    ("", "0.2", ": {x} = 2 * {x}"),
    ("", "{x}", ": {x} -= 1, {y} += 2"),
    ("not on", "0.3 * {x}", ": {x} += 1"),
    ("{x} + {y} < 6", "0.4 * (7 - {x} - {y})", ": {x} += 1"),
    ("", "0.4 * (9 - {x} - 2 * {y})", ": {x} += 1"),
    ("", "{x} - {y}", ": {y} += 1"),
    ("", "max(3 - {x}, 0)", ": {x} += 1"),
    ("", "1", " draw k ~ binomial({y}, 0.5): {x} -= k"),
]


def random_model(rng):
    is_continuous = rng.random() < 0.8
    lines = ["ctmc m" if is_continuous else "dtmc m", "state on in bool", "state g in 0..2"]
    lines += [f"state {name} in 0..{rng.choice(['', '', '', 4])} init {rng.randint(0, 3)}" for name in "ab"]
    sound = SOUND if is_continuous else [rule for rule in SOUND if "{" not in rule[1]]
    for number in range(rng.randint(2, 6)):
        guard, rate, rest = rng.choice(DOUBTFUL if rng.random() < 0.12 else sound)
        rule = f"{'when ' * bool(guard)}{guard} {'rate' if is_continuous else 'weight'} {rate}{rest}"
        lines.append(f"rule r{number} " + rule.format_map(dict(zip("xy", rng.sample("ab", 2), strict=True))))
    f = rng.choice(["a", "a - 2 * b", "a * on", "b * (g == 1) + 1"])
    asked = [f"mean({f})", f"variance({f})", f"mean({f} at {TIME})", f"variance({f} at {TIME})"]
    asked += [f"total({f} within {TIME})", f"discounted({f} rate {DISCOUNT})"]
    return "\n".join(lines + [f"query q{k} = {query}" for k, query in enumerate(asked)])


def listed(model):
    """The states, and the generator. A state beyond the cut is never left."""
    states, numbers, entries = [model.initial], {model.initial: 0}, Counter()
    for source, state in enumerate(states):
        moves = transitions(model, state) if sum(state) < CUT else []
        scale = 1 if model.continuous else sum(weight for *_, weight in moves)
        for _, target, weight in moves:
            if numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
            entries[source, numbers[target]] += weight / scale
            entries[source, source] -= weight / scale
    places = np.array([*entries], int).reshape(-1, 2).T
    return states, sparse.csc_array(([*entries.values()], places), (len(states),) * 2, float)


def measure_of(kind, model, generator):
    """The law, or the expected times in the states, under which this kind of measure sums its reward."""
    size = generator.shape[0]
    start, identity = np.eye(1, size)[0], sparse.eye_array(size, format="csc")
    if kind in ("mean", "variance"):  # by three long stretches of exponential length, which forget the start
        law = start
        for _ in range(3):
            law = spsolve((identity - 1e5 * generator.T).tocsc(), law)
        return law
    if kind == "discounted":
        rate = DISCOUNT if model.continuous else np.expm1(DISCOUNT)
        return spsolve((rate * identity - generator.T).tocsc(), start) * (1 if model.continuous else 1 + rate)
    if not model.continuous:
        laws = [start]
        for _ in range(TIME):
            laws.append(laws[-1] + generator.T @ laws[-1])
        return sum(laws[:-1]) if kind == "total within" else laws[-1]
    both = sparse.block_array([[generator.T, None], [identity, 0 * identity]], format="csc")
    return expm_multiply(TIME * both, np.append(start, 0 * start)).reshape(2, size)[int(kind == "total within")]


def verdicts(text):
    model = jobs.checked(cosimla_dsl.loads(text)._base)
    measures = [KINDS[query.value.kind](query.value, model) for query in model.queries]
    if not (found := answers(model, measures, None)):
        return ["model left to others"]
    try:
        states, generator = listed(model)
    except Fault:
        return ["wrong"]
    f = np.array([float(evaluate(model, measures[0].node.args[0], state)) for state in states])
    is_cut, results = np.array([sum(state) >= CUT for state in states]), []
    for measure, answer in found.items():
        law = measure_of(measure.kind, model, generator)
        truth = law @ (f - law @ f) ** 2 if "variance" in measure.kind else law @ f
        is_right = abs(answer.value - truth) <= 1e-6 * (1 + abs(truth))
        results.append("not compared" if law @ is_cut > 1e-10 else "right" if is_right else "wrong")
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=1000)
    counts = Counter()
    for seed in range(parser.parse_args().models):
        counts.update(own := verdicts(text := random_model(random.Random(seed))))
        if "wrong" in own:
            print(f"{text}\n{own}\n")
    print(dict(counts))
    return int("wrong" in counts)


if __name__ == "__main__":
    sys.exit(main())
