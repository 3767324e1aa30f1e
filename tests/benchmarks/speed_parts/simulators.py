"""The sampler's peers: a plain C loop, and rebop."""

import math
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from speed_parts.processes import Run, apart, new_folder, process


@cache
def c_program(name, *flags):
    program = new_folder() / name
    process(["cc", "-O3", "-march=native", *flags, "-o", program, Path(__file__).with_name(f"{name}.c"), "-lm"])
    return program


def c_loop(paths, edge=100):
    """Its answer is the product form's sum over A, plus each exit state's inflow times its paths' mean reward."""

    def law(a, b):
        return 0.05 * 0.95**a * 0.1 * 0.9**b

    run = process([c_program("tandem"), edge, paths])
    (seconds, steps), *rows = ([float(word) for word in line.split()] for line in run.text.splitlines())
    mean = sum(law(a, b) * (a + b) for a in range(edge + 1) for b in range(edge + 1 - a))
    variance = 0.0
    for a, reward, square, *_ in rows:
        inflow = 0.95 * law(a - 1, edge + 1 - a)
        mean += inflow * reward
        variance += inflow**2 * (square - reward**2) / paths
    return replace(run, seconds=seconds, steps=steps, value=mean, margin=1.96 * math.sqrt(variance))


@dataclass(frozen=True)
class Network:
    reactions: list  # (rate constant, reactants, products)
    initial: dict
    counted: list  # the species whose sum is the answer
    total_rate: float  # its stationary mean
    memory: float = 50  # a time after which that sum is all but independent of its past


GENE = Network(
    [(2.5, [], ["m"]), (4.0, ["m"], ["m", "p"]), (1.0, ["m"], []), (0.25, ["p"], [])],
    initial={"m": 2, "p": 40},
    counted=["p"],
    total_rate=2.5 + 10 + 2.5 + 10,
)
_SPECIES = [f"x{i}" for i in range(40)]
MANY_SPECIES = Network(
    [reaction for x in _SPECIES for reaction in ((5.0, [], [x]), (1.0, [x], []))],
    initial=dict.fromkeys(_SPECIES, 5),
    counted=_SPECIES,
    total_rate=40 * (5 + 5),
)


def rebop(network, steps, *, sparse):
    return apart(_rebop, network, steps, sparse)


def _rebop(network, steps, sparse):
    import rebop

    system = rebop.Gillespie()
    for reaction in network.reactions:
        system.add_reaction(*reaction)
    # To count its steps rebop would have to record them, which slows it. So it runs for the time in which it makes
    # that many on average, and records a few states, too far apart to be correlated.
    duration = steps / network.total_rate
    samples = min(1000, int(duration / network.memory))

    system.run(network.initial, 1.0, 1, rng=1)  # the first call imports more
    started = time.perf_counter()
    path = system.run(network.initial, duration, samples, rng=1, sparse=sparse)
    seconds = time.perf_counter() - started
    counts = sum(path[name].values[1:] for name in network.counted)
    margin = 1.96 * float(counts.std(ddof=1)) / math.sqrt(samples)
    return Run(seconds, float(counts.mean()), margin, steps, text="sparse" if sparse else "dense")
