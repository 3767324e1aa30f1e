"""How often the 95% intervals cover known answers. The rows, their budgets and their seeds are fixed here.

Exits with status 1 if, among the runs of a row that do not warn, too few cover to be put down to chance.
"""

import argparse
import functools
import math
import multiprocessing
import os
import sys
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from scipy import stats

from cosimla_dsl import loads

WALK = "dtmc walk\nstate n in 0..\nrule up prob 4 / 9: n += 1\nrule down prob rest: n = max(n - 1, 0)\n"
QUEUE = """ctmc queue
param rho = 0.8
param start = 0
state n in 0.. init start
rule arrive rate rho: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
STORMS = """ctmc storms
state storm in bool
state q[6] in 0..
rule rise when not storm rate 1e-9: storm = true
rule fall when storm rate 3e-9: storm = false
rule flood rate 1e-4: q[1] += 200
rule come for i in 1..6 rate if storm then 9 else 3: q[i] += 1
rule go for i in 1..6 rate q[i]: q[i] -= 1
"""
TANDEM = """ctmc tandem
state a, b in 0..
rule arrive rate 0.8: a += 1
rule move when a > 0 rate 1: a -= 1, b += 1
rule depart when b > 0 rate 1.2: b -= 1
"""
LINE = """ctmc line
state q[3] in 0..
rule arrive rate 0.7: q[1] += 1
rule move for i in 1..2 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule depart when q[3] > 0 rate 1: q[3] -= 1
"""
SERVERS = "ctmc servers\nstate n in 0..\nrule arrive rate 5: n += 1\nrule leave rate n / 2: n -= 1\n"
BURSTS = "ctmc bursts\nstate n in 0..\nrule burst rate 5 draw z ~ geometric(0.2): n += z\nrule decay rate n: n -= 1\n"
PAIR = "ctmc pair\nstate n in 0..\nrule arrive rate 1.5: n += 1\nrule serve rate min(n, 2): n -= 1\n"
EXCLUSION = """ctmc exclusion
state s[12] in bool
rule enter when not s[1] rate 1: s[1] = true
rule hop for i in 1..11 when s[i] and not s[i + 1] rate 1: s[i] = false, s[i + 1] = true
rule exit when s[12] rate 1: s[12] = false
"""
TOGGLE = """ctmc toggle
state a in 0.. init 75
state b in 0..
rule make_a rate 0.5 + 75 / (1 + (b / 8)^2): a += 1
rule make_b rate 0.5 + 75 / (1 + (a / 8)^2): b += 1
rule lose_a rate a: a -= 1
rule lose_b rate b: b -= 1
"""
CLERK = """gsmp clerk
state n in 0..
rule arrive rate 0.8: n += 1
rule serve when n > 0 after lognormal(1, 0.5): n -= 1
"""
# The count is that of SERVERS in the long run, whatever the law of a stay with the mean 2.
STAYS = "gsmp stays\nstate n in 0..\nrule arrive rate 5: n += 1\nrule leave after uniform(0, 4) copies n: n -= 1\n"
# Each is up for 3/4 of the time, and no step leaves only fresh clocks.
MACHINES = """gsmp machines
state down[3] in bool
rule fail for i in 1..3 when not down[i] after gamma(2.5, 3): down[i] = true
rule mend for i in 1..3 when down[i] after 1: down[i] = false
"""
# The mean count at a time is the integral of the rate over the 4 units before, each weighed by the chance of staying.
WEEK = """gsmp week period 7
state n in 0..
rule arrive rate schedule([5, 1], [0, 5]): n += 1
rule leave after uniform(0, 4) copies n: n -= 1
"""
WEEKEND = 10 - 4 * (1 - 1 / 6)  # t after the rate has fallen by 4, the mean has fallen by 4 (t - t² / 8)
STAGES = "ctmc stages\nstate n in 0..\nrule go rate 1: n += 1\n"
JOBS = "ctmc jobs\nstate n in 0..\nrule arrive rate 0.5: -> n\nrule serve rate 1: first n ->\n"
# The spare takes over at once, so the pair fails when a life is shorter than a repair.
STANDBY = """gsmp standby
state down in 0..2
rule fail when down < 2 after weibull(2, 1000): down += 1
rule mend when down > 0 after 1: down -= 1
"""
STANDBY_LIFE = 1000 * math.gamma(1.5) * (1 - 1 / math.expm1(-1e-6))
PARTS = "ctmc parts\nstate down in 0..5\nrule fail rate 1e-4 * (5 - down): down += 1\nrule mend rate down: down -= 1\n"
PART_DOWN = -1e-4 / (1 + 1e-4) * math.expm1(-2 * (1 + 1e-4))  # at the time 2
LINE_TAIL = stats.nbinom.sf(49, 3, 0.3)
TILT = """regeneration n <= 5
tilt arrive = if origin(n) >= 5 then 1 else rho
tilt serve = if origin(n) >= 5 then rho else 1
tilt until n >= 60
"""
RUNS = 400
FIRST_SEED = 300_000  # row k has the seeds from FIRST_SEED + 1000 k on. No threshold may be tuned on them
AT_TWO = -10 * math.expm1(-1)  # the servers' count at time 2 is Poisson with this mean


def poisson(value):
    return math.exp(value * math.log(10) - 10 - math.lgamma(value + 1))


class Row(NamedTuple):
    name: str
    text: str
    query: str
    truth: object  # a number, or for a distribution the probability of a value
    estimator: str
    options: dict


# fmt: off
ROWS = [
    Row("walk", WALK + "truncation n <= 10", "mean(n)", 4, "cosimla", {"paths": 400}),
    Row("line, 91 exits", LINE + "truncation sum(q) <= 11", "mean(sum(q))", 7, "cosimla", {"paths": 30}),
    Row("bursts", BURSTS + "truncation n <= 30", "mean(n^2) - mean(n)^2", 100, "cosimla", {"steps": 1e6}),
    Row("queue", QUEUE + "truncation n <= 8", "mean(n)", 4, "cosimla", {"rtol": 0.2}),
    Row("tandem", TANDEM + "truncation a + b <= 8", "mean(a + b)", 6, "cosimla",
        {"allocation": "sampled", "paths": 400}),
    Row("queue", QUEUE + "truncation n <= 15", "derivative(mean(n) wrt rho)", 25, "cosimla", {"steps": 3e5}),
    Row("servers", SERVERS + "truncation n <= 12\nregeneration n <= 9", "distribution(n)", poisson, "cosimla",
        {"paths": 500}),
    Row("servers", SERVERS + "regeneration n % 4 == 0 and n < 16", "bias(n)", -20, "semi-regen", {"steps": 3e4}),
    Row("queue", QUEUE + "regeneration n <= 5", "mean(n)", 4, "semi-regen", {"allocation": "path", "steps": 5e4}),
    Row("queue, tilted", QUEUE + TILT, "mean(n >= 60)", 0.5**60, "semi-regen", {"params": {"rho": 0.5}, "paths": 1000}),
    Row("busy period", QUEUE, "total(n until n == 0)", 25, "regen", {"params": {"start": 1}, "steps": 1e5}),
    Row("servers", SERVERS, "discounted(n rate 0.1)", 250 / 3, "regen", {"steps": 2e4}),
    Row("walk", WALK, "mean(n)", 4, "regen", {"interval": "sectioning", "steps": 5e4}),
    Row("two servers", PAIR, "mean(n)", 24 / 7, "splitting", {"steps": 5e4}),
    Row("tandem", TANDEM, "mean(a + b)", 6, "time-average", {"steps": 1.5e5}),
    Row("line", LINE, "mean(sum(q))", 7, "control-variates", {"steps": 1e6}),
    Row("exclusion", EXCLUSION, "mean(flow(exit))", 14 / 50, "control-variates", {"steps": 3e5}),
    Row("line", LINE, "mean(sum(q) >= 50)", LINE_TAIL, "multilevel", {"steps": 3e6}),
    Row("toggle", TOGGLE, "mean(a) / mean(a + b)", 0.5, "multilevel", {"steps": 1e7}),
    Row("servers", SERVERS, "mean(n >= 14 at 2)", stats.poisson.sf(13, AT_TWO), "simulation", {"paths": 3000}),
    Row("servers", SERVERS + "truncation n <= 8", "total(n within 2)", 20 - 2 * AT_TWO, "cosimla", {"paths": 300}),
    Row("servers", SERVERS, "mean(n >= 26 at 2)", stats.poisson.sf(25, AT_TWO), "multilevel", {"steps": 1e6}),
    Row("M/G/1", CLERK, "mean(n)", 2.8, "semi-regen", {"steps": 5e4}),
    Row("three machines", MACHINES, "mean(sum(down) == 0)", 27 / 64, "auto", {"steps": 1e5}),
    Row("M/G/∞", STAYS, "mean(n at 2)", 7.5, "auto", {"paths": 300}),
    Row("M/G/∞, by the week", WEEK, "mean(n given time >= 5)", WEEKEND, "time-average", {"steps": 2e5}),
    Row("three stages", STAGES, "quantile(time_to(n == 3), 0.9)", stats.gamma.ppf(0.9, 3), "simulation",
        {"paths": 8000}),
    Row("first come", JOBS, "mean(sojourn(n) > 6)", math.exp(-3), "time-average", {"steps": 1e6}),
    Row("standby, forced", STANDBY, "total(1 until down == 2)", STANDBY_LIFE, "auto", {"steps": 5e4}),
    Row("five parts, forced", PARTS, "mean(down >= 3 at 2)", stats.binom.sf(2, 5, PART_DOWN), "multilevel",
        {"steps": 1e5}),
    Row("storms and floods", STORMS, "mean(sum(q))", 6 * (3 * 3 + 9) / 4 + 1e-4 * 200, "auto", {"steps": 3e5}),
]
# fmt: on


def run(number, seed):
    """Whether the run warned, and whether its interval holds the answer."""
    row = ROWS[number]
    result = model(row.text).solve(
        query=f"x = {row.query}", estimator=row.estimator, seed=seed, threads=1, **row.options
    )
    x = result["x"]
    if callable(row.truth):
        masses = [row.truth(value) for value in x.values]
        error = sum(abs(x.probabilities - masses)) + abs(x.outside - (1 - sum(masses)))
        return bool(result.warnings), error <= x.tv_error
    return bool(result.warnings), x.low <= row.truth <= x.high


@functools.cache
def model(text):
    return loads(text)


def seeds(number, count=RUNS):
    first = FIRST_SEED + 1000 * number
    return range(first, first + count)


def is_too_few(covered, runs):
    """Whether true 95% intervals would cover so seldom in under one row of a thousand."""
    return stats.binom.cdf(covered, runs, 0.95) < 1e-3


def spelled(row):
    shown = {name: value for name, value in row.options.items() if name != "params"}
    flags = (f"--{name} {value:{'' if isinstance(value, str) else 'g'}}" for name, value in shown.items())
    return " ".join([row.estimator, *flags])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(ROWS)), help="which rows, from 0")
    arguments = parser.parse_args()
    print("| model | query | method and budget | warned | covered |\n|---|---|---|--:|--:|")
    all_quiet, failed = [], False
    with multiprocessing.Pool(arguments.jobs) as pool:
        for number in arguments.rows:
            row, runs = ROWS[number], pool.map(functools.partial(run, number), seeds(number))
            quiet = [covered for warned, covered in runs if not warned]
            fails = not quiet or is_too_few(sum(quiet), len(quiet))
            cells = (
                f"{1 - len(quiet) / RUNS:.1%} | {sum(quiet) / max(len(quiet), 1):.1%}{' (too few)' if fails else ''}"
            )
            print(f"| {row.name} | `{row.query}` | `{spelled(row)}` | {cells} |", flush=True)
            all_quiet, failed = all_quiet + quiet, failed or fails
    print(f"\nOf {len(all_quiet):,} runs with no warning, {sum(all_quiet) / max(len(all_quiet), 1):.1%} covered.")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
