"""For each cause of error, small models in which that error is real.

Most models and queries are spelt as in other tests, so that their kernels are compiled only once.
"""

import math
from typing import NamedTuple

from known_models import BUFFER, FIVE_POOLS, LINE, QUEUE, WEATHER
from scipy import special, stats

from cosimla_dsl.inference.error_terms import Cause


class Case(NamedTuple):
    cause: Cause
    check: str  # the check that must find it: the "general" one, or the method's "own"
    model: str
    query: str
    estimator: str
    options: dict
    warning: str = ""  # words that the user must be told; if there are none, the interval must hold the truth
    truth: float = math.nan
    precision: float = 0.0  # the most that the interval's half-width may be, as a share of the truth


TANDEM = """ctmc tandem
param M = 12
state a, b in 0..
rule arrive            rate 0.8: a += 1
rule move   when a > 0 rate 1:   a -= 1, b += 1
rule depart when b > 0 rate 1.2: b -= 1
truncation a + b <= M
"""
# From empty, the count at time t is Poisson with the mean arrivals (1 − exp(−t)).
SERVERS = """ctmc servers
param arrivals = 50
param t = 2
param k = 40
state n in 0..
rule arrive rate arrivals: n += 1
rule leave rate n: n -= 1
"""
# A few paths in a hundred meet a high count during the rush, and that changes the mean wait for it by as much.
EARLY_RUSH = """ctmc rush
state n in 0..
rule arrive rate if time < 2000 then 2.3 else 2: n += 1
rule leave rate n: n -= 1
"""
# The first job stays at the bottom of the stack for ever.
BURIED = "ctmc buried state n in 0.. rule come rate 1: -> n rule go when n > 1 rate 2: last n ->"
# The total at time 4 is Poisson with the mean IN_STAGES.
STAGES = """ctmc stages
state n[8] in 0..
rule admit rate 6: n[1] += 1
rule move for i in 1..7 rate n[i]: n[i] -= 1, n[i + 1] += 1
rule leave rate n[8]: n[8] -= 1
"""
IN_STAGES = sum(6 * stats.gamma.cdf(4, k) for k in range(1, 9))
# By symmetry, each of the two modes holds half of the probability.
TOGGLE = """ctmc toggle
state u in 0.. init 120 state v in 0..
rule make_u rate 120 / (1 + (v / 8)^2): u += 1
rule make_v rate 120 / (1 + (u / 8)^2): v += 1
rule lose_u rate u: u -= 1
rule lose_v rate v: v -= 1
"""
# The stationary law is proportional to (n + 1)^−a.
POWER = """ctmc m param a = 2 state n in 0..
rule up rate ((n + 1) / (n + 2))^a: n += 1
rule down when n > 0 rate 1: n -= 1
"""
# Its stationary law is negative binomial, with 5 successes of chance 0.5.
BURSTS = "ctmc bursts state n in 0.. rule burst rate 5 draw z ~ geometric(0.5): n += z rule decay rate n: n -= 1"
LOGISTIC = "ctmc m param N = 300 state n in 0.. init N rule b rate 2 * n: n += 1 rule d rate n + n * n / N: n -= 1"
GEOMETRIC = "dtmc m state n in 0.. rule day prob 1 draw d ~ geometric(0.5): n = d"
FLOOD = "ctmc m state n in 0.. rule come rate 5: n += 1 rule flood rate 1e-9: n += 10000000000"
FORK = "dtmc m state x in 0..2 rule a when x == 0 prob 0.999: x = 1 rule b when x == 0 prob rest: x = 2"
COIN = "ctmc m state s in bool rule toss rate 1: s = not s let y = 1e8 + s"
POWER_8 = "ctmc power state n in 0.. rule up rate ((n + 1) / (n + 2))^8: n += 1 rule down when n > 0 rate 1: n -= 1"
SLOW_WALK = "ctmc slow state n in 0..400 rule up when n < 400 rate 1: n += 1 rule down when n > 0 rate 1: n -= 1"
NULL_WALK = "ctmc walk state n in 0.. rule up rate 1: n += 1 rule down when n > 0 rate 1: n -= 1"
TWO_ROUTES = """ctmc queue
param start = 0
state n in 0.. init start
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
state z in 0..12
state bad in bool
rule up when z < 12 rate 0.2: z += 1, bad = z == 11
rule down when z > 0 rate 1: z -= 1, bad = false
"""
POLYA = """dtmc walk state z[3] in .. init [1, 0, 0]
rule go for i in 1..3 weight 1 draw d ~ uniform(0, 1): z[i] += 2 * d - 1
"""
LOGNORMAL = """gsmp queue
param lam = 0.8
param sd = 0.5
state n in 0..
rule arrive rate lam: n += 1
rule serve when n > 0 after lognormal(1, sd): n -= 1
"""
PARETO = """gsmp heavy
param shape = 1.5
state n in 0..
rule arrive rate 0.2: n += 1
rule serve when n > 0 after pareto(shape, 1): n -= 1
"""
SHIFTS = """gsmp shifts
param period = 24
state a, b, begun in bool
state noise in 0..1
rule first after period / 2: a = not a
rule begin when not begun after period / 8: begun = true
rule second when begun after period / 2: b = not b
rule flip rate 1: noise = 1 - noise
"""
# A table of ticks ends at 65,536 arrivals within one time of the clock, so the top lies beyond it.
BACKLOG = """gsmp m state n in 0..70000
rule come when n < 70000 rate 2e-4: n += 1
rule clear after lognormal(1, 10): n = 0
"""
# Its 50,000 exits in each step are soon too many to keep.
SCATTER = """dtmc m state x in 0..
rule jump when x == 0 prob 0.1 draw d ~ uniform(1, 50000): x = d
rule wait prob rest: stay
truncation x == 0
"""
# The time in each state is estimated as 1 / p from a few paths, and the biases of all states add up.
STAIRS = """dtmc m state x in 0..5000
rule climb when x < 5000 prob 0.5: x += 1
rule wait prob rest: stay
regeneration x >= 0
"""
# The mean is 5 + 1e-9 × 1e6.
FLOODED_SERVERS = """ctmc m param load = 5 state n in 0.. rule come rate load: n += 1 rule go rate n: n -= 1
rule flood rate 1e-9: n += 1000000
"""
# Once it is shut the chain cannot win, but range analysis cannot show that.
SHUT_OUT = """ctmc m state n in 0.. state shut, won in bool rule come rate 5: n += 1 rule go rate n: n -= 1
rule close when not shut rate 1e-9: shut = true
rule win when not shut rate 1e-9: won = true
rule fluke when n * n == 2 rate 1: won = true
"""
OVERLOADED = QUEUE.replace("rate 1:", "rate if n < 200 then 1 else 0.4:")

# fmt: off
CASES = [
    Case(Cause.LOST_PROBABILITY, "own", SERVERS, "mean(2^n at t)", "auto", {},
         truth=math.exp(-50 * math.expm1(-2)), precision=1e-4),
    Case(Cause.THINNED_EXITS, "own", SCATTER, "mean(x at 40)", "cosimla", {"steps": 1e6},
         truth=25000.5 * (1 - 0.9**40), precision=0.02),
    Case(Cause.RARE_EVENT, "general", STAGES, "mean(sum(n) >= 55 at 4)", "auto", {"steps": 1e7, "max_states": 1000},
         truth=stats.poisson.sf(54, IN_STAGES), precision=0.5),
    Case(Cause.DRAW_TAIL, "own", GEOMETRIC, "mean(1.9^n)", "auto", {}, truth=10, precision=1e-9),
    Case(Cause.TICK_TABLE, "own", BACKLOG, "mean(n == 70000)", "auto", {}, "the solver only approximates"),
    Case(Cause.CLOCK_TAIL, "general", PARETO, "mean(n)", "regen", {"steps": 1e5}, "an infinite variance"),
    Case(Cause.CLOCK_TAIL, "general", LOGNORMAL, "total(n within 1e6)", "simulation",
         {"steps": 1e5, "params": {"lam": 1e-4, "sd": 1000}}, "spread so widely"),
    Case(Cause.ABSORPTION, "own", LOGISTIC, "mean(n)", "auto", {"steps": 1e5}, "once the chain has been absorbed"),
    Case(Cause.ABSORPTION, "general", LOGISTIC, "mean(n)", "time-average", {"steps": 1e6}, "can be absorbed"),
    Case(Cause.SEPARATE_REGIONS, "own", FORK, "mean(x)", "time-average", {"steps": 1e5}, "several closed classes"),
    Case(Cause.ABSORPTION, "own", LOGISTIC, "mean(n)", "simulation", {"steps": 1e6}, "can be absorbed"),
    Case(Cause.SEPARATE_REGIONS, "own", TOGGLE.replace(" init 120", ""), "mean(u)", "simulation", {"steps": 2e6},
         "keep apart in u"),
    Case(Cause.UNSETTLED, "own", SLOW_WALK, "bias(n)", "simulation", {"steps": 1e6}, "too slowly to settle"),
    Case(Cause.RARE_MOVE, "own", SERVERS + "param e = 1e-12 rule more rate e: n += 1", "derivative(mean(n) wrt e)",
         "simulation", {"steps": 1e6}, "parameter acts on are too rare"),
    Case(Cause.ESCAPE, "general", OVERLOADED, "mean(n)", "time-average", {"steps": 1e6}, "drifts away for ever"),
    Case(Cause.MISSED_MODE, "general", TOGGLE, "mean(u)", "time-average", {"steps": 1e6}, "another mode"),
    Case(Cause.VALLEY, "own", TOGGLE, "mean(u) / mean(u + v)", "auto", {}, truth=0.5, precision=1e-4),
    Case(Cause.OPEN_EXCURSION, "own", SHUT_OUT, "reach(won)", "multilevel", {"steps": 1e6}, "not seen to settle again"),
    Case(Cause.UNSETTLED_BASIN, "own", POLYA, "reach(all(z[i] == 0 for i in 1..3))", "multilevel", {"steps": 1e6},
         "did not forget where they had started"),
    Case(Cause.RARE_LEAP, "own", BURSTS, "mean(n >= 60)", "multilevel", {"steps": 2e6}, "even for cloned paths"),
    Case(Cause.SECOND_ROUTE, "own", TWO_ROUTES, "mean(n >= 40 or bad)", "multilevel", {"steps": 2e6},
         "may also come about through"),
    Case(Cause.FEW_ANCESTORS, "own", LINE, "mean(sum(q) >= 60)", "multilevel", {"steps": 4e5},
         "got to `sum(q) >= 60`"),
    Case(Cause.POWER_TAIL, "general", POWER, "mean(n)", "time-average", {"steps": 1e5}, "like a power -1, so the mean"),
    Case(Cause.STEEP_REWARD, "general", QUEUE, "mean(1.5^n)", "regen", {"steps": 2e5}, "far values of n get rare"),
    Case(Cause.CLOSED_OFF, "own", POWER, "mean(n)", "auto", {"params": {"a": 2.5}, "max_states": 1e5},
         truth=special.zeta(1.5) / special.zeta(2.5) - 1, precision=0.01),
    Case(Cause.MERGED_EXITS, "own", FLOODED_SERVERS, "mean(n)", "auto", {}, truth=5.001, precision=1e-4),
    Case(Cause.CLOSED_CLASS, "own", TANDEM, "total(1 until a > 300)", "regen", {"steps": 1e6}, "may only be rare"),
    Case(Cause.EARLY_END, "own", EARLY_RUSH, "total(1 until n >= 12)", "semi-regen", {"steps": 1e6},
         "too few paths went through"),
    Case(Cause.LONG_SOJOURN, "own", BURIED, "mean(sojourn(n))", "time-average", {"steps": 1e5}, "may never end"),
    Case(Cause.RARE_MOVE, "general", WEATHER, "mean(sum(q))", "time-average", {"steps": 1e6}, "from false to true"),
    Case(Cause.RARE_MOVE, "general", FLOOD, "mean(n at 1)", "simulation", {"steps": 1e5}, "too rare for the simulated"),
    Case(Cause.UNSEEN_REWARD, "general", QUEUE, "mean(n + 1e15 * (n >= 50))", "regen", {"steps": 1e5},
         "that part of the reward may be missing"),
    Case(Cause.UNSEEN_REWARD, "general", STAGES, "mean(sum(n) + 1e9 * (sum(n) >= 55) at 4)", "simulation",
         {"steps": 1e5}, "changed on few paths or none"),
    Case(Cause.SYNCHRONY, "general", SHIFTS, "mean(a and b and noise == 1)", "time-average",
         {"steps": 2e6, "params": {"period": 3e4}}, "rise and fall together"),
    Case(Cause.VARIANCE_CONSTANT, "own", POWER_8, "tavc(n)", "control-variates", {"steps": 1e6},
         "the variance constant may be infinite"),
    Case(Cause.CONTROL_MISFIT, "own", BUFFER, "mean(n)", "control-variates", {"steps": 4e6, "params": {"size": 46}},
         truth=0.7 / 0.3 - 47 * 0.7**47 / (1 - 0.7**47), precision=0.004),
    Case(Cause.UNSEEN_PATH, "general", TANDEM, "mean(a > 300)", "regen", {"steps": 1e6}, "too rare to have been seen"),
    Case(Cause.CORRELATION, "general", TANDEM, "mean(a + b)", "time-average", {"steps": 3000}, "are correlated"),
    Case(Cause.CORRELATION, "own", SLOW_WALK, "tavc(n > 200)", "control-variates", {"steps": 1e6}, "are correlated"),
    Case(Cause.FEW_PATHS, "general", TANDEM, "mean(a + b)", "auto", {"paths": 5}, "too few paths"),
    Case(Cause.SKEW, "general", FIVE_POOLS, "mean(exp(sum(q)))", "time-average", {"steps": 4e6}, "a few long paths"),
    Case(Cause.SAMPLE_BIAS, "general", STAIRS, "total(1 until x == 5000)", "semi-regen", {"paths": 64},
         "the bias exceeds the standard error"),
    Case(Cause.UNSETTLED, "general", NULL_WALK, "mean(n)", "semi-regen", {"steps": 1e6}, "n was still growing"),
    Case(Cause.UNSETTLED, "own", NULL_WALK, "mean(n)", "time-average", {"steps": 1e6}, "n changes too slowly"),
    Case(Cause.ROUNDING, "general", COIN, "mean(y * (y + 1)) - mean(y) * mean(y + 1)", "auto", {},
         "rounding and solver error"),
]
# fmt: on
