"""Against the release a9ab738, in turns. Each side has its own cache and byte-compiled sources. Steps are on one
thread, and their rates include the checks and the solve. The very first run is a whole process, with default threads.
"""

import math
import sys
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean

from speed_parts import models, ours
from speed_parts.processes import FailedRunError, further_steps, in_turn, new_folder, process
from speed_parts.table import Row, check, costlier, faster, number, seconds, step_costs, step_rate

COMMIT = "a9ab738"
_REPOSITORY = Path(__file__).resolve().parents[3]

# One service a slot, and Poisson arrivals. The mean is m² / (2 (1 - m)).
POISSON_SLOTS = """dtmc poisson_slots
param m = 0.9
state n in 0..
rule slot prob 1 draw z ~ poisson(m): n = max(n + z - 1, 0)
truncation n <= 30
query queue = mean(n)
"""

# Particles hop along L sites. The current is (L + 2) / (4 L + 2).
EXCLUSION = """ctmc exclusion
param L = 50
state s[L] in bool
rule enter when not s[1] rate 1: s[1] = true
rule hop for i in 1..L-1 when s[i] and not s[i+1] rate 1: s[i] = false, s[i+1] = true
rule exit when s[L] rate 1: s[L] = false
query current = mean(flow(exit))
"""

# P(n >= 60) is 2^-60. The tilt swaps the two rates on the way up.
RARE = """ctmc rare
param lambda = 0.5
param mu = 1
state n in 0..
rule arrive rate lambda: n += 1
rule serve when n > 0 rate mu: n -= 1
truncation n <= 20
param k = 5
regeneration n <= k
tilt arrive = if origin(n) >= k then mu else lambda
tilt serve = if origin(n) >= k then lambda else mu
tilt until n >= 60
query overflow = mean(n >= 60)
"""

# Glauber dynamics on a ring of L spins.
SPINS = """ctmc spins
param L = 200
param beta = 1
state s[L] in 0..1
let spin(i) = 2 * s[(i - 1) % L + 1] - 1
rule flip for i in 1..L rate 1 / (1 + exp(2 * beta * spin(i) * (spin(i-1) + spin(i+1)))): s[i] = 1 - s[i]
query bond = mean(sum(spin(i) * spin(i+1) for i in 1..L)) / L
"""


def _bond(length):
    """The mean product of two neighbours in SPINS, from the transfer matrix."""
    t = math.tanh(1)
    return (t + t ** (length - 1)) / (1 + t**length)


@dataclass(frozen=True)
class Side:
    packages: Path  # the folder that holds cosimla_dsl; it is all of this side's PYTHONPATH
    cache: Path

    def solve(self, text, **options):
        return ours.solve(text, cache=self.cache, packages=self.packages, **options)

    def very_first_run(self, path):
        return ours.command(path, cache=new_folder(), packages=self.packages)


def _side(packages):
    package = packages / "cosimla_dsl"
    process([sys.executable, "-m", "compileall", "-q", package])
    where = process([sys.executable, "-c", "import cosimla_dsl; print(cosimla_dsl.__file__)"], packages=packages)
    if (found := Path(where.text.strip()).parent) != package:
        raise FailedRunError(f"Python imports {found}, not {package}")
    return Side(packages, new_folder())


def _install():
    folder, source = new_folder(), f"git+{_REPOSITORY.as_uri()}@{COMMIT}"
    process([sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder, source])
    return folder


@cache
def _sides(installed):
    """Ours, and the release's."""
    mine, theirs = Path(find_spec("cosimla_dsl").origin).resolve().parents[1], (installed or _install()).resolve()
    if mine == theirs:
        raise FailedRunError(f"both sides would run the package in {mine}")
    return _side(mine), _side(theirs)


def general_step(settings):
    sides, rates = _sides(settings.release), []
    for name, text, estimator, steps, truth in (
        ("Poisson arrivals in slots", POISSON_SLOTS, "cosimla", 50_000_000, 0.9**2 / (2 * 0.1)),
        ("40 species, 80 rules", models.MANY_SPECIES, "time-average", 100_000_000, models.MANY_SPECIES_MEAN),
        ("exclusion on 50 sites", EXCLUSION, "time-average", 100_000_000, 52 / 202),
        ("a rare overflow, with a tilt", RARE, "semi-regen", 50_000_000, 2.0**-60),
    ):
        steps = steps // 25 if settings.quick else steps
        contenders = (partial(side.solve, text, estimator=estimator, steps=steps) for side in sides)
        runs = mine, theirs = in_turn(settings, *contenders, rounds=2)
        what, target = f"{name}, {steps:.0e} steps of `{estimator}`", faster(mine.step_rate / theirs.step_rate, 2)
        yield Row(what, step_rate(mine), step_rate(theirs), target, runs, check(truth, *runs))
        rates.append((mine.step_rate, theirs.step_rate))
    us, them = map(geometric_mean, zip(*rates, strict=True))
    yield Row("geometric mean", *(f"{number(rate / 1e6)} M steps/s" for rate in (us, them)), faster(us / them, 3))


def long_family(settings):
    """A step that looked at every rule would cost 16 times as much."""
    steps, lengths = 1_000_000 if settings.quick else 5_000_000, (800, 50)
    solve = partial(_sides(settings.release)[0].solve, SPINS, estimator="time-average")
    long, short = further_steps(settings, *((partial(solve, params={"L": length}), steps) for length in lengths))
    what = f"ours alone: a step with {lengths[0]} spins against {lengths[1]}, from the difference of two run lengths"
    yield step_costs(what, long, short, check(_bond(lengths[0]), long) + check(_bond(lengths[1]), short), most=2)


def very_first_run(settings):
    example = _REPOSITORY / "examples" / "tandem.chain"
    contenders = (partial(side.very_first_run, example) for side in _sides(settings.release))
    runs = mine, theirs = in_turn(settings, *contenders, rounds=2)
    what, target = "the README's example, on an empty cache", costlier(mine.seconds / theirs.seconds, 0.5)
    yield Row(what, seconds(mine), seconds(theirs), target, runs, check(models.TANDEM_MEAN, *runs))


COMPARISONS = (general_step, long_family, very_first_run)
