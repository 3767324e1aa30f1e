"""A random model and its queries, from a seed.

Jobs arrive at a line of stations, `a`, `b` and perhaps `c`, while a switch `up` goes off and on. Every other detail is
drawn. Each model is stable and forgets its start within a few units of time, and its events are not rare, so that a
plain simulation is precise. Times lie on a coarse grid, so that fixed clocks often end together, or just at a deadline.
"""

import random
from dataclasses import dataclass, replace

from mixed.description import WAVE_CEILING, Clock, Description, Law, Rule
from mixed.measures import Discounted, LongRunMean, MeanAt, MeanWithin, Reach, Total

# The seeds take these in turn. Three suit the ways to solve a gsmp: phases, exact rows and simulation.
IN_TIME = " in time"  # ends the name of a family whose models depend on time
FAMILIES = ("ctmc", "dtmc", "phases", "one clock", "many clocks")
FAMILIES += tuple(family + IN_TIME for family in ("ctmc", "dtmc", "many clocks"))
GRID = 0.5  # units of time; every step of time is at a multiple of it
PHASE_LAWS = ("exponential", "erlang", "hyperexponential")
# A fixed time is listed more often, since it is what makes clocks end together.
OTHER_LAWS = ("fixed",) * 3 + ("gamma", "lognormal", "weibull", "pareto", "uniform", "triangular", "empirical")
STEPS_PER_UNIT = 6  # about the total rate, so a dtmc does as much in a unit of time as a ctmc


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    model: Description
    queries: dict  # measures, by name
    sweeps: dict[str, list[float]]  # the values of each parameter that is swept
    starts: list[dict[str, int]]
    start_condition: str  # it holds in those starts, and perhaps in others

    def text(self):
        return self.model.text() + "".join(f"query {name} = {measure}\n" for name, measure in self.queries.items())


def random_case(seed):
    rng, name = random.Random(seed), FAMILIES[seed % len(FAMILIES)]
    family = name.removesuffix(IN_TIME)
    stations = ["a", "b", "c"][: rng.choice([2, 2, 3])]
    # Exact rows need bounded rates.
    capacities = {name: rng.choice([3, 4] if family == "one clock" else [3, 4, None]) for name in stations}
    rules = _with_clocks(rng, family, _rules(rng, capacities))
    unit = STEPS_PER_UNIT if family == "dtmc" else 1
    model = Description(
        kind=family if family in ("ctmc", "dtmc") else "gsmp",
        weight_word="rate",
        params={"lam": rng.choice([1, 1.25, 1.5]), "unit": unit, "t": unit * rng.choice([2, 3])},
        capacities=capacities | {"up": 1},
        initial={"a": 0} | {name: rng.choice([0, 0, 1]) for name in stations[1:]} | {"up": 1},
        lets=_lets(rng, stations, rules),
        rules=rules,
    )
    if name != family:
        model = _in_time(rng, model)
    if family == "dtmc":
        model = _in_steps(rng, model)
    sweeps = {"lam": [model.params["lam"], 2], "t": [unit, model.params["t"], 4 * unit]}
    queries = _queries(rng, model)
    starts = _starts(rng, model)
    places = tuple(each for each in stations if _can_be_a_place(each, model.rules) and rng.random() < 0.75)
    return Case(seed, name, replace(model, places=places), queries, sweeps, *starts)


def _can_be_a_place(name, rules):
    """Whether each update of the station takes one job away or brings some."""
    values = [rule.updates[name] for rule in rules if name in rule.updates]
    return all(value == f"{name} - 1" or value.startswith(f"{name} + ") for value in values)


def _starts(rng, model):
    """Three starts, and a condition that holds in them. It may hold in over 24 states, which are solved another way."""
    starts = [model.initial, model.initial | {"a": 1, "up": 0}, model.initial | {"a": 2}]
    if model.kind != "gsmp" and rng.random() < 0.5:  # with clocks, each start would cost a run
        return starts, " and ".join(f"{name} <= 3" for name in model.initial)
    return starts, " or ".join(" and ".join(f"{name} == {value}" for name, value in each.items()) for each in starts)


def _law(name, *arguments):
    return Law(name, tuple(map(str, arguments)))


def _added(name, amount, capacities):
    return f"min({name} + {amount}, {capacities[name]})" if capacities[name] else f"{name} + {amount}"


def _rules(rng, capacities):
    """The rules of a ctmc. Each weight is a constant, or a constant times one formula of the state."""
    stations = list(capacities)
    rules = [_arrival(rng, capacities)]
    for name, following in zip(stations, [*stations[1:], None], strict=True):
        rules.append(_service(rng, name, following, capacities))
        if not capacities[name] or rng.random() < 0.3:  # impatience keeps a station with no capacity stable
            rules.append(Rule(f"quit_{name}", {name: f"{name} - 1"}, weight=f"0.5 * {name}"))
    rules.append(Rule("fail", {"up": "0"}, rng.choice(["up == 1", "up == 1 and jobs > 0"]), "0.5"))
    rules.append(Rule("repair", {"up": "1"}, "up == 0", rng.choice(["1", "2"])))
    if rng.random() < 0.5:
        rules.append(Rule("refill", {"b": _added("b", 1, capacities)}, rng.choice([None, "b < 2"]), "0.5"))
    if rng.random() < 0.5:
        lost = _law("binomial", "min(a, 6)", 0.4)  # with no limit, the rows are dense, and each solve takes seconds
        rules.append(Rule("purge", {"a": "a - lost"}, "a >= 2", "1", draws={"lost": lost}))
    rng.shuffle(rules)  # their order decides between clocks that end together
    return rules


def _arrival(rng, capacities):
    batches = [
        _law("poisson", 1.1),
        _law("poisson", "0.5 + 0.75 * up"),
        _law("geometric", 0.5),
        _law("uniform", 0, 2),
        _law("binomial", 3, 0.4),
        _law("categorical", [5, 2, 1]),
    ]
    weight = rng.choice(["lam", "lam * (0.5 + 0.5 * up)"])
    if rng.random() < 0.3:
        return Rule("arrive", {"a": _added("a", 1, capacities)}, weight=weight)
    return Rule("arrive", {"a": _added("a", "batch", capacities)}, weight=weight, draws={"batch": rng.choice(batches)})


def _service(rng, name, following, capacities):
    guard = rng.choice([f"{name} > 0", f"{name} > 0", f"{name} > 0 and up == 1"])
    weight = rng.choice(["2", f"1 * min({name}, 2)", f"1 * {name}"])
    updates, draws = {name: f"{name} - 1"}, {}
    if following and rng.random() < 0.5:
        updates[following] = _added(following, 1, capacities)
    elif following:
        updates[following], draws = _added(following, "goes_on", capacities), {"goes_on": _law("bernoulli", 0.7)}
    return Rule(f"serve_{name}", updates, guard, weight, draws=draws)


def _with_clocks(rng, family, rules):
    """Give some rules a clock in place of their rate. Arrivals keep theirs, so every target can be reached."""
    candidates = [rule.name for rule in rules if not rule.name.startswith(("arrive", "quit"))]
    count = {"phases": 2, "one clock": 1, "many clocks": rng.choice([3, 4, len(candidates)])}.get(family, 0)
    chosen = rng.sample(candidates, count)
    if chosen and family != "one clock" and "serve_a" not in chosen:
        chosen[0] = "serve_a"
    return [replace(r, weight=None, clock=_clock(rng, family, r)) if r.name in chosen else r for r in rules]


def _clock(rng, family, rule):
    """A clock that ends about as often as the rule's rate would fire it."""
    rate, _, servers = rule.weight.partition(" * ")
    names = {"phases": PHASE_LAWS, "one clock": OTHER_LAWS, "many clocks": PHASE_LAWS + OTHER_LAWS}[family]
    law = _time_law(rng.choice(names), 1 / float(rate))
    if family == "many clocks" and law.name in ("fixed", "exponential", "gamma", "weibull") and rng.random() < 0.3:
        law = replace(law, arguments=(*law.arguments[:-1], f"{law.arguments[-1]} * (1 - 0.5 * (jobs > 2))"))
    speeds = ["1", "1", "1 + (jobs > 1)"]
    if rule.name.startswith("serve"):
        speeds.append("up")
    return Clock(law, copies=servers if servers and family != "one clock" else "1", speed=rng.choice(speeds))


def _time_law(name, mean):
    """A law of this name with about this mean."""
    arguments = {
        "fixed": [mean],
        "exponential": [mean],
        "erlang": [2, mean],
        "hyperexponential": [[2, 1], [mean / 2, 2 * mean]],
        "gamma": [1.5, mean],
        "lognormal": [mean, mean / 2],
        "weibull": [2, mean],
        "pareto": [6, 0.75 * mean],
        "uniform": [mean / 4, 1.75 * mean],
        "triangular": [0, mean / 2, 2.5 * mean],
        "empirical": [[mean / 2, mean / 2, 2 * mean]],
    }
    return _law(name, *arguments[name])


def _in_time(rng, model):
    """The model with time in some weights, a guard and the rewards. Without a period, time soon has no more effect."""
    unit, in_steps = model.params["unit"], model.kind == "dtmc"
    period = rng.choice([None, 2 * unit, 3 * unit, 3 * unit])
    values = rng.choice([[0.5, 1.5], [2, 0] if period else [2, 0, 1]])
    lets = {"shift": f"schedule({values}, {period / 2 if period else unit})"}
    if period:
        lets["wave"] = f"(1 + {WAVE_CEILING - 1} * sin(2 * pi * time / {period}))"
    rated = [rule.name for rule in model.rules if rule.weight and not rule.name.startswith("quit")]
    factors = {name: rng.choice(list(lets)) for name in ("arrive", rng.choice(rated))}
    gated, gate = rng.choice(model.rules).name, rng.choice([f"time >= {unit * GRID}", f"time >= {unit}"])

    def changed(rule):
        weight = f"{rule.weight} * {factors[rule.name]}" if rule.name in factors else rule.weight
        guard = " and ".join(filter(None, [rule.guard, gate])) if rule.name == gated else rule.guard
        return replace(rule, weight=weight, guard=guard)

    rules, cost = list(map(changed, model.rules)), model.lets["cost"]
    if not in_steps:
        times, guard = rng.choice([(0,), (1,), (0.5, 1.5)]), rng.choice([None, "up == 1"])
        delivery = Rule("deliver", {"b": _added("b", 2, model.capacities)}, guard, at=times)
        rules.insert(rng.randrange(len(rules) + 1), delivery)
        cost += " + flow(deliver)"
    load = f"({model.lets['load']}) * {rng.choice([*lets, f'(1 + (time < {unit}))'])}"
    lets |= model.lets | {"load": load, "cost": cost}
    return replace(model, lets=lets, rules=rules, period=period, grid=1 if in_steps else GRID)


def _in_steps(rng, model):
    """The dtmc whose weights are the model's rates, or whose probabilities are in proportion to them."""
    if rng.random() < 0.5:
        return replace(model, weight_word="weight", rules=[*model.rules, Rule("idle", {}, weight="1")])
    bound = " + ".join(rule.weight for rule in model.rules)
    rules = [replace(rule, weight=f"{rule.weight} / bound") for rule in model.rules]
    rules.append(Rule("idle", {}, weight="rest"))
    return replace(model, weight_word="prob", lets=model.lets | {"bound": f"0.5 + {bound}"}, rules=rules)


def _lets(rng, stations, rules):
    """`jobs` and `load` are functions of the state. `out` is a flow, and `cost` mixes all of them with another."""
    clocked = [rule for rule in rules if rule.clock]
    out, other = rng.choice(clocked or rules), rng.choice(rules)
    return {
        "jobs": " + ".join(stations),
        "load": rng.choice(["jobs + 2 * (up == 0)", "a * up + b", "min(jobs, 3)", "1 + a * a"]),
        "out": f"flow({out.name})",
        "cost": f"0.5 * load + 2 * out + {rng.choice(['1', '(1 + b)'])} * flow({other.name})",
    }


def _queries(rng, model):
    crowded = rng.choice(["jobs >= 3", "a >= 2", "a + b >= 3"])
    down = "up == 0"
    level = rng.choice(["load", "jobs", "load + flow(arrive)"])
    queries = {
        "long_load": LongRunMean(rng.choice(["load", crowded, "up"])),
        "long_out": LongRunMean("out"),
        "long_cost": LongRunMean("cost"),
        "level_at": MeanAt(level, "t"),
        "out_by": Total("out", deadline="t"),
        "out_by_twice": Total("out", deadline="2 * t"),
        "cost_by": Total("cost", rng.choice([None, crowded]), deadline="t + unit"),
        "crowded_by": Reach(crowded, rng.choice([None, down]), rng.choice([None, "unit"]), deadline="t"),
        "crowded_first": Reach(crowded, before=down),
        "until_crowded": Total(rng.choice(["1", "cost", "1 + out"]), until=crowded),
        "long_given": LongRunMean("load", given=f"time < {model.params['unit']}" if model.period else "up == 1"),
        "given_at": MeanAt("jobs", "t", given="up == 1"),
        "cost_within": MeanWithin("cost", "t"),
        "given_within": MeanWithin("load", "t", given="up == 1"),
    }
    if all(_surely_has_phases(rule.clock) for rule in model.rules if rule.clock):
        discount = rng.choice([{"rate": "0.5 / unit"}, {"factor": "1 - 0.4 / unit"}])
        queries["present_cost"] = Discounted("cost", **discount)
        queries["present_out"] = Discounted("out", **discount)
    return queries


def _surely_has_phases(clock):
    """Whether the clock can be written with rates, whatever the other rules do. Only then is there a `discounted`."""
    is_constant = not any("jobs" in argument for argument in clock.law.arguments)
    return clock.law.name in PHASE_LAWS and is_constant and (clock.copies == "1" or clock.law.name == "exponential")
