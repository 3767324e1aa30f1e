"""Random models of jobs in three places, with room for a few, in which every job can leave."""

import random

from plain_jobs import PLACES, Move, Rule

ROOM = 5
ORDERS = "first", "last", "any"


def random_model(seed, kind="ctmc"):
    """Return some rules, and the places of the sojourn."""
    rng = random.Random(seed)
    timing = "weight" if kind == "dtmc" else "rate"

    def take(source, target=""):
        return Move(rng.choice(ORDERS), source, target)

    def timed(*moves, when="0 == 0", each=""):
        is_clock = kind == "gsmp" and rng.random() < (0.8 if each else 0.2)
        return Rule("after" if is_clock else timing, rng.choice([0.5, 0.75, 1, 1.5]), list(moves), when, each)

    def service(source, target=""):
        if kind != "dtmc" and rng.random() < (0.7 if kind == "gsmp" else 0.35):
            return timed(Move("own", source, target), each=source)
        return timed(take(source, target))

    def arrival(*targets):
        moves = [Move("new", target=target) for target in targets]
        return Rule(timing, rng.choice([0.5, 1]), moves, f"a + b + c <= {ROOM - len(targets)}")

    def now(when, *moves):
        return Rule("now", "", list(moves), when)

    def line():
        return [arrival("a"), service("a", "b"), service("b", "c"), service("c")]

    def servers():
        start = now(f"b < {rng.randint(1, 2)}", take("a", "b"))
        return [arrival("a"), start, service("b", "c"), service("c"), service("a")]

    def blocking():
        unblock, start = now("c < 1", take("b", "c")), timed(take("a", "b"), when="b < 2")
        return [arrival("a"), unblock, start, service("c")]

    def preemption():
        """The jobs of c push the one in b, which is served, back to a."""
        push, start = now("c > 0", take("b", "a")), now("b + c == 0", take("a", "b"))
        return [arrival("a"), arrival("c")._replace(value=0.25), push, start, service("b"), service("c")]

    def gate():
        admit = now("b == 0 and a > 0", Move("all", "a", "b"))
        return [arrival("a"), admit, service("b", "c"), now("c > 1", take("c"), take("c"))]

    def extra():
        one, other = rng.sample(PLACES, 2)
        both = "".join(sorted(one + other))
        choices = [
            arrival(one, one),
            arrival(one, other),
            service(one, one),
            service(one, other),
            service(one),
            timed(take(one, other), take(other, one)),
            timed(take(one, other), take(one)),
            timed(take(one, one), take(one, other)),
            timed(take(one), Move("new", target=one)),
            timed(take(one, other), when=f"{one} > {other}"),
            timed(Move("all", one, rng.choice([other, ""])), when=f"{one} > 1"),
            timed(take(one, other), Move("all", other, one)),
        ]
        if kind != "dtmc":
            third = rng.choice(["", *sorted(set(PLACES) - set(both))])
            timeout = timed(Move("own", both, third), each=both)
            if timeout.timing == "after":  # a short one could keep every job from its service
                timeout = timeout._replace(value=2)
            choices += [timeout] * (4 if kind == "gsmp" else 2)
        return rng.choice(choices)

    shapes = line, servers, blocking, preemption, gate
    rules = shapes[seed % len(shapes)]() + [extra() for _ in range(rng.randint(1, 3))]
    return rules, rng.choice(["a", "a", "b", "ab", "ab", "ac", "bc", "abc"])


def written(kind, rules, inside):
    """The model's text. S is the sojourn."""
    lines = [f"{kind} jobs", "state a, b, c in 0..", f"let S = sojourn({', '.join(inside)})"]
    return "\n".join(lines + [f"rule r{number} {rule}" for number, rule in enumerate(rules)])
