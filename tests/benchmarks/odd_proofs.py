"""Looks for false proofs among small random models that use the odd corners of the language.

    python tests/benchmarks/odd_proofs.py FIRST_SEED COUNT

The interpreter confirms each proof at small states, which lie on the boundaries of the guards, and at states of every
scale. The models have no known answers; random_proofs.py has those that do.
"""

import random
import re
import sys
from collections import Counter
from fractions import Fraction
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from lyapunov_models import exact_value, random_state, read

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.interpret import Fault, evaluate, transitions
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.search import find_proof

# Each $name stands for one of its choices. a is a count, x may be negative, and w is too wide to be a phase.
GRAMMAR = {
    "x_domain": ["0..", ".. init 0", "..3", "-4.. init 0", "-90..90 init 0", "-2..2"],
    "var": ["a", "a", "x", "x", "w", "q[1]", "q[1 + on]"],
    "k": ["1", "2", "3", "5"],
    "c": ["0.1", "0.5", "1", "2", "(1 / 3)", "(0.1 + 0.2)", "0.3"],
    "int": [
        *("$var", "$var", "$k", "($var - $k)", "($var + $var)", "($var - $var)", "($int // $k)", "($int % $k)"),
        *("($int // -$k)", "($int % -$k)", "min($int, $int)", "max($int, $k)", "abs($int)", "($var * $var)"),
        *("(if $test then $int else $int)", "($test)"),
    ],
    "order": ["<", "<=", ">", ">=", "==", "!="],
    "test": [
        *("on", "not on", "mode == high", "$int $order $int", "$var $order $k", "$c * $var $order $c * $var + $c"),
        *("($test or $test)", "($test and $test)", "$rate $order $c"),
    ],
    "rate": [
        *("$c", "$c", "$c * abs($int)", "min(abs($int), $k)", "$c * a / (a + $k)", "$k / (1 + $var^2)"),
        *("exp(-abs($var))", "(1 + sin($var))", "($int % $k)", "($int % $k)^2", "(if $test then $rate else $rate)"),
        *("max(0, $c - $c * $var)", "$rate * $rate", "sqrt(a)", "choose(a, 2)", "log(1 + a)", "a / (1 + a + abs(x))"),
    ],
    "chance": ["0.3", "1 / (1 + a)", "a / (2 + a)", "(a % 2) / 2", "min(1, a / 5)"],
    "law": [
        *("bernoulli($chance)", "binomial(3, $chance)", "binomial(min(a, 40), $chance)", "poisson($chance)"),
        *("poisson($int % 3)", "geometric(0.6)", "uniform(-2, 2)", "uniform(-20, 20)", "categorical([1, 2])"),
    ],
    "update": [
        *("a += $k", "a += abs($int) % $k", "a = a // 2", "a = max(a - $k, 0)", "a = abs(x), x = min(a, 2)"),
        *("x = $int % 3", "x = -abs(x) // 2", "x = x // 2, a += 1", "on = $test", "on = not on, a += on"),
        *("mode = if $test then high else low", "w = min(w + 1, 99)", "w = w // 2, a += w", "a = abs($int)"),
        *("q[1 + on] = 1 - q[2], a += q[1]", "q[1] = q[2], q[2] = q[1]"),
    ],
    "drawn": [
        "a += abs(d)",
        "a = max(a + d - 1, 0)",
        "a += d * d",
        "a += (a + d) % 3",
        "a = a // 2 + d^2",
        "on = d > 0",
    ],
    "rule": ["$kind $rate: $update", "when $test $kind $rate: $update", "when $test $kind $c draw d ~ $law: $drawn"],
    "pull": ["3 + a", "5", "2 * a", "a * a", "$rate + 4"],
    "reward": ["1", "$int", "$rate", "flow(one)", "a * flow(two)"],
    "model": [
        """$chain m; state a in 0..; state x in $x_domain; state w in 0..99; state on in bool; state q[2] in 0..1
        state mode in {low, high}; rule one $rule; rule two $rule; rule come $kind $c: a += 1
        rule go when a > 0 $kind $pull: a -= 1; rule down when x > -2 and x != 0 $kind 2 + abs(x): x -= 1
        rule up when x < 2 $kind (if x < 0 then 4 + abs(x) else 0.5): x += 1; query f = mean($reward)"""
    ],
}


def random_model(source):
    chain, kind = source.choice([("ctmc", "rate"), ("ctmc", "rate"), ("dtmc", "weight")])
    grammar = {**GRAMMAR, "chain": [chain], "kind": [kind]}

    def expanded(text):
        return re.sub(r"\$(\w+)", lambda name: expanded(source.choice(grammar[name[1]])), text)

    return expanded("$model")


def lies_in(state, box):
    return all(low <= value <= high for value, (low, high) in zip(state, box, strict=True))


def check_at(model, proof, state):
    here = exact_value(model, proof.function, state)
    assert here >= 0, "the function is negative"
    if not evaluate(model, proof.outside, state):
        assert lies_in(state, proof.core), "the core is too small"
        return
    moves = transitions(model, state)
    assert all(lies_in(target, proof.box) for _, target, _ in moves), "a rule leaves the box"
    terms = [Fraction(weight) * (exact_value(model, proof.function, target) - here) for _, target, weight in moves]
    total = 1 if model.continuous else sum(weight for _, _, weight in moves)
    needed = 1 + max(abs(evaluate(model, f, state)) for f in proof.rewards)
    rounding = 1e-12 * sum(map(abs, terms))  # of the interpreter's rates
    assert sum(terms) <= -needed * total + rounding, "the drift is not negative enough"


def outcome(seed):
    source = random.Random(seed)
    text = random_model(source)
    try:
        model, rewards = read(text)
        proof = find_proof(model, rewards, 4e8)
    except (CosimlaError, NoProof) as refusal:
        return type(refusal).__name__
    for turn in range(150):
        near = [source.randint(max(low, -8), min(high, 12)) for low, high in proof.box]
        state = near if turn % 2 else random_state(proof.box, source)
        try:
            check_at(model, proof, state)
        except (AssertionError, Fault) as error:
            if not getattr(error, "overflow", False):  # a proof is about unlimited integers
                print(f"seed {seed}: {error}, at {state}\n{text}\nV = {proof.function_text} if {proof.outside_text}")
                return "false"
    return "confirmed"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    outcomes = Counter(map(outcome, range(first, first + count)))
    print(dict(outcomes))
    sys.exit(outcomes["false"] > 0)
