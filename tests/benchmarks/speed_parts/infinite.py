"""Infinite models with no sets given. Efficiency is 1 / (variance × seconds), with the variance that the interval
implies, so it counts the solver's error too.
"""

import itertools
from functools import partial
from statistics import mean

from speed_parts import models, ours, storm
from speed_parts.finite import against_storm
from speed_parts.processes import in_turn, saved
from speed_parts.table import Row, check, faster, number

CUT_TANDEM = """ctmc
const int M;
module line
  a : [0..M];
  b : [0..M];
  [] a + b < M -> 0.95 : (a' = a + 1);
  [] a > 0 & b < M -> 1 : (a' = a - 1) & (b' = b + 1);
  [] b > 0 -> 0.95 / 0.9 : (b' = b - 1);
endmodule
rewards "customers" true : a + b; endrewards
"""


def _smallest_cut(rtol):
    """With arrivals refused at M customers, the law is the product form restricted to a + b <= M."""
    mass = customers = 0.0
    for total in itertools.count():
        level = sum(0.95**a * 0.9 ** (total - a) for a in range(total + 1))
        mass, customers = mass + level, customers + total * level
        if abs(customers / mass / models.TANDEM_MEAN - 1) <= rtol:
            return total


def time_to_accuracy(settings):
    rtol = 1e-3 if settings.quick else 1e-6
    limit = min(settings.peer_limit, 1) if settings.quick else settings.peer_limit
    cut = _smallest_cut(rtol)
    problem = storm.Problem(saved("tandem.prism", CUT_TANDEM), f"M={cut}", reward="customers")
    solve = partial(ours.solve, models.OPEN_TANDEM, rtol=rtol)
    # Storm's default runs into the limit, so one round shows as much as three would.
    for name, fast, least, rounds in (("default", False, 5, 1), ("fast setting", True, None, 3)):
        mine, peer = in_turn(settings, solve, partial(storm.solve, problem, limit, fast=fast), rounds=rounds)
        what = f"tandem to {rtol:g}, against Storm's {name} cut off at {cut} customers"
        # An interval of this half-width may miss; two and a half times as far is five standard errors.
        yield against_storm(what, mine, peer, least, models.TANDEM_MEAN, 2.5 * rtol)


def efficiency(settings):
    steps = 30_000_000 if settings.quick else 500_000_000
    solve = partial(ours.solve, models.OPEN_TANDEM)
    contenders = partial(solve, estimator="cosimla", rtol=1e-6), partial(solve, estimator="time-average", steps=steps)
    runs = in_turn(settings, *contenders, rounds=2)
    mine, plain = (1 / ((run.margin / 1.96) ** 2 * run.seconds) for run in runs)
    what = f"efficiency on the tandem line: `cosimla` to 1e-6, against {steps:.0e} steps of `time-average`"
    yield Row(what, number(mine), number(plain), faster(mine / plain, 1e6), runs, check(models.TANDEM_MEAN, *runs))


def many_dimensions(settings):
    rtol, seeds = (0.05, [1]) if settings.quick else (3e-3, [1, 2, 3])
    solve = partial(ours.solve, models.OPEN_LINE, params={"n": 8, "rho": 0.7}, rtol=rtol)
    # The work to reach a tolerance depends on the seed, so the best of several would not do.
    pairs = [(solve(seed=seed), solve(seed=seed, estimator="time-average")) for seed in seeds]
    auto, plain = (mean(run.seconds for run in runs) for runs in zip(*pairs, strict=True))
    yield Row(
        f"8 queues in series to {rtol:g}: `auto` (it chose `{pairs[0][0].text}`) against `time-average`",
        *(f"{number(time)} s, mean of {len(seeds)} seeds" for time in (auto, plain)),
        faster(plain / auto, 1),
        pairs[0],
        check(8 * models.queue_mean(0.7), *itertools.chain(*pairs)),
    )


COMPARISONS = (time_to_accuracy, efficiency, many_dimensions)
