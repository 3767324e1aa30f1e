"""A whole method for deadlines, written against the protocol alone. It has no check, and gets the general ones."""

import math
import random

import numpy as np
import pytest
from reference import assert_close

from cosimla_dsl import loads
from cosimla_dsl.inference.interval import Scatter, Spread
from cosimla_dsl.inference.solution import AtDeadlines, MomentSlope
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.interpret import evaluate, transitions
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.selection import ESTIMATORS
from cosimla_dsl.options import CHOICES


class SampleMeans(AtDeadlines):
    """The solution: each moment is a mean over the paths. `values[observable]` has one entry for each path."""

    simulated = True

    def __init__(self, values, weights):
        self.values, self.weights, self.key = values, weights, object()

    def moment(self, observable, around=0.0, power=1):
        def backward(slope, tape):
            tape.terms[self.key].append(MomentSlope(observable, around, power, slope))

        return Value(np.average((self.values[observable] - around) ** power, weights=self.weights), backward)

    def spread(self, tape):
        """The delta method: a path's influence on a result is the sum of its influences on the moments."""
        count = len(self.weights)
        influences, exposure = np.zeros(count), 0.0
        for observable, around, power, slope, _ in tape.terms[self.key]:
            terms = (self.values[observable] - around) ** power
            influences += slope * (terms - terms.mean()) / count
            exposure += abs(slope) * max(np.abs(terms).max(), 1.0)  # a guess at what a path unlike these could add
        scatter = Scatter(influences, strata=np.zeros(count, int), freedom=count - 1)
        return Spread.of(scatter, np.array([exposure]), np.array([count]))


class Gillespie(Method):
    """Gillespie's direct method, on the interpreter, for a ctmc with no absorbing state.

    There is one stratum, and its unit is one path.
    """

    name, description = "gillespie", "interpreted paths"
    serves = Need.DEADLINE

    def __init__(self, context, measures):
        super().__init__(context, measures)
        self.observables = [observable for measure in measures for observable in measure.observables]
        self.times = sorted({observable.time for observable in self.observables})
        self.paths, self.jumps = [], 0  # a path is its state at each of the times

    @classmethod
    def objection(cls, measure, options):
        return None if measure.kind in ("mean at", "variance at") else "it gives only a mean or a variance at a time"

    @property
    def counts(self):
        return np.array([len(self.paths)])

    @property
    def steps(self):
        return self.jumps

    @property
    def visited(self):
        return np.array([state for path in self.paths for state in path.values()])

    def restart(self, planned):
        self.paths, self.jumps = [], 0

    def extend(self, counts, stream):
        generator, before = random.Random(str(stream)), self.jumps
        while len(self.paths) < counts[0]:
            self.paths.append(self.simulate(generator))
        self.context.meter.steps += self.jumps - before
        self.costs = np.array([self.jumps / len(self.paths)])
        return ()  # it asks for no remedy

    def simulate(self, generator):
        model, path = self.context.model, {}
        state, now = model.initial, 0.0
        while len(path) < len(self.times):
            _, targets, rates = zip(*transitions(model, state), strict=True)
            now += generator.expovariate(sum(rates))
            path |= {time: state for time in self.times if time < now and time not in path}
            [state] = generator.choices(targets, rates)
            self.jumps += 1
        return path

    def sections_of(self, count):
        return np.arange(len(self.paths)) % count

    def solve(self, cell_weights=None):
        values = {
            each: np.array([evaluate(self.context.model, each.reward, path[each.time]) for path in self.paths], float)
            for each in self.observables
        }
        return SampleMeans(values, np.ones(len(self.paths)) if cell_weights is None else cell_weights)


# From empty, the count at time t is Poisson with the mean 3 (1 − exp(−t)).
SERVERS = "ctmc m state n in 0.. rule come rate 3: n += 1 rule go rate n: n -= 1"
FLOODED = "ctmc m state n in 0.. rule come rate 5: n += 1 rule flood rate 1e-9: n += 10000000000"


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(CHOICES, "estimator", (*CHOICES["estimator"], Gillespie.name))
    monkeypatch.setitem(ESTIMATORS, Gillespie.name, [f"{__name__}:Gillespie"])


def solve(text, query, **options):
    return loads(text).solve(query=f"x = {query}", estimator=Gillespie.name, seed=1, **options)


@pytest.mark.parametrize("options", [{"paths": 2000}, {"steps": 10_000}, {"paths": 2000, "interval": "sectioning"}])
@pytest.mark.parametrize(
    ("query", "truth"),
    [("mean(n at 1)", 3 * (1 - math.exp(-1))), ("variance(n at 1) / mean(n at 0.5)", 1 + math.exp(-0.5))],
)
def test_it_is_right(query, truth, options):
    result = solve(SERVERS, query, **options)
    assert not result.warnings
    assert_close(result["x"], truth, 0.07)


@pytest.mark.parametrize(
    ("text", "query", "paths", "warning"),
    [
        (SERVERS, "mean(n at 1)", 50, "rests on too few paths"),
        (SERVERS, "mean(n >= 30 at 1)", 500, "no simulated path differed from another"),
        (FLOODED, "mean(n at 1)", 500, "is too rare for the simulated paths"),
        (SERVERS, "mean(n + 1e9 * (n >= 14) at 1)", 500, "`n >= 14` changed on few paths or none"),
    ],
    ids=["few paths", "paths alike", "rare move", "unseen reward"],
)
def test_it_gets_the_general_checks(text, query, paths, warning):
    assert warning in " ".join(solve(text, query, paths=paths).warnings)
