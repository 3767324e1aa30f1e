"""How often the 95% intervals cover known answers, with a strained budget and an ordinary one.

Exits with status 1 if, among runs that do not warn, a row covers too rarely or too often, or if too many
ordinary runs warn. A row is judged with two standard errors of allowance for its own finite number of seeds.
"""

import argparse
import functools
import math
import multiprocessing
import os
import sys
from dataclasses import dataclass, field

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
SWITCH = """dtmc switch
state x in 0..1
rule on when x == 0 prob 0.2: x = 1
rule off when x == 1 prob 0.3: x = 0
rule hold prob rest: stay
"""
RUIN = "dtmc ruin\nstate x in 0..10 init 3\nrule bet for d in 0..1 when 0 < x < 10 prob 0.5: x += 2 * d - 1\n"
SLOTS = "dtmc slots\nstate n in 0..\nrule slot prob 1 draw z ~ poisson(0.8): n = max(n + z - 1, 0)\n"
AGE = "dtmc age\nstate n in 0..\nrule older prob 0.9: n += 1\nrule renew prob rest: n = 0\n"
PAIR = "ctmc pair\nstate n in 0..\nrule arrive rate 1.5: n += 1\nrule serve rate min(n, 2): n -= 1\n"
SIDES = """dtmc sides
state x in ..
rule right weight if x >= 0 then 1 else 2: x += 1
rule left weight if x <= 0 then 1 else 2: x -= 1
rule wait when x == 0 weight 1: stay
"""
EXCLUSION = """ctmc exclusion
state s[12] in bool
rule enter when not s[1] rate 1: s[1] = true
rule hop for i in 1..11 when s[i] and not s[i + 1] rate 1: s[i] = false, s[i + 1] = true
rule exit when s[12] rate 1: s[12] = false
"""
BUFFER = (
    "ctmc buffer\nstate n in 0..28\nrule arrive when n < 28 rate 0.7: n += 1\nrule serve when n > 0 rate 1: n -= 1\n"
)
BUFFER_MEAN = 0.7 / 0.3 - 29 * 0.7**29 / (1 - 0.7**29)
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
LINE_TAIL, SERVERS_TAIL = stats.nbinom.sf(49, 3, 0.3), stats.poisson.sf(34, 10)
TIME_TO_FILL = sum((1.25 ** (n + 1) - 1) / 0.2 for n in range(60))  # the sum of the times from n to n + 1
TILT = """regeneration n <= 5
tilt arrive = if origin(n) >= 5 then 1 else rho
tilt serve = if origin(n) >= 5 then rho else 1
tilt until n >= 60
"""
ORDINARY = {"steps": 1e7}
CONTROLLED = CLONED = {"steps": 4e6}  # with the snapshots or the clones, about as much work
CLOCKED = {"steps": 3e6}
TIMED = {"steps": 1e6}
AT_TWO = -10 * math.expm1(-1)  # the servers' count at time 2 is Poisson with this mean


def poisson(value):
    return math.exp(value * math.log(10) - 10 - math.lgamma(value + 1))


def at_two(value):
    return stats.poisson.pmf(value, AT_TWO)


@dataclass(frozen=True)
class Case:
    name: str
    text: str
    query: str
    truth: object  # a number, or for a distribution the probability of a value
    options: dict
    strained: dict
    ordinary: dict = field(default_factory=lambda: ORDINARY)


def cosimla(**options):
    return {"estimator": "cosimla", **options}


def by(estimator, **options):
    return {"estimator": estimator, **options}


CASES = [
    Case("walk, K = A", WALK + "truncation n <= 10", "mean(n)", 4, cosimla(), {"paths": 2000}),
    Case("walk, K = A, few paths", WALK + "truncation n <= 10", "mean(n)", 4, cosimla(), {"paths": 400}),
    Case("tandem, K = A", TANDEM + "truncation a + b <= 20", "mean(a + b)", 6, cosimla(), {"paths": 200}),
    Case("line, 91 exits", LINE + "truncation sum(q) <= 11", "mean(sum(q))", 7, cosimla(), {"paths": 30}),
    Case("bursts", BURSTS + "truncation n <= 30", "mean(n^2) - mean(n)^2", 100, cosimla(), {"steps": 1e6}),
    Case("queue, a tolerance", QUEUE + "truncation n <= 8", "mean(n)", 4, cosimla(), {"rtol": 0.2}, {"rtol": 3e-3}),
    Case("queue, no sets", QUEUE, "mean(n >= 40)", 0.8**40, by("auto"), {"paths": 2}, {}),
    Case("tandem", TANDEM + "truncation a + b <= 8", "mean(a + b)", 6, cosimla(allocation="sampled"), {"paths": 400}),
    Case("queue", QUEUE + "truncation n <= 15", "derivative(mean(n) wrt rho)", 25, cosimla(), {"steps": 3e5}),
    Case(
        "servers",
        SERVERS + "truncation n <= 12\nregeneration n <= 9",
        "distribution(n)",
        poisson,
        cosimla(),
        {"paths": 500},
    ),
    Case("servers", SERVERS + "regeneration n % 4 == 0 and n < 16", "bias(n)", -20, by("semi-regen"), {"steps": 3e4}),
    Case("ruin", RUIN + "regeneration x == 3 or x == 6", "reach(x == 10)", 0.3, by("semi-regen"), {"paths": 400}),
    Case("queue", QUEUE + "regeneration n <= 5", "mean(n)", 4, by("semi-regen", allocation="path"), {"steps": 5e4}),
    Case(
        "queue, tilted", QUEUE + TILT, "mean(n >= 60)", 0.5**60, by("semi-regen", params={"rho": 0.5}), {"paths": 1000}
    ),
    Case("busy period", QUEUE, "total(n until n == 0)", 25, by("regen", params={"start": 1}), {"steps": 1e5}),
    Case("servers", SERVERS, "discounted(n rate 0.1)", 250 / 3, by("regen"), {"steps": 2e4}),
    Case("walk", WALK, "mean(n)", 4, by("regen", interval="sectioning"), {"steps": 5e4}),
    Case("walk", WALK, "mean(n)", 4, by("regen", low_bias="plug-in"), {"steps": 5e4}),
    Case("walk", WALK, "tavc(n)", 3220, by("splitting"), {"steps": 2e6}),
    Case("tandem", TANDEM, "mean(a + b)", 6, by("time-average"), {"steps": 1.5e5}),
    Case("line", LINE, "mean(sum(q))", 7, by("control-variates"), {"steps": 1e6}, CONTROLLED),
    Case("exclusion", EXCLUSION, "mean(flow(exit))", 14 / 50, by("control-variates"), {"steps": 3e5}, CONTROLLED),
    Case("buffer, seldom full", BUFFER, "mean(n)", BUFFER_MEAN, by("control-variates"), {"steps": 5e5}, CONTROLLED),
    Case("walk", WALK, "tavc(n)", 3220, by("control-variates"), {"steps": 1e6}),
    Case("line", LINE, "mean(sum(q) >= 50)", LINE_TAIL, by("multilevel"), {"steps": 3e6}),
    Case("servers", SERVERS, "mean(n >= 35)", SERVERS_TAIL, by("multilevel"), {"steps": 2e6}, CLONED),
    Case("toggle", TOGGLE, "mean(a) / mean(a + b)", 0.5, by("multilevel"), {"steps": 4e6}),
    Case("queue", QUEUE, "total(1 until n >= 60)", TIME_TO_FILL, by("multilevel"), {"steps": 4e6}),
    Case("switch", SWITCH, "tavc(x)", 0.72, by("exact"), {}, {}),
    Case("Poisson slots", SLOTS + "truncation n <= 6", "mean(n)", 1.6, cosimla(), {"paths": 600}),
    Case("age of a part", AGE, "mean(n)", 9, by("regen"), {"paths": 300}),
    Case("two servers", PAIR, "mean(n)", 24 / 7, by("splitting"), {"steps": 5e4}),
    Case("two-sided walk", SIDES + "truncation -2 <= x <= 3", "mean(abs(x))", 4 / 3, cosimla(), {"paths": 300}),
    Case("servers", SERVERS, "mean(n at 2)", AT_TWO, by("simulation"), {"paths": 300}, TIMED),
    Case(
        "servers", SERVERS, "mean(n >= 14 at 2)", stats.poisson.sf(13, AT_TWO), by("simulation"), {"paths": 3000}, TIMED
    ),
    Case(
        "servers", SERVERS + "truncation n <= 8", "total(n within 2)", 20 - 2 * AT_TWO, cosimla(), {"paths": 300}, TIMED
    ),
    Case("servers", SERVERS + "truncation n <= 8", "variance(n at 2)", AT_TWO, cosimla(), {"paths": 1000}, TIMED),
    Case("servers", SERVERS + "truncation n <= 8", "distribution(n at 2)", at_two, cosimla(), {"paths": 1000}, TIMED),
    Case(
        "age of a part", AGE + "truncation n <= 6", "mean(n at 20)", 9 - 9 * 0.9**20, cosimla(), {"paths": 300}, TIMED
    ),
    Case(
        "servers",
        SERVERS,
        "mean(n >= 26 at 2)",
        stats.poisson.sf(25, AT_TWO),
        by("multilevel"),
        {"steps": 1e6},
        {"steps": 3e6},
    ),
    Case("M/G/1", CLERK, "mean(n)", 2.8, by("regen"), {"steps": 5e4}, CLOCKED),
    Case("M/G/1", CLERK, "mean(n)", 2.8, by("semi-regen"), {"steps": 5e4}, CLOCKED),
    Case("M/G/∞", STAYS, "variance(n)", 10, by("time-average"), {"steps": 1e5}, CLOCKED),
    Case("three machines", MACHINES, "mean(sum(down) == 0)", 27 / 64, by("auto"), {"steps": 1e5}, CLOCKED),
    Case("M/G/∞", STAYS, "mean(n at 2)", 7.5, by("auto"), {"paths": 300}, TIMED),
    Case("M/G/∞", STAYS, "mean(n >= 30)", stats.poisson.sf(29, 10), by("multilevel"), {"steps": 1e6}, CLOCKED),
]


def run(number, budget, seed):
    """Whether the run warned, whether it covered, and whether simulation decided its width."""
    case = CASES[number]
    options = {**case.options, **getattr(case, budget)}
    result = model(case.text).solve(query=f"x = {case.query}", seed=seed, threads=1, **options)
    x = result["x"]
    if callable(case.truth):
        masses = [case.truth(value) for value in x.values]
        error = sum(abs(x.probabilities - masses)) + abs(x.outside - (1 - sum(masses)))
        return bool(result.warnings), error <= x.tv_error, True
    slack = 4e-15 * abs(case.truth)  # the known answer is rounded too
    return bool(result.warnings), x.low - slack <= case.truth <= x.high + slack, x.stderr > 1e-9 * abs(case.truth)


@functools.cache
def model(text):
    return loads(text)


def summary(runs, ordinary):
    """The table's two cells, and whether they are acceptable."""
    quiet = [covered for warned, covered, _ in runs if not warned]
    warned = 1 - len(quiet) / len(runs)
    if not quiet:
        return f"{warned:.1%} | -", not ordinary
    covered, allowance = sum(quiet) / len(quiet), 2 * math.sqrt(0.95 * 0.05 / len(quiet))
    most = 0.98 + allowance if all(simulated for *_, simulated in runs) else 1
    return f"{warned:.1%} | {covered:.1%}", 0.93 - allowance <= covered <= most and not (ordinary and warned >= 0.05)


def spelled(options):
    shown = {name.replace("_", "-"): value for name, value in options.items() if name not in ("params", "estimator")}
    return " ".join(f"--{name} {value:{'' if isinstance(value, str) else 'g'}}" for name, value in shown.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strained", type=int, default=1000, help="seeds with the small budget")
    parser.add_argument("--ordinary", type=int, default=200, help="seeds with the ordinary budget")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(CASES)), help="which rows, from 0")
    arguments = parser.parse_args()
    print("| model | query | method | strained budget | warned | covered | ordinary: warned | covered |")
    print("|---|---|---|---|--:|--:|--:|--:|")
    failed = 0
    with multiprocessing.Pool(arguments.jobs) as pool:
        for number in arguments.rows:
            case, cells = CASES[number], []
            for budget in ("strained", "ordinary"):
                seeds = range(arguments.first_seed, arguments.first_seed + getattr(arguments, budget))
                runs = pool.map(functools.partial(run, number, budget), seeds)
                text, good = summary(runs, budget == "ordinary") if runs else ("- | -", True)
                cells.append(text if good else text + " (fails)")
                failed += not good
            method = f"{case.options['estimator']} {spelled(case.options)}".strip()
            budget = f"`{spelled(case.strained)}`" if case.strained else "-"
            print(f"| {case.name} | `{case.query}` | `{method}` | {budget} | {' | '.join(cells)} |", flush=True)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
