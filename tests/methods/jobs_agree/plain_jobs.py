"""A plain simulator of jobs, which follows the language's description and shares no code with the package."""

import random
from collections import defaultdict
from functools import cache
from math import inf
from typing import NamedTuple

import numpy as np

PLACES = "abc"
MOST_RULES = 20  # they are named r0, r1, …
GROUPS = 20  # of the sample. Their spread gives the standard error


class Move(NamedTuple):
    job: str  # "first", "last", "any", "all", "new", or "own" for the job of an `each`
    source: str = ""  # one letter for each place
    target: str = ""

    def __str__(self):
        return f"{'' if self.job in ('new', 'own') else self.job} {listed(self.source)} -> {self.target}"


class Rule(NamedTuple):
    timing: str  # "rate", "weight", "now", or "after" for a time that is uniform from half the value to 1.5 times it
    value: float | str
    moves: list[Move]
    when: str = "0 == 0"
    each: str = ""

    def __str__(self):
        timing = f"{self.timing} {self.value}"
        if self.timing == "after":
            timing = f"after uniform({self.value / 2}, {1.5 * self.value})"
        each = f"each {listed(self.each)}" if self.each else ""
        return f"{each} when {self.when} {timing}: {', '.join(map(str, self.moves))}"


def listed(places):
    return f"({', '.join(places)})" if len(places) > 1 else places


class Job:
    entry = None  # the time and the counts at which its sojourn began


class Simulator:
    """Runs the rules, and records the sojourns in the places `inside` that begin before the horizon."""

    def __init__(self, rules, inside, seed):
        self.rules, self.inside, self.random = rules, set(inside), random.Random(seed)
        self.enabled = cache(self._enabled)

    def sojourns(self, horizon):
        """Make one path. A row holds a sojourn's length, its last rule, its start, and the counts before that."""
        self.jobs, self.clocks = {place: [] for place in PLACES}, {}
        self.time, self.horizon, self.rows, self.under_way = 0, horizon, [], 0
        while self.time < horizon or self.under_way:
            self._step()
        return self.rows

    def _counts(self):
        return tuple(map(len, self.jobs.values()))

    def _enabled(self, counts):
        """For each timing, the numbers of the enabled rules, with their values."""
        state, found = dict(zip(PLACES, counts, strict=True)), defaultdict(dict)
        for number, rule in enumerate(self.rules):
            needed = [move.source for move in rule.moves if move.job in ("first", "last", "any", "own")]
            copies = sum(state[place] for place in rule.each) if rule.each else 1
            has_jobs = all(sum(state[place] for place in source) >= needed.count(source) for source in needed)
            if has_jobs and copies and eval(rule.when, {}, state):
                value = eval(str(rule.value or 0), {}, state)
                found[rule.timing][number] = value if rule.timing == "after" else value * copies
        return found

    def _owners(self, number):
        return [job for place in self.rules[number].each for job in self.jobs[place]] or [None]

    def _step(self):
        before = self._counts()
        enabled, start = self.enabled(before), self.time
        self.clocks = {
            (number, job): self.clocks.get((number, job)) or start + mean * self.random.uniform(0.5, 1.5)
            for number, mean in enabled["after"].items()
            for job in self._owners(number)
        }
        weights = enabled["weight"] or enabled["rate"]
        if not enabled["weight"]:
            self.time += self.random.expovariate(sum(weights.values())) if weights else inf
        if self.clocks and min(self.clocks.values()) < self.time:
            number, owner = min(self.clocks, key=self.clocks.get)
            self.time = self.clocks.pop((number, owner))
        else:
            (number,) = self.random.choices(list(weights), list(weights.values()))
            owner = self.random.choice(self._owners(number))
        self._fire(number, owner, before)
        while at_once := self.enabled(self._counts())["now"]:
            self._fire(min(at_once), None, before)
        self.time += bool(enabled["weight"])  # in a dtmc, the first step is at the time 0

    def _take(self, move, owner):
        """Remove the jobs of a move from their place. Return that place, and them."""
        if move.job == "new":
            return "", [Job()]
        if move.job == "own":
            (place,) = (place for place in move.source if owner in self.jobs[place])
            self.jobs[place].remove(owner)
            return place, [owner]
        queue = self.jobs[move.source]
        if move.job == "all":
            self.jobs[move.source] = []
            return move.source, queue
        position = self.random.randrange(len(queue)) if move.job == "any" else {"first": 0, "last": -1}[move.job]
        return move.source, [queue.pop(position)]

    def _fire(self, number, owner, before):
        taken = [(*self._take(move, owner), move.target) for move in self.rules[number].moves]
        for source, jobs, target in taken:
            for job in jobs:
                if target:
                    self.jobs[target].append(job)
                for clock, holder in list(self.clocks):
                    if holder is job and (target == source or target not in set(self.rules[clock].each)):
                        del self.clocks[clock, holder]
                if target in self.inside and source not in self.inside and self.time < self.horizon:
                    job.entry = self.time, *before
                    self.under_way += 1
                elif target not in self.inside and job.entry:
                    self.rows.append((self.time - job.entry[0], number, *job.entry))
                    job.entry = None
                    self.under_way -= 1


def long_run(rules, inside, seed, length):
    """The sojourns of one long path, in groups. A first group is dropped, since the path starts empty."""
    rows = np.array(Simulator(rules, inside, seed).sojourns(length), float)
    return np.array_split(rows[np.argsort(rows[:, 2])], GROUPS + 1)[1:]


def within(rules, inside, seed, horizon, paths):
    """The sojourns that begin before the horizon, in groups of paths."""
    simulator = Simulator(rules, inside, seed)
    return [
        np.array([row for _ in range(paths // GROUPS) for row in simulator.sojourns(horizon)], float)
        for _ in range(GROUPS)
    ]


def estimate(groups, statistic, function, given):
    """A statistic of a function of the sojourn S, under a condition, and its standard error."""

    def of(rows):
        length, rule, time, *counts = rows.T
        names = {"S": length, "time": time, "left_by": rule.__eq__, **dict(zip(PLACES, counts, strict=True))}
        names |= {"floor": np.floor} | {f"r{number}": number for number in range(MOST_RULES)}
        return statistic(eval(function.replace("^", "**"), names)[eval(given, names)].astype(float))

    return of(np.vstack(groups)), np.std([of(rows) for rows in groups], ddof=1) / GROUPS**0.5
