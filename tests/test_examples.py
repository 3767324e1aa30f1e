"""Each example gives the answer that its comments state. The answers here owe nothing to the package."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, sparse, stats
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

from cosimla_dsl import load

EXAMPLES = Path(__file__).parents[1] / "examples"


def reliability():
    climbs = [0.0]
    for down in range(4):
        climbs.append((1 + climbs[-1]) / ((6 - down) * 0.001))
    return {"lifetime": sum(climbs)}


def inventory():
    stock = np.arange(30, -60, -1)  # a day's demand exceeds 60 with a chance below 1e-38
    cost = 40 * (stock <= 5) + 0.5 * np.maximum(stock, 0) + 6 * np.maximum(-stock, 0)
    sold = np.where(stock <= 5, 30, stock)[:, None] - stock
    factorials = np.cumprod(np.maximum(np.arange(len(stock)), 1.0))
    identity = np.eye(len(stock))

    def steps(demand):
        return (sold >= 0) * np.exp(-demand) * demand ** np.abs(sold) / factorials[np.abs(sold)]

    def daily(demand):
        return np.linalg.solve((identity - steps(demand) + 1).T, np.ones(len(stock))) @ cost

    return {
        "daily": daily(6.0),
        "present_value": np.linalg.solve(identity - 0.99 * steps(6.0), cost)[0],
        "sensitivity": daily(6 + 1e-20j).imag / 1e-20,  # a complex step loses no digits
    }


def call_centre():
    callers = np.arange(400)
    talking, waiting = np.minimum(callers, 100), np.maximum(callers - 100, 0)
    law = np.cumprod(np.append(1.0, 24 / (talking / 4 + waiting / 2)[1:]))
    law /= law.sum()
    return {"delayed": law[100:].sum(), "abandoned": law @ waiting / 2 / 24, "wait": law @ waiting / 24}


def until_time(moves, initial, time):
    """The states, and for the chain that stops where `moves` gives none, its law at a time and the integral of that."""
    numbers, entries = {initial: 0}, []
    for state in (states := [initial]):
        for target, rate in moves(*state):
            if rate and numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
            entries += (
                [(numbers[target], numbers[state], rate), (numbers[state], numbers[state], -rate)] if rate else []
            )
    rows, columns, rates = zip(*entries, strict=True)
    size = len(states)
    flow = sparse.csr_array((rates, (rows, columns)), shape=(size, size))
    both = sparse.block_array([[flow, None], [sparse.eye_array(size), 0 * flow]], format="csr") * time
    start = np.eye(1, 2 * size)[0]
    return np.array(states).T, *np.split(expm_multiply(both, start) if size > 99 else expm(both.toarray()) @ start, 2)


def epidemic():
    def moves(beds):
        return lambda s, i: [((s - 1, i + 1), 0.5 * s * i / 200), ((s, i - 1), 0.25 * i)] * (i <= beds)

    (_, ill), law, days = until_time(moves(200), (197, 3), 20)
    (_, stopped), stopped_law, _ = until_time(moves(35), (197, 3), 20)
    return {
        "ill": law @ ill,
        "over": law @ (ill == 0),
        "crowded": stopped_law @ (stopped > 35),
        "sick_days": days @ ill,
    }


def mission():
    def moves(up, waiting):
        faults = [((up - 1, waiting + 1), up * 1e-3 * 0.998), ((up - 1, waiting), up * 1e-3 * 0.002)]
        return [*faults, ((up + 1, waiting - 1), 12 * (waiting > 0))] * (up > 0)

    (up, _), law, hours = until_time(moves, (3, 0), 5 * 8760)
    return {"lost": law @ (up == 0), "degraded": hours @ ((up > 0) & (up < 3))}


def ward():
    full = stats.poisson.pmf(28, 24) / stats.poisson.cdf(28, 24)
    return {"full": full, "occupied": 24 * (1 - full), "discharges": 4 * (1 - full)}


def maintenance():
    life = stats.weibull_min(3, scale=1000)
    running, fails = integrate.quad(life.sf, 0, 500)[0], life.cdf(500)
    cycle = running + 36 * fails + 8 * (1 - fails)
    return {"available": running / cycle, "cost": (6000 * fails + 800 * (1 - fails)) / cycle, "breakdown": fails}


def shifts(calls=None, agents=None):
    """The periodic law of the call centre, from the exponential of each half hour's generator."""
    is_day = [16 < k <= 36 for k in range(1, 49)]
    calls = np.where(is_day, 150, 30) if calls is None else calls
    agents = np.where(is_day, 24, 6) if agents is None else agents
    callers = np.arange(90 + 2 * max(agents))
    size, law = len(callers), (callers == 0) * 1.0
    waiting = [np.maximum(callers - count, 0) for count in agents]
    steps = {}
    for made, count, queue in zip(calls, agents, waiting, strict=True):
        if (made, count) not in steps:
            moves = np.diag(np.full(size - 1, made / 30), 1) + np.diag(((callers - queue) / 4 + queue / 2)[1:], -1)
            # The last column adds up the queue.
            generator = np.block([[moves - np.diag(moves.sum(axis=1)), queue[:, None]], [np.zeros(size + 1)]])
            steps[made, count] = expm(30 * generator)[:-1]
    queues = []
    for key in 2 * list(zip(calls, agents, strict=True)):  # a night is long enough to forget the start
        *law, waited = law @ steps[key]
        queues.append(waited / 30)
    by_half_hour = {f"queue[{k}]": queue for k, queue in enumerate(queues[48:], 1)}
    return {"abandoned": 30 * sum(queues[48:]) / 2 / sum(calls), **by_half_hour}


def pumps():
    rates = np.array([[-0.5, 0.5, 0], [0.5, -1, 0.5], [0, 0, 0]])
    return {"life": np.linalg.solve(-rates[:2, :2], np.ones(2))[0], "early": expm(3 * rates)[0, 2]}


ANSWERS = {
    "pumps": pumps(),
    "shifts": shifts(),
    "ward": ward(),
    "maintenance": maintenance(),
    "epidemic": epidemic(),
    "mission": mission(),
    "walk": {"queue": 0.8 / 0.2},
    "network": {"jobs": 0.8 / 0.2 + 0.5 / 0.5},
    "tandem": {"customers": 0.95 / 0.05 + 0.9 / 0.1},
    "gene": {"level": 2.5 * 4 / 0.25, "fano": 1 + 4 / 1.25, "idle": math.exp(-2.5)},
    "reliability": reliability(),
    "inventory": inventory(),
    "call_centre": call_centre(),
    "stations": {"jobs": sum(0.75 / (0.25 + i / 18) for i in range(1, 11))},
    "overflow": {"full": stats.nbinom.sf(44, 5, 0.5)},
}
# These would take their whole budget for 1e-4.
TOLERANCES = {"stations": 0.01, "overflow": 0.2, "ward": 0.02, "maintenance": 0.005}


# These have no known answers. Each has a mean sojourn, and the same by Little's law.
WITH_JOBS = {
    "skills": ("sojourn(sales, support)", "mean(sales + support) / mean(flow(sales_call) + flow(support_call))"),
    "two_choices": ("sojourn(waiting, busy, pausing)", "mean(sum(waiting) + sum(busy) + pausing) / 16"),
    "emergency": (
        "sojourn(urgent, routine, major, minor, boarding)",
        "mean(urgent + routine + major + minor + boarding) / 6",
    ),
}
KNOWN = [path for path in sorted(EXAMPLES.glob("*.chain")) if path.stem not in WITH_JOBS]


@pytest.mark.parametrize("example", WITH_JOBS)
def test_an_example_with_jobs_keeps_littles_law(example):
    model, (sojourn, by_counts) = load(EXAMPLES / f"{example}.chain"), WITH_JOBS[example]
    assert not model.check()
    result = model.solve(query=[f"a = mean({sojourn})", f"b = {by_counts}"], steps=3e6, seed=1)
    a, b = result["a"], result["b"]
    assert max(a.stderr, b.stderr) < 0.05 * a.value
    assert abs(a.value - b.value) < 4.5 * math.hypot(a.stderr, b.stderr)


@pytest.mark.parametrize("path", KNOWN, ids=lambda path: path.stem)
def test_an_example_gives_its_known_answers(path):
    result, answers = load(path).solve(rtol=TOLERANCES.get(path.stem), seed=1), ANSWERS[path.stem]
    assert not result.warnings
    assert set(result) == set(answers)
    for name, known in answers.items():
        assert result[name].stderr <= TOLERANCES.get(path.stem, 1e-4) * known
        assert abs(result[name].value - known) <= 4 * result[name].stderr + 1e-10 * known


@pytest.mark.parametrize("example", ["inventory", "call_centre", "epidemic", "mission", "ward", "maintenance", "pumps"])
def test_the_comments_state_the_computed_answers(example):
    comments = (EXAMPLES / f"{example}.chain").read_text().partition("tests/test_examples.py:")[2]
    stated = dict(re.findall(r"(\w+) = ([\d.]+)", comments.splitlines()[1]))
    assert {name: float(text) for name, text in stated.items()} == pytest.approx(ANSWERS[example], rel=1e-5)


def test_the_sbml_example_has_the_moments_of_its_bursts():
    """Bursts of b at the rate a, and decay at the rate 1, give the mean a b and the variance a b (b + 1) / 2."""
    pytest.importorskip("libsbml")
    result = load(EXAMPLES / "transcription.xml").solve(query=["level = mean(mRNA)", "spread = variance(mRNA)"], seed=1)
    assert not result.warnings
    for name, known in {"level": 2 * 5, "spread": 2 * 5 * 6 / 2}.items():
        assert result[name].stderr <= 1e-4 * known
        assert abs(result[name].value - known) <= 4 * result[name].stderr + 1e-10 * known


def test_the_call_centre_reads_its_forecast():
    forecast = EXAMPLES / "forecast.csv"
    params = {name: f"@{forecast}:{name}" for name in ("calls", "agents")}
    result = load(EXAMPLES / "shifts.chain").solve(params=params, rtol=1e-6, seed=1)
    known = shifts(*np.loadtxt(forecast, int, delimiter=",", skiprows=1, usecols=(1, 2)).T)
    assert not result.warnings
    assert {name: result[name].value for name in known} == pytest.approx(known, rel=1e-8, abs=0)


def test_the_tilt_finds_a_lifetime_that_plain_paths_miss():
    model, known = load(EXAMPLES / "reliability.chain"), ANSWERS["reliability"]["lifetime"]
    tilted = model.solve(estimator="regen", steps=10**6, seed=1)
    assert not tilted.warnings
    assert tilted["lifetime"].stderr < 0.01 * known
    assert abs(tilted["lifetime"].value - known) < 4 * tilted["lifetime"].stderr
    assert model.solve(estimator="regen", steps=10**6, importance="off", seed=1).warnings
