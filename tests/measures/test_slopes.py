"""Derivatives with a target or a discount, against differences of a dense solution in exact arithmetic."""

import random
from fractions import Fraction

import pytest

from cosimla_dsl import CosimlaError, loads

SIZE, P, STEP = 6, Fraction(3, 10), Fraction(1, 10**30)
QUERIES = {
    "total": "total(s * p + flow(r0) until s >= 4)",
    "reach": "reach(s == 4 before s == 5)",
    "miss": "reach(s == 5 before s == 4)",
    "discounted": "discounted(s + p DISCOUNT)",
    "spread": "variance(time_to(s >= 4))",
    "given": "mean(time_to(s == 4 before s == 5))",
}


def random_rules(seed):
    """Rules as (source, target, a, b), with the weight a + b p². A ring joins all states."""
    rng = random.Random(seed)
    pairs = [(s, (s + 1) % SIZE) for s in range(SIZE)] + [(rng.randrange(4), rng.randrange(SIZE)) for _ in range(6)]
    return [(source, target, rng.randint(1, 4), rng.randint(0, 9)) for source, target in [*pairs, (2, 5)]]


def text_of(rules, kind):
    word, discount = ("rate", "rate p / 2") if kind == "ctmc" else ("weight", "factor 1 - p / 2")
    lines = [f"rule r{k} when s == {i} {word} {a} + {b} * p^2: s = {j}" for k, (i, j, a, b) in enumerate(rules)]
    lines += [f"query {name} = derivative({of} wrt p)".replace("DISCOUNT", discount) for name, of in QUERIES.items()]
    return "\n".join([f"{kind} m param p = {float(P)} state s in 0..{SIZE - 1}", *lines]).replace("query ", "query d_")


def solved(matrix, right):
    rows = [[*row, value] for row, value in zip(matrix, right, strict=True)]
    for k, _ in enumerate(rows):
        rows[k] = pivot = [each / rows[k][k] for each in rows[k]]
        rows = [row if row is pivot else [a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
    return [row[-1] for row in rows]


def dense(rules, kind, p):
    """The queries' measures, from the generator; or in a dtmc, from P − I."""
    states, is_steps = range(SIZE), kind == "dtmc"
    totals = [sum(a + b * p * p for i, _, a, b in rules if i == s) if is_steps else 1 for s in states]
    minus = [[Fraction(0)] * SIZE for _ in states]
    for i, j, a, b in rules:
        minus[i][j] -= (a + b * p * p) / totals[i]
        minus[i][i] += (a + b * p * p) / totals[i]

    def until(right):
        return solved([row[:4] for row in minus[:4]], right[:4])

    first_flow = (rules[0][2] + rules[0][3] * p * p) / totals[0]
    hit, time = until([-row[4] for row in minus]), until([1] * 4)
    keep, lose = (1 - p / 2, p / 2) if is_steps else (1, p / 2)
    resolvent = [[keep * minus[i][j] + lose * (i == j) for j in states] for i in states]
    return {
        "total": until([s * p + first_flow * (s == 0) for s in states])[0],
        "reach": hit[0],
        "miss": 1 - hit[0],
        "discounted": solved(resolvent, [s + p for s in states])[0],
        "spread": until([2 * each - is_steps for each in time])[0] - time[0] ** 2,
        "given": until(hit)[0] / hit[0],
    }


def expected(rules, kind):
    above, below = dense(rules, kind, P + STEP), dense(rules, kind, P - STEP)
    return {f"d_{name}": float((above[name] - below[name]) / (2 * STEP)) for name in QUERIES}


@pytest.mark.parametrize("kind", ["ctmc", "dtmc"])
def test_exact_rows_agree_with_a_dense_solution(kind):
    rules = random_rules(1)
    result = loads(text_of(rules, kind)).solve()
    for name, slope in expected(rules, kind).items():
        assert result[name].value == pytest.approx(slope, rel=1e-10, abs=0)


@pytest.mark.parametrize("estimator", ["regen", "simulation"])
def test_paths_agree_with_a_dense_solution(estimator):
    rules = random_rules(1)
    names = [f"d_{name}" for name, of in QUERIES.items() if estimator == "regen" or "time_to" not in of]
    result = loads(text_of(rules, "ctmc")).solve(query=names, estimator=estimator, steps=2_000_000, seed=1)
    for name in names:
        slope, answer = expected(rules, "ctmc")[name], result[name]
        assert abs(answer.value - slope) < 4 * answer.stderr < 0.2 * abs(slope)


QUEUE = "ctmc q param lam = 0.7 state n in 0.. rule up rate lam: n += 1 rule down when n > 0 rate 1: n -= 1 "


def test_the_time_to_a_rare_target_keeps_its_digits():
    # The time from k to k + 1 is the sum of lam^−j for j from 1 to k + 1.
    slope = -sum((151 - j) * j * 0.7 ** (-j - 1) for j in range(1, 151))
    answer = loads(QUEUE + "query d = derivative(total(1 until n == 150) wrt lam)").solve()["d"]
    assert answer.kind == "exact"
    assert answer.value == pytest.approx(slope, rel=1e-10)


def test_an_infinite_total_has_no_derivative():
    text = "ctmc m param p = 1.0 state s in 0..2 rule a when s == 0 rate p: s = 1 rule b when s == 0 rate 1: s = 2 "
    with pytest.raises(CosimlaError, match="an infinite total or time has no derivative"):
        loads(text + "query d = derivative(1 / total(1 until s == 1) wrt p)").solve()


def test_a_parameter_that_went_into_a_function_of_a_time_is_refused():
    with pytest.raises(CosimlaError, match="a function of a `time_to`"):
        loads(QUEUE + "param c = 2.0 query d = derivative(mean(c * time_to(n == 3)) wrt c)").check()


def test_a_simulated_derivative_by_a_parameter_with_no_part_in_it_is_zero_at_once():
    text = """
    ctmc pair param u = 2.0 state a, b in 0..
    rule come rate 0.5: a += 1
    rule move when a > 0 rate 1: a -= 1, b += 1
    rule go when b > 0 rate u: b -= 1
    query slope = derivative(mean(a) wrt u)
    """
    result = loads(text).solve(estimator="regen", seed=1)
    assert (result["slope"].low, result["slope"].high, result.warnings) == (0, 0, ())
    assert result.work.steps < 1e7
