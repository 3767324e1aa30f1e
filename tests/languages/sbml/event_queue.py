"""SBML's queue of events in plain Python, and random models to try it on.

In each model A is made at rate 1 and lost at rate k A, while B and k change only by events.
"""

import itertools
import math

from networks import event, parameter, reaction, sbml, species

START = {"A": 0, "B": 0, "k": 0.5}
STEP = 0.5  # every time in a trigger, and every delay, is a multiple of it


class NeverEnds(Exception):
    """The events go on firing at one instant."""


class Undefined(Exception):
    """An event is due twice with different values."""


def random_events(chance, delays=False, times=False):
    triggers = ["A > 1", "A > B", "B > 1", "B == 0", "A + B > 2", "A == 1", "k < 0.4"]
    triggers += ["time >= 1", "time >= 2", "time > 1", "time >= 0", "time >= 1 && A > 0", "time >= B"] * times
    values = {"A": ["0", "2", "A + 1", "B"], "B": ["0", "2", "A", "B + 1"], "k": ["0.75", "k * 0.5", "A / 3"]}
    return [
        {
            "trigger": chance.choice(triggers),
            "sets": {x: chance.choice(values[x]) for x in chance.choice(["A", "B", "B", "AB", "k", "Bk"])},
            "initial": chance.random() < 0.6,
            "persistent": chance.random() < 0.5,
            "from_trigger": chance.random() < 0.5,
            "priority": priority,
            "delay": chance.choice([None, 1, 1, 0.5]) if delays else None,
        }
        for priority in chance.sample(range(-1, 5), chance.choice([1, 2, 3, 3, 4]))
    ]


def written(events):
    parts = species("A", 0), species("B", 0), parameter("k", START["k"], constant=False)
    reactions = reaction("make", "", "A", "1"), reaction("lose", "A", "", "k * A")
    return sbml(*parts, *reactions, *(event(f"e{place}", **each) for place, each in enumerate(events)))


class Queue:
    def __init__(self, events):
        self.events, self.state, self.firings = events, dict(START), 0
        self.held = [each["initial"] for each in events]
        self.pending = []  # the time at which each is due, the event's number, and the values at its triggering
        self.triggers = [compile(each["trigger"].replace("&&", "and"), "", "eval") for each in events]

    def values(self, place):
        return {x: eval(formula, {}, self.state) for x, formula in self.events[place]["sets"].items()}

    def settle(self, time):
        """Test the triggers, and fire what is due, until nothing is."""
        for firings in range(100):
            self.firings = firings
            for place, each in enumerate(self.events):
                holds = eval(self.triggers[place], {"time": time}, self.state)
                if holds and not self.held[place]:
                    noted = self.values(place) if each["from_trigger"] else None
                    self.pending.append((time + (each["delay"] or 0), place, noted))
                if not holds and not each["persistent"]:
                    self.pending = [firing for firing in self.pending if firing[1] != place]
                self.held[place] = holds
            if not (due := [firing for firing in self.pending if firing[0] <= time * (1 + 1e-13)]):
                return
            if any(a[1] == b[1] and a[2] != b[2] for a, b in itertools.combinations(due, 2)):
                raise Undefined
            _, place, noted = firing = max(due, key=lambda firing: self.events[firing[1]]["priority"])
            self.pending.remove(firing)
            self.state = self.state | (self.values(place) if noted is None else noted)
        raise NeverEnds


def simulated(events, end, chance):
    """The state at the time `end`, by Gillespie's method. Triggers are also tested at, and just after, each step."""
    queue, time = Queue(events), 0.0
    stops = [STEP * k + late for k in range(math.ceil(end / STEP)) for late in (0, 1e-9)]
    while time < end:
        queue.settle(time)
        total = 1 + queue.state["k"] * queue.state["A"]
        stop = min([end, *(each for each in stops if each > time), *(firing[0] for firing in queue.pending)])
        time = min(stop, time + chance.expovariate(total))
        if time < stop:
            queue.state["A"] += 1 if chance.random() * total < 1 else -1
    return queue.state
