"""Many paths of a description, side by side, as the pages of docs/reference/ define them.

Nothing here comes from the package: Python evaluates the formulas, and NumPy draws. An array has one row for each path.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from mixed.description import WAVE_CEILING

INSTANT = 1e-9  # times this close are one instant: far above rounding, and too short for chance to put two events in
NO_RULE = -1


def _pick(rng, weights):
    """For each path, the index of a row of `weights`, with a chance in proportion to its weight."""
    sums = np.cumsum(weights, axis=0)
    return (sums < rng.random(sums.shape[1]) * sums[-1]).sum(axis=0)


def _choices(rng, n, weights):
    return rng.choice(len(weights), n, p=np.divide(weights, sum(weights)))


def _lognormal(rng, n, mean, sd):
    log_variance = np.log1p((sd / mean) ** 2)
    return rng.lognormal(np.log(mean) - log_variance / 2, np.sqrt(log_variance), n)


COUNTS = {
    "bernoulli": lambda rng, n, p: rng.binomial(1, p, n),
    "binomial": lambda rng, n, trials, p: rng.binomial(trials, p, n),
    "poisson": lambda rng, n, mean: rng.poisson(mean, n),
    "geometric": lambda rng, n, p: rng.geometric(p, n) - 1,
    "uniform": lambda rng, n, low, high: rng.integers(low, high + 1, n),
    "categorical": lambda rng, n, weights: 1 + _choices(rng, n, weights),
}
TIMES = {
    "fixed": lambda rng, n, time: np.full(n, time),
    "exponential": lambda rng, n, mean: rng.exponential(mean, n),
    "erlang": lambda rng, n, k, mean: rng.gamma(k, mean / k, n),
    "gamma": lambda rng, n, shape, mean: rng.gamma(shape, mean / shape, n),
    "hyperexponential": lambda rng, n, weights, means: rng.exponential(np.take(means, _choices(rng, n, weights))),
    "lognormal": _lognormal,
    "weibull": lambda rng, n, shape, scale: scale * rng.weibull(shape, n),
    "pareto": lambda rng, n, shape, least: least * (1 - rng.random(n)) ** (-1 / shape),
    "uniform": lambda rng, n, low, high: rng.uniform(low, high, n),
    "triangular": lambda rng, n, low, mode, high: rng.triangular(low, mode, high, n),
    "empirical": lambda rng, n, times: rng.choice(times, n),
}


@cache
def _compiled(formula):
    if " and " in formula:
        formula = " & ".join(f"({part})" for part in formula.split(" and "))
    return compile(formula, formula, "eval")


class Scope(dict):
    """What the names in a formula mean, in one state of each path. A `let` is computed when it is first read."""

    def __init__(self, model, values, flows=None):
        super().__init__(
            model.params, min=np.minimum, max=np.maximum, sin=np.sin, pi=np.pi, schedule=self.schedule, **values
        )
        self.model = model
        if flows is not None:
            self.update({rule.name: flow for rule, flow in zip(model.rules, flows, strict=True)}, flow=lambda x: x)

    def __missing__(self, name):
        self[name] = self.value(self.model.lets[name])
        return self[name]

    def schedule(self, values, width):
        return np.take(values, (self["time"] // width).astype(int), mode="clip")

    def value(self, formula):
        return eval(_compiled(formula), {}, self)


@dataclass
class Stay:
    """Each path is in one state from `begin` to `end`, and then a rule may fire. No step of time lies in between."""

    begin: np.ndarray
    end: np.ndarray
    moment: np.ndarray  # a uniform time in between
    at_begin: Scope  # in which the flow of a rule with a clock or with `at` is 0
    during: Scope  # the same, at the `moment`
    at_firing: Scope  # the same, but that flow is 1 if the rule fires at the end

    def level(self, formula):
        return self.during.value(formula)

    def impulse(self, formula):
        """What the firing at the end pays into a reward that is linear in the flows of the clocks."""
        return 1.0 * self.at_firing.value(formula) - self.during.value(formula)


class Clocks:
    """The time that is left on each copy of one rule's clock, oldest first. A copy that is not set has infinity."""

    def __init__(self, paths):
        self.left = np.full((paths, 1), np.inf)

    def set_copies(self, wanted, draw):
        """Throw away the newest clocks, or set new ones, until each path has as many as it wants."""
        if (missing := wanted.max() - self.left.shape[1]) > 0:
            self.left = np.pad(self.left, ((0, 0), (0, missing)), constant_values=np.inf)
        for copy, left in enumerate(self.left.T):
            left[wanted <= copy] = np.inf
            new = np.flatnonzero((wanted > copy) & np.isinf(left))
            left[new] = draw(new)

    def wait(self, speed):
        """The time until the first copy ends."""
        least = np.minimum.reduce(list(self.left.T))
        return np.divide(least, speed, out=np.full(len(least), np.inf), where=speed > 0)

    def run(self, amount):
        self.left = np.maximum(self.left - amount[:, None], 0)

    def remove_ended(self, paths):
        """On these paths, take out the copy that has ended, and keep the others in their order."""
        left = self.left[paths]
        is_older = np.arange(left.shape[1]) < left.argmin(axis=1)[:, None]
        shifted = np.column_stack([left[:, 1:], np.full(len(left), np.inf)])
        self.left[paths] = np.where(is_older, left, shifted)


class Paths:
    """Independent paths from the initial state. In every state, some rule must be able to fire."""

    def __init__(self, model, count, rng):
        self.model, self.count, self.rng = model, count, rng
        self.time = np.zeros(count)
        self.state = {name: np.full(count, value) for name, value in model.initial.items()}
        self.clocks = {number: Clocks(count) for number, rule in enumerate(model.rules) if rule.clock}
        self.cell = np.zeros(count, int)  # of the model's grid
        self.due = {number: self._is_time_of(rule) for number, rule in enumerate(model.rules) if rule.at}

    def step(self):
        """Move each path to its next event, and return the stay that this ends. The end of a cell is an event too."""
        model, scope = self.model, Scope(self.model, self._values_at(self.time))
        enabled = [np.broadcast_to(scope.value(rule.guard or "True"), self.count) for rule in model.rules]
        is_thinned = "wave" in model.lets and model.kind != "dtmc"
        highest = Scope(model, self._values_at(self.time) | {"wave": WAVE_CEILING}) if is_thinned else scope
        weights = self._weights(highest, enabled)
        fired = _pick(self.rng, weights)
        if model.kind == "dtmc":
            wait = np.ones(self.count)
        else:
            with np.errstate(divide="ignore"):
                wait = self.rng.exponential(size=self.count) / weights.sum(axis=0)
        if is_thinned:  # an event at the ceiling's rate is kept with the chance of the true rate over that
            paths, then = np.arange(self.count), Scope(model, self._values_at(self.time + np.minimum(wait, model.grid)))
            is_kept = self.rng.random(self.count) * weights[fired, paths] < self._weights(then, enabled)[fired, paths]
            fired = np.where(is_kept, fired, NO_RULE)
        ends_cell = np.zeros(self.count, bool)
        if model.kind != "dtmc":
            wait, fired, ends_cell = self._race(scope, enabled, wait, fired)
        stay = self._stay(wait, fired, enabled, weights)
        self.state = self._updated(fired)
        self.time, self.cell = stay.end, self.cell + (1 if model.kind == "dtmc" else ends_cell)
        for number, due in self.due.items():
            due |= ends_cell & self._is_time_of(model.rules[number])
        return stay

    def _phase(self, time):
        return time % self.model.period if self.model.period else time

    def _is_time_of(self, rule):
        """Flag the paths whose cell begins at one of the rule's times."""
        return np.isin(self._phase(self.cell * self.model.grid), rule.at)

    def _values_at(self, time):
        """The state, and `time` as the formulas read it. That is kept inside the cell, whatever the rounding."""
        if not (grid := self.model.grid):
            return self.state
        inside = 0 if self.model.kind == "dtmc" else np.clip(time - self.cell * grid, INSTANT, grid - INSTANT)
        return self.state | {"time": self._phase(self.cell * grid) + inside}

    def _stay(self, wait, fired, enabled, weights):
        model, moment = self.model, self.time + wait * self.rng.random(self.count)
        scopes = []
        for values in (self._values_at(self.time), self._values_at(moment)):
            weights = self._weights(Scope(model, values), enabled) if model.grid else weights
            scopes.append(Scope(model, values, weights))
        counted = self.clocks.keys() | self.due.keys()
        with_firings = [fired == number if number in counted else each for number, each in enumerate(weights)]
        return Stay(self.time, self.time + wait, moment, *scopes, Scope(model, values, with_firings))

    def _weights(self, scope, enabled):
        """A row for each rule: its rate, or in a dtmc its probability."""
        weights = np.zeros((len(enabled), self.count))
        for number, rule in enumerate(self.model.rules):
            if rule.weight == "rest":  # it is the last rule
                weights[number] = 1 - weights.sum(axis=0)
            elif rule.weight:
                weights[number] = enabled[number] * scope.value(rule.weight)
        return weights / weights.sum(axis=0) if self.model.weight_word == "weight" else weights

    def _race(self, scope, enabled, wait, fired):
        """Set and run the clocks. Return the wait and the rule, which are a clock's if one ends before `wait`.

        An `at` rule that is due is like a clock that ends at once. Also flag the paths whose cell ends first.
        """
        speeds, waits = {}, {number: np.where(due, 0.0, np.inf) for number, due in self.due.items()}
        for number, clocks in self.clocks.items():
            clock = self.model.rules[number].clock
            copies = enabled[number] * scope.value(clock.copies)
            clocks.set_copies(copies, lambda paths, law=clock.law: self._draw(TIMES, law, self._scope_of(paths), paths))
            speeds[number] = scope.value(clock.speed)
            waits[number] = clocks.wait(speeds[number])
        left_of_cell = (self.cell + 1) * (self.model.grid or np.inf) - self.time
        wait = np.minimum.reduce([wait, left_of_cell, *waits.values()])
        for number in sorted(waits, reverse=True):  # so that of clocks that end together, the first in the file wins
            fired = np.where(waits[number] <= wait + INSTANT, number, fired)
        ends_cell = left_of_cell <= wait + INSTANT  # a step of time comes before all that fires at that instant
        fired = np.where(ends_cell, NO_RULE, fired)
        for number, due in self.due.items():
            due &= fired != number
            fired = np.where((fired == number) & ~enabled[number], NO_RULE, fired)
        for number, clocks in self.clocks.items():
            clocks.run(wait * speeds[number])
            clocks.remove_ended(np.flatnonzero(fired == number))
        return wait, fired, ends_cell

    def _updated(self, fired):
        state = {name: values.copy() for name, values in self.state.items()}
        for number, rule in enumerate(self.model.rules):
            paths = np.flatnonzero(fired == number)
            scope = self._scope_of(paths)
            for name, law in rule.draws.items():
                scope[name] = self._draw(COUNTS, law, scope, paths)
            for name, formula in rule.updates.items():
                state[name][paths] = scope.value(formula)
        return state

    def _scope_of(self, paths):
        return Scope(self.model, {name: values[paths] for name, values in self._values_at(self.time).items()})

    def _draw(self, laws, law, scope, paths):
        return laws[law.name](self.rng, len(paths), *map(scope.value, law.arguments))


def simulate(model, measures, count, rng):
    """The value of each measure on each of `count` paths, as a list of arrays."""
    paths = Paths(model, count, rng)
    tallies = going = [measure.tally(model, count, rng) for measure in measures]
    while going:
        stay = paths.step()
        for tally in going:
            tally.add(stay)
        going = [tally for tally in going if tally.is_open.any()]
    return [tally.values for tally in tallies]
