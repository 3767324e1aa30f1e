"""A call centre's day of 48 half hours with up to 195 agents (examples/shifts.chain), as whole processes.
We give each half hour's mean queue to 1e-6, on a model that was not compiled before. Ciw simulates three days.
"""

import json
import math
import statistics
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from speed_parts import ours
from speed_parts.processes import Run, apart, in_turn, process
from speed_parts.table import Row, check, costlier, faster, seconds

EXAMPLES = Path(__file__).parents[3] / "examples"
FORECAST = EXAMPLES / "forecast.csv"
CALLS, AGENTS = np.loadtxt(FORECAST, int, delimiter=",", skiprows=1, usecols=(1, 2)).T.tolist()
TALK, PATIENCE, DAYS = 4, 2, 3


def _true_queues():
    """Each half hour's mean queue, from SciPy's matrix exponential."""
    callers, queues = np.arange(500), []
    law = np.append(callers == 0, 0.0)
    for calls, agents in 2 * list(zip(CALLS, AGENTS, strict=True)):
        waiting = np.maximum(callers - agents, 0)
        ups, downs = calls / 30 * (callers < callers[-1]), (callers - waiting) / TALK + waiting / PATIENCE
        moves = sparse.diags_array([ups[:-1], -ups - downs, downs[1:]], offsets=[-1, 0, 1])
        generator = sparse.block_array([[moves, None], [waiting[None], sparse.csr_array((1, 1))]], format="csr")
        law = expm_multiply(30 * generator, np.append(law[:-1], 0.0))
        queues.append(law[-1] / 30)
    return queues[48:]


def _ours(query, cold):
    settings = f"calls=@{FORECAST}:Calls,agents=@{FORECAST}:Agents"
    arguments = EXAMPLES / "shifts.chain", "--set", settings, "--query", query, "--rtol", 1e-6, "--threads", 1
    return process([*ours.COMMAND, *arguments, "--json"], ours.cold_cache() if cold else None)


def _ciw():
    """The day's mean queue. Ciw's shifts bring new agents, so ours is the model only if they take over the calls."""
    import ciw

    ends, means = list(range(30, 1441, 30)), []
    for day in range(DAYS):
        ciw.seed(day)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.PoissonIntervals([calls / 30 for calls in CALLS], ends, 1440)],
            service_distributions=[ciw.dists.Exponential(1 / TALK)],
            reneging_time_distributions=[ciw.dists.Exponential(1 / PATIENCE)],
            number_of_servers=[ciw.Schedule(AGENTS, ends, preemption="resample")],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(1440)
        # A call that is taken over has several records, whose waits overlap. So the queue is read from the hang-ups.
        means.append(len(simulation.get_all_records(only=["renege"])) * PATIENCE / 1440)
    return Run(0.0, statistics.mean(means), 1.96 * statistics.stdev(means) / math.sqrt(DAYS))


def _ciw_as_a_process():
    started = time.perf_counter()
    return replace(apart(_ciw), seconds=time.perf_counter() - started)


def one_day(settings):
    truth = _true_queues()
    calls = partial(_ours, "queue", True), _ciw_as_a_process, partial(_ours, "queue", False)
    cold, peer, warm, whole = in_turn(settings, *calls, partial(_ours, "day = mean(waiting)", False))

    def faults(run, values):
        answers = json.loads(run.text)["results"].values()
        pairs = zip(values, answers, strict=True)
        return sum((check(value, Run(0.0, answer["value"]), rtol=1e-6) for value, answer in pairs), ())

    day = statistics.mean(truth)
    ratio, wrong = faster(peer.seconds / cold.seconds, 1), faults(cold, truth) + check(day, peer, rtol=0.5)
    yield Row("48 half hours against three days of Ciw", seconds(cold), seconds(peer), ratio, (cold, peer), wrong)
    ratio, wrong = costlier(warm.seconds / whole.seconds), faults(warm, truth) + faults(whole, [day])
    yield Row(
        "48 half hours against one mean, both compiled", seconds(warm), seconds(whole), ratio, (warm, whole), wrong
    )


COMPARISONS = (one_day,)
