"""Random models with answers in closed form, against `--prove`.

    python tests/benchmarks/random_proofs.py [--models N] [--allowance SECONDS] [--max-states N]

It fails if a proved interval misses its value, or if a chain with no stationary law is proved stable. Loads are
ordinary, barely stable, critical or barely unstable. Every parameter is a short binary fraction, so the model's doubles
are the very numbers of the formulas, which are evaluated in exact arithmetic. Only roots and powers are rounded, to
60 digits.
"""

import argparse
import random
import sys
from collections import Counter
from decimal import Context, Decimal
from fractions import Fraction
from typing import NamedTuple

import cosimla_dsl
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.proofs import NoProof
from cosimla_dsl.proofs.search import find_proof
from cosimla_dsl.study import jobs

DIGITS = Context(prec=60)
HALF, QUARTER = Fraction(1, 2), Fraction(1, 4)
LOADS = {
    "ordinary": lambda rng: rng.uniform(0.2, 0.9),
    "barely stable": lambda rng: 1 - 10 ** rng.uniform(-4, -2),
    "critical": lambda rng: 1,
    "barely unstable": lambda rng: 1 + 10 ** rng.uniform(-6, -2),
}
SHARES = 9, 5, 3, 3  # of the models with each kind of load
QUEUE = ["state n in 0..", "rule arrive rate lam: n += 1"]


class Case(NamedTuple):
    """A model, and a function that gives the value of each query. It is called only if the chain is stable."""

    lines: list
    params: dict
    is_stable: bool
    truths: object
    kind: str = "ctmc"

    @property
    def text(self):
        params = [f"param {name} = {float(value)!r}" for name, value in self.params.items()]
        assert all(Fraction(float(value)) == value for value in self.params.values())
        truths = self.truths() if self.is_stable else ["mean(1)"]
        queries = [f"query q{k} = {query}" for k, query in enumerate(truths)]
        return "\n".join([f"{self.kind} m", *params, *self.lines, *queries])


def binary(number):
    """The nearest multiple of 2⁻²⁴, whose products with other short fractions are doubles."""
    return Fraction(round(number * 2**24), 2**24)


def power(base, exponent):
    base, exponent = (DIGITS.divide(Decimal(x.numerator), Decimal(x.denominator)) for x in (base, exponent))
    return Fraction(DIGITS.power(base, exponent))


def smaller_root(a, b, c):
    """The smaller root of a z² − b z + c."""
    return (b - power(b * b - 4 * a * c, HALF)) / (2 * a)


def geometric(name, ratio, rng):
    """Measures of a count whose law is geometric."""
    level = rng.randint(1, 12)
    mean = ratio / (1 - ratio)
    return {f"mean({name})": mean, f"variance({name})": mean / (1 - ratio), f"mean({name} >= {level})": ratio**level}


def birth_and_death(ratio, last):
    """Measures of n, if π(n) / π(n − 1) is `ratio(n)`, which is taken to stay the same beyond `last`."""
    weights = [Fraction(1)]
    for n in range(1, last + 1):
        weights.append(weights[-1] * ratio(n))
    r = ratio(last + 1)
    beyond = weights[-1] * r / (1 - r)
    total = sum(weights) + beyond
    mean = (sum(n * weight for n, weight in enumerate(weights)) + beyond * (last + 1 / (1 - r))) / total
    return {"mean(n)": mean, "mean(n == 0)": 1 / total}


def jackson(rng, load):
    """Stations in a line, with feedback from the last. One of them has the load, and the others a lighter one."""
    size, back = rng.choice([1, 2, 2, 2, 3, 4]), rng.choice([0, QUARTER, HALF, 3 * QUARTER])
    busiest, again = rng.randrange(size), rng.randrange(size)
    flows = [3 / (1 - Fraction(back)) if k >= again else Fraction(3) for k in range(size)]
    rates = [binary(flow / (load if k == busiest else rng.uniform(0.1, 0.6))) for k, flow in enumerate(flows)]
    last = size - 1
    lines = [f"state n{k} in 0.." for k in range(size)] + ["rule arrive rate 3: n0 += 1"]
    lines += [f"rule on{k} when n{k} > 0 rate mu{k}: n{k} -= 1, n{k + 1} += 1" for k in range(last)]
    lines.append(f"rule leave when n{last} > 0 rate mu{last} * (1 - back): n{last} -= 1")
    if again < last:
        lines.append(f"rule again when n{last} > 0 rate mu{last} * back: n{last} -= 1, n{again} += 1")
    params = {f"mu{k}": rate for k, rate in enumerate(rates)} | {"back": back}
    truths = geometric(f"n{last}", flows[last] / rates[last], rng) if load < 1 else None
    return Case(lines, params, flows[busiest] < rates[busiest], lambda: truths)


def many_servers(rng, load):
    servers = rng.choice([2, 3, 8, 40])
    lam = servers * load
    lines = [*QUEUE, "rule serve rate min(n, c): n -= 1"]
    params = {"lam": lam, "c": servers}
    return Case(lines, params, load < 1, lambda: birth_and_death(lambda n: lam / min(n, servers), servers))


def erlang_a(rng, load):
    """Stable at any load. The law beyond 400 has a weight below 1e-100."""
    servers, patience = rng.choice([1, 5, 20]), rng.choice([QUARTER, HALF, 2])
    lam = servers * load
    lines = [*QUEUE, "rule serve rate min(n, c): n -= 1", "rule give_up rate theta * max(n - c, 0): n -= 1"]

    def ratio(n):
        return lam / (min(n, servers) + patience * max(n - servers, 0))

    return Case(lines, {"lam": lam, "c": servers, "theta": patience}, True, lambda: birth_and_death(ratio, 400))


def batches(rng, load):
    """Each batch has a mean of 2, and this second moment."""
    batch, square = rng.choice(
        [(": n += 2", 4), (" draw d ~ uniform(1, 3): n += d", Fraction(14, 3)), (" draw d ~ poisson(2): n += d", 6)]
    )
    lines = ["state n in 0..", f"rule arrive rate lam{batch}", "rule serve when n > 0 rate 1: n -= 1"]

    def truths():
        return {"mean(n)": load / (1 - load) * (square + 2) / 4, "mean(n > 0)": load}

    return Case(lines, {"lam": load / 2}, load < 1, truths)


def retrials(rng, load):
    theta = rng.choice([QUARTER, 1, 4])
    lines = [
        "state busy in bool",
        "state n in 0..",
        "rule take when not busy rate lam: busy = true",
        "rule defer when busy rate lam: n += 1",
        "rule finish when busy rate 1: busy = false",
        "rule retry when not busy rate theta * n: busy = true, n -= 1",
    ]

    def truths():
        return {"mean(n)": load * load * (1 + theta) / (theta * (1 - load)), "mean(busy)": load}

    return Case(lines, {"lam": load, "theta": theta}, load < 1, truths)


def priorities(rng, load):
    """Class a interrupts class b, whose service rate is 1."""
    high, mu = binary(rng.uniform(0.1, 0.6) * load), rng.choice([HALF, 1, 2])
    low = load - high
    lines = [
        "state a in 0..",
        "state b in 0..",
        "rule come_a rate lam_a: a += 1",
        "rule come_b rate lam_b: b += 1",
        "rule serve_a when a > 0 rate mu: a -= 1",
        "rule serve_b when a == 0 and b > 0 rate 1: b -= 1",
    ]

    def truths():
        return {"mean(b)": low / (1 - high) * (1 + (high / mu + low) / (1 - load)), "mean(a + b == 0)": 1 - load}

    return Case(lines, {"lam_a": high * mu, "lam_b": low, "mu": mu}, load < 1, truths)


def breakdowns(rng, load):
    """The server works three quarters of the time, whatever the queue does."""
    fail = rng.choice([Fraction(1, 16), HALF, 2])
    lam = 3 * load
    lines = [
        "state up in bool",
        *QUEUE,
        "rule serve when up and n > 0 rate 4: n -= 1",
        "rule break_down when up rate fail: up = false",
        "rule mend when not up rate 3 * fail: up = true",
    ]

    def truths():
        return {"mean(n)": (lam + lam / (4 * fail)) / (3 - lam), "mean(flow(serve))": lam}

    return Case(lines, {"lam": lam, "fail": fail}, load < 1, truths)


def slots(rng, load):
    """One job leaves in each slot, and d arrive. `pairs` is the mean of d (d − 1)."""
    law, pairs = rng.choice(
        [("poisson(rho)", load**2), ("binomial(2, rho / 2)", load**2 / 2), ("binomial(4, rho / 4)", load**2 * 3 / 4)]
    )
    lines = ["state n in 0..", f"rule slot prob 1 draw d ~ {law}: n = max(n - 1, 0) + d"]

    def truths():
        return {"mean(n)": load + pairs / (2 * (1 - load)), "mean(n > 0)": load}

    return Case(lines, {"rho": load}, load < 1, truths, "dtmc")


def branching(rng, load):
    """Births, deaths and immigration. The law is negative binomial."""
    lam = rng.choice([QUARTER, 1, 3])
    lines = [*QUEUE, "rule split rate b * n: n += 1", "rule die rate n: n -= 1"]

    def truths():
        return {
            "variance(n)": lam / (1 - load) ** 2,
            "mean(n == 0)": power(1 - load, lam / load),
            "discounted(n rate 0.5)": 2 * lam / (HALF + 1 - load),
        }

    return Case(lines, {"lam": lam, "b": load}, load < 1, truths)


def catastrophes(rng, load):
    """Stable at any load."""
    lam, gamma = load * rng.choice([1, 2]), rng.choice([Fraction(1, 64), QUARTER, 1])
    lines = [*QUEUE, "rule serve when n > 0 rate 1: n -= 1", "rule clear rate gamma: n = 0"]
    truths = geometric("n", smaller_root(1, lam + 1 + gamma, lam), rng)
    return Case(lines, {"lam": lam, "gamma": gamma}, True, lambda: truths)


def far_threshold(rng, load):
    """The load is a half up to a threshold. One beyond 1,000 changes the answers by less than 1e-290."""
    threshold = rng.choice([20, 150, 10**4, 987654321, 10**15])
    lines = [*QUEUE, f"rule serve when n > 0 rate if n > {threshold} then 1 else 2 * lam: n -= 1"]

    def truths():
        return birth_and_death(lambda n: load if n > threshold else HALF, min(threshold, 1000))

    return Case(lines, {"lam": load}, load < 1, truths)


def busy_period(rng, load):
    start = rng.choice([1, 5, 30])
    lines = [f"state n in 0.. init {start}", QUEUE[1], "rule serve when n > 0 rate 1: n -= 1"]

    def truths():
        z = smaller_root(load, load + 1 + QUARTER, 1)  # the Laplace transform of a busy period
        return {
            "total(1 until n == 0)": start / (1 - load),
            "total(n until n == 0)": start * (start + 1) / (2 * (1 - load)) + start * load / (1 - load) ** 2,
            "discounted(n == 0 rate 0.25)": z**start / (QUARTER + load - load * z),
        }

    return Case(lines, {"lam": load}, load < 1, truths)


FAMILIES = [jackson, many_servers, erlang_a, batches, retrials, priorities, breakdowns, slots, branching, jackson]
FAMILIES += [catastrophes, far_threshold, busy_period]


def verdicts(case, arguments):
    """What became of a model, and of each of its queries."""
    model = cosimla_dsl.loads(case.text)
    try:  # first, since `solve` would go on to a long simulation
        find_proof(jobs.checked(model._base), allowance=arguments.allowance * 1e9)
    except NoProof:
        return ["stable"] if case.is_stable else ["unstable"]
    if not case.is_stable:
        return ["unstable", "WRONG: proved"]
    try:
        result = model.solve(prove=True, max_states=arguments.max_states, max_steps=200_000, seed=1, threads=1)
    except BudgetError:  # there were no bounds, and too few steps for the usual estimate
        return ["stable", "proved"]
    found = ["stable", "proved"]
    for answer, truth in zip(result.results.values(), case.truths().values(), strict=True):
        if answer.kind == "exact":
            found.append("interval" if answer.low <= truth <= answer.high else f"WRONG: {answer}, not {float(truth)!r}")
    return found + ["bounded"] * (found.count("interval") == len(result.results))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--allowance", type=float, default=0.5, help="of the search, in seconds of counted work")
    parser.add_argument("--max-states", type=int, default=5000)
    arguments, counts, wrong = parser.parse_args(), {}, 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.models):
        rng, family = random.Random(seed), FAMILIES[seed % len(FAMILIES)]
        (load,) = rng.choices(list(LOADS), SHARES)
        case = family(rng, binary(LOADS[load](rng)))
        own = verdicts(case, arguments)
        for row in family.__name__, f"load: {load}", "all":
            counts.setdefault(row, Counter()).update(own)
        if faults := [each for each in own if each.startswith("WRONG")]:
            wrong += 1
            print(f"seed {seed}", case.text, *faults, sep="\n", end="\n\n", flush=True)
    columns = "unstable", "stable", "proved", "bounded", "interval"
    print(f"{'':24}", *(f"{column:>9}" for column in columns))
    for row in sorted(counts, key=lambda row: (row == "all", ":" in row, row)):
        print(f"{row:24}", *(f"{counts[row][column]:9}" for column in columns))
    stable, proved, bounded = (counts["all"][column] for column in columns[1:4])
    print(
        f"Of the stable models, {proved / stable:.0%} were proved, and {bounded / stable:.0%} had every query bounded."
    )
    print(f"{wrong} models had a false proof or a bound that missed.")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
