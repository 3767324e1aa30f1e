"""Control variates for measures with a deadline: their gain over plain paths, and the coverage of their intervals.

The gain is in 1 / (variance × CPU seconds), with equal --steps. The seconds are those of the whole solve, with its
pilot runs and fits, but without compiling. With --coverage, small models are held against exact answers.
"""

import argparse
import math
import sys
import time
from statistics import geometric_mean

from cosimla_dsl import loads

DIMERS = """ctmc dimers
state m[5] in 0..
state d[5] in 0..
rule make rate 400: m[1] += 1
rule induce for i in 2..5 rate 2 * d[i - 1]: m[i] += 1
rule bind for i in 1..5 rate 0.005 * m[i] * (m[i] - 1): m[i] -= 2, d[i] += 1
rule part for i in 1..5 rate d[i]: m[i] += 2, d[i] -= 1
rule decay for i in 1..5 rate m[i]: m[i] -= 1
rule lose for i in 1..5 rate 0.2 * d[i]: d[i] -= 1
"""
ENZYMES = """ctmc enzymes
state s[14] in 0.. init [if i == 1 then 1000 else 0 for i in 1..14]
state e[13] in 0.. init [100 for i in 1..13]
state c[13] in 0..
rule bind for i in 1..13 rate 0.02 * s[i] * e[i]: s[i] -= 1, e[i] -= 1, c[i] += 1
rule part for i in 1..13 rate c[i]: s[i] += 1, e[i] += 1, c[i] -= 1
rule turn for i in 1..13 rate 2 * c[i]: s[i + 1] += 1, e[i] += 1, c[i] -= 1
"""
GROUPS = """ctmc groups
state s[8] in 0.. init [2000 for g in 1..8]
state x[8] in 0.. init [if g == 1 then 50 else 5 for g in 1..8]
rule infect for g in 1..8 rate s[g] * (1.5 * x[g] + 0.3 * x[g % 8 + 1]) / 2000: s[g] -= 1, x[g] += 1
rule recover for g in 1..8 rate x[g]: x[g] -= 1
"""
QUEUES = """ctmc queues
state q[10] in 0..
rule arrive for i in 1..10 rate 9: q[i] += 1
rule pass for i in 1..10 rate min(q[i], 20) / 2: q[i] -= 1, q[i % 10 + 1] += 1
rule leave for i in 1..10 rate min(q[i], 20) / 2: q[i] -= 1
"""
CROWDING = """dtmc crowding
state n[6] in 0.. init [20 for i in 1..6]
rule breed for i in 1..6 weight 1 draw k ~ poisson(2 + 4 * n[i] / (n[i] + 30)): n[i] += k
rule move for i in 1..6 weight 1 draw k ~ binomial(n[i], 0.1): n[i] -= k, n[i % 6 + 1] += k
rule die for i in 1..6 weight 1 draw k ~ binomial(n[i], 0.05): n[i] -= k
"""
GAINS = {
    "Five dimerising genes, 10 species": (DIMERS, "mean(d[5] at 6)"),
    "The same, a variance": (DIMERS, "variance(d[2] at 4)"),
    "13 enzymes in a row, 40 species": (ENZYMES, "mean(s[14] at 18)"),
    "An epidemic in 8 groups": (GROUPS, "total(sum(x) within 6)"),
    "Ten queues with 20 servers each": (QUEUES, "mean(sum(q) at 20)"),
    "Six patches, a dtmc with draws": (CROWDING, "mean(sum(n) at 2000)"),
}

DIMER = """ctmc dimer
state m in 0..
state d in 0..
rule make rate 100: m += 1
rule bind rate 0.02 * m * (m - 1): m -= 2, d += 1
rule decay rate m: m -= 1
rule lose rate d: d -= 1
query level = mean(d at 5)
query early = mean(d at 1)
query spread = variance(d at 5)
query area = total(m within 5)
"""
BUFFER = """ctmc buffer
state n in 0..150
rule arrive when n < 150 rate 110: n += 1
rule leave rate n: n -= 1
query level = mean(n at 6)
query average = mean(n within 6)
"""
COLONY = """ctmc colony
state n in 0.. init 1
rule split rate 1.5 * n: n += 1
rule die rate 0.5 * n + 0.001 * n * n: n -= 1
query size = mean(n at 6)
"""
STOCK = """dtmc stock
state n in 0..402 init 10
rule add when n <= 400 weight 1 draw k ~ binomial(2, (400 - n) / 500): n += k
rule take when n > 0 weight n / 100: n -= 1
query level = mean(n at 2000)
query early = mean(n at 100)
query area = total(n within 2000)
"""
LEAST_MEAN_GAIN, LEAST_COVERAGE = 5, 0.9


def timed(model, **options):
    began = time.process_time()
    return model.solve(**options), time.process_time() - began


def gains(steps, seed):
    print("| model | plain: error, seconds | controlled: error, seconds | control | gain |")
    print("|---|--:|--:|---|--:|")
    found, right = [], True
    for name, (text, query) in GAINS.items():
        model, runs = loads(f"{text}query y = {query}"), []
        share = 0.1 if "draw" in text else 1.0  # its snapshots list every outcome, and do not count as steps
        for estimator in ("simulation", "control-variates"):
            model.solve(estimator=estimator, steps=1e5)  # compiles
            runs.append(timed(model, estimator=estimator, steps=share * steps, seed=seed))
        (plain, _), (controlled, _) = runs
        apart = abs(plain["y"].value - controlled["y"].value) / math.hypot(plain["y"].stderr, controlled["y"].stderr)
        right &= apart < 4.5 and not controlled.warnings
        costs = [(run["y"].high - run["y"].low) ** 2 * seconds for run, seconds in runs]
        found.append(costs[0] / costs[1])
        cells = " | ".join(f"{run['y'].stderr / run['y'].value:.1e}, {seconds:.1f}" for run, seconds in runs)
        print(f"| {name} | {cells} | {controlled.sets.partition('by ')[2] or 'none'} | {found[-1]:.1f} |", flush=True)
    print(f"\nGeometric mean: {geometric_mean(found):.1f}.{'' if right else ' An answer was wrong, or had a warning.'}")
    return right and geometric_mean(found) >= LEAST_MEAN_GAIN


def coverage(steps, seeds):
    print("| model | query | covered | runs with a control | runs with a warning |\n|---|---|--:|--:|--:|")
    shares = []
    for text in (DIMER, BUFFER, COLONY, STOCK):
        model = loads(text)
        truth = model.solve(estimator="cosimla", rtol=1e-7)
        runs = [model.solve(estimator="control-variates", steps=steps, seed=seed) for seed in range(seeds)]
        counts = f"{sum('controlled' in run.sets for run in runs)} | {sum(bool(run.warnings) for run in runs)}"
        for name in truth:
            shares.append(sum(run[name].low <= truth[name].value <= run[name].high for run in runs) / seeds)
            print(f"| {text.split()[1]} | {name} | {shares[-1]:.0%} | {counts} |", flush=True)
    return sum(shares) / len(shares) >= LEAST_COVERAGE


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--steps", type=float, help="of each run: 2e8, or 4e6 with --coverage")
    parser.add_argument("--coverage", type=int, metavar="SEEDS")
    args = parser.parse_args()
    passed = coverage(args.steps or 4e6, args.coverage) if args.coverage else gains(args.steps or 2e8, args.seed)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
