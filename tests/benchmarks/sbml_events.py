"""Compare random SBML models that have events with a direct simulation of the queue in SBML's specification.

    python tests/benchmarks/sbml_events.py FIRST_SEED LAST_SEED

Each line gives the largest difference between the means, in standard errors.
"""

import math
import random
import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "languages" / "sbml"))

from event_queue import NeverEnds, Undefined, random_events, simulated, written

from cosimla_dsl import load
from cosimla_dsl.errors import CosimlaError

PATHS, END = 4000, 4.25


def compare(seed: int) -> str:
    chance = random.Random(seed)
    events = random_events(chance, delays=seed % 2 == 1, times=seed % 3 > 0)
    try:
        ends = [simulated(events, END, chance) for _ in range(PATHS)]
    except (NeverEnds, Undefined) as error:
        return f"skipped: {type(error).__name__}"
    queries = {"a": "A", "b": "B", "c": "k", "d": "A * B"}
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "events.xml").write_text(written(events))
        asked = [f"{name} = mean({value} at {END})" for name, value in queries.items()]
        try:
            result = load(path).solve(query=asked, rtol=0.01, atol=0.01, seed=1, threads=1)
        except CosimlaError as error:
            return f"ERROR {error.message}"
    distances = []
    for name, formula in queries.items():
        sample, answer = [eval(formula, {}, end) for end in ends], result[name]
        error = math.hypot(statistics.stdev(sample) / math.sqrt(PATHS), (answer.high - answer.low) / 4, 1 / PATHS)
        distances.append(abs(statistics.fmean(sample) - answer.value) / error)
    return f"{max(distances):.1f} {'DIFFERS' * (max(distances) > 4)}"


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        print(seed, compare(seed), flush=True)
