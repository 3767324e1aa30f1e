"""Events a second, at a load of 0.9 with lognormal service. Ours include the pilot run and the checks.
The C loop is built with -O3 -march=native.
"""

import math
import statistics
import time
from dataclasses import replace
from functools import partial

from speed_parts import ours
from speed_parts.processes import Run, apart, in_turn, process
from speed_parts.simulators import c_program
from speed_parts.table import Row, check, costlier, faster, number, step_rate

SERVERS = """gsmp servers
param c = 10
state n in 0..
rule arrive rate 0.9 * c: n += 1
rule leave after lognormal(1, 1) copies min(n, c): n -= 1
query busy = mean(min(n, c))
"""
JOBS = """gsmp servers
state waiting, busy in 0..
rule arrive rate 9: -> waiting
rule start when busy < 10 now: first waiting -> busy
rule leave each busy after lognormal(1, 1): busy ->
query p95 = quantile(sojourn(waiting), 0.95)
"""
BUSY = 9


def _c_loop(events, *flags):
    run = process([c_program("servers", *flags), events])
    seconds, *means = map(float, run.text.split())
    return replace(run, seconds=seconds, steps=events, **_interval(means))


def _interval(means):
    return {"value": statistics.mean(means), "margin": 1.96 * statistics.stdev(means) / math.sqrt(len(means))}


def _ciw(events):
    import ciw

    ciw.seed(1)
    service = ciw.dists.Lognormal(-math.log(2) / 2, math.sqrt(math.log(2)))  # those of the logarithm
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(BUSY)], service_distributions=[service], number_of_servers=[10]
    )
    simulation, duration, batches = ciw.Simulation(network), events / (2 * BUSY), 16
    started = time.perf_counter()
    simulation.simulate_until_max_time(duration)
    seconds, records = time.perf_counter() - started, simulation.get_all_records()
    work = [0.0] * batches
    for record in records:
        work[int(batches * record.arrival_date / duration)] += record.service_time * batches / duration
    return Run(seconds, steps=len(records) + simulation.nodes[0].number_of_individuals, **_interval(work))


def ten_servers(settings):
    events = 2_000_000 if settings.quick else 100_000_000
    solve = partial(ours.solve, SERVERS, estimator="time-average", steps=events)
    peers = partial(_c_loop, events), partial(_c_loop, events, "-DTUNED"), partial(apart, _ciw, events // 400)
    one, plain, tuned, python, two = in_turn(settings, solve, *peers, partial(solve, threads=2))
    for what, mine, peer, least in (
        ("M/G/10 against C with a binary heap", one, plain, 1),
        ("the same, with C's arrivals kept out of its heap", one, tuned, None),
        ("the same against Ciw", one, python, 100),
        ("two threads against one", two, one, None),
    ):
        target = faster(mine.step_rate / peer.step_rate, least)
        yield Row(what, step_rate(mine), step_rate(peer), target, (mine, peer), check(BUSY, mine, peer))


def waits(settings):
    """Ciw keeps a record of every job, from which a quantile is read. Our steps are those of all the search's runs."""
    events = 2_000_000 if settings.quick else 100_000_000
    solve = partial(ours.solve, JOBS, estimator="time-average", steps=events)
    mine, python = in_turn(settings, solve, partial(apart, _ciw, events // 400), rounds=1)
    target = faster(mine.step_rate / python.step_rate, 100)
    what = "M/G/10 with a quantile of the wait, against Ciw"
    yield Row(what, step_rate(mine), step_rate(python), target, (mine, python), check(BUSY, python))


def many_clocks(settings):
    solve = partial(ours.solve, SERVERS, estimator="time-average", steps=2_000_000 if settings.quick else 50_000_000)
    sizes = 10_000, 100
    many, few = in_turn(settings, *(partial(solve, params={"c": size}) for size in sizes), rounds=2)
    yield Row(
        "an event with 10,000 servers against 100",
        *(f"{number(1e9 / run.step_rate)} ns" for run in (many, few)),
        costlier(few.step_rate / many.step_rate),
        (many, few),
        check(0.9 * sizes[0], many) + check(0.9 * sizes[1], few),
    )


COMPARISONS = (ten_servers, waits, many_clocks)
