"""Events a second of paths to a deadline, by `--estimator simulation`, against the faster of rebop's modes. In a
cascade each species turns into the next. In a binding network each is made and lost, and pairs bind to form the next
pair's first member. Both are complex balanced, so their counts become independent and Poisson. A whole solve includes
its pilot runs and checks, but not compiling; the steady rate is from the difference of two run lengths.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from string import Template

from speed_parts import ours, simulators
from speed_parts.simulators import Network
from speed_parts.table import Row, check, faster, step_rate

_LEVEL = 10  # the first count of each species, and its mean in the long run
_MEMORY = 5  # each molecule changes at a rate of 1 or more, so the counts forget their past within this time
_SHORTEST_PEER = 20 * _MEMORY  # the least time that rebop simulates

# The means of a linear network that starts at their fixed point stay there.
_CASCADE = Template("""ctmc cascade
state x[$size] in 0.. init 10
rule make rate 10: x[1] += 1
rule pass for i in 1..$size - 1 rate x[i]: x[i] -= 1, x[i + 1] += 1
rule lose rate x[$size]: x[$size] -= 1
query last = mean(x[$size] at 20)
""")
# Every molecule is lost at the rate 1, so the start is forgotten long before the time 20.
_BINDING = Template("""ctmc binding
state x[$size] in 0.. init 10
rule make for i in 1..$size rate 10: x[i] += 1
rule lose for i in 1..$size rate x[i]: x[i] -= 1
rule bind for i in 1..$pairs rate 0.2 * x[2 * i - 1] * x[2 * i]: x[2 * i - 1] -= 1, x[2 * i] -= 1, x[2 * i + 1] += 1
rule part for i in 1..$pairs rate 2 * x[2 * i + 1]: x[2 * i - 1] += 1, x[2 * i] += 1, x[2 * i + 1] -= 1
query all = mean(sum(x) at 20)
""")


def _species(size):
    return [f"x{i}" for i in range(size)]


def _network(reactions, species, counted):
    """Under the Poisson law, a reaction of distinct reactants has its constant times their means as its mean rate."""
    total_rate = sum(constant * _LEVEL ** len(reactants) for constant, reactants, _ in reactions)
    return Network(reactions, dict.fromkeys(species, _LEVEL), counted, total_rate, _MEMORY)


def _cascade(size):
    x = _species(size)
    reactions = [(10.0, [], x[:1]), *((1.0, [a], [b]) for a, b in pairwise(x)), (1.0, x[-1:], [])]
    return _CASCADE.substitute(size=size), _network(reactions, x, x[-1:])


def _binding(size):
    x, pairs = _species(size), (size - 1) // 2
    reactions = [reaction for each in x for reaction in ((10.0, [], [each]), (1.0, [each], []))]
    for first, second, bound in (x[2 * i : 2 * i + 3] for i in range(pairs)):
        reactions += (0.2, [first, second], [bound]), (2.0, [bound], [first, second])
    return _BINDING.substitute(size=size, pairs=pairs), _network(reactions, x, x)


def _rebop(network, settings):
    """The faster of its modes. The dense one visits all species in each reaction, so it is not tried on 300."""
    size = len(network.initial)
    steps = max((0 if settings.quick else 5e7) / size, _SHORTEST_PEER * network.total_rate)
    modes = (True, False) if size < 100 else (True,)
    runs = [simulators.rebop(network, steps, sparse=sparse) for sparse in modes]
    return max(runs, key=lambda run: run.step_rate)


def _row(what, mine, other, least, faults, note=""):
    target = faster(mine.step_rate / other.step_rate, least)
    return Row(what, step_rate(mine), step_rate(other) + note, target, (mine, other), faults)


def _rows(settings, build, size, steps):
    text, network = build(size)
    what, truth = f"{build.__name__[1:]}, {size} species, {len(network.reactions)} rules", _LEVEL * len(network.counted)
    solve = partial(ours.solve, text, estimator="simulation", steps=steps // 100 if settings.quick else steps)
    one, two, peer = solve(), solve(threads=2), _rebop(network, settings)
    yield _row(f"{what}: a whole solve", one, peer, 4, check(truth, one, peer), f" ({peer.text})")
    if not settings.quick:  # a quick run has only the fewest paths
        short = solve(steps=steps // 10)
        further = replace(one, seconds=one.seconds - short.seconds, steps=one.steps - short.steps)
        yield _row("its steady rate", further, peer, 4, check(truth, short), f" ({peer.text})")
    digits = () if two.value == one.value else (f"{two.value!r} on two threads, and {one.value!r} on one",)
    yield _row("the whole solve on two threads, against one", two, one, 1.8, digits)


def cascades(settings):
    for size, steps in (10, 1_000_000_000), (40, 350_000_000), (300, 250_000_000):
        yield from _rows(settings, _cascade, size, steps)


def binding_networks(settings):
    for size, steps in (10, 700_000_000), (40, 200_000_000), (300, 150_000_000):
        yield from _rows(settings, _binding, size, steps)


COMPARISONS = (cascades, binding_networks)
