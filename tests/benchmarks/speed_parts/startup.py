"""Whole processes on small models, on all cores: against the release, on models that neither side has compiled; and
against `python -c "import numba, scipy.sparse.linalg"`.
"""

import math
import sys
from functools import partial

from speed_parts import models, ours, release
from speed_parts.processes import in_turn, process, saved
from speed_parts.table import Row, Target, check, costlier, seconds

_HEAVY = ("numba", "numpy", "scipy")

# Runs the command, and then lists the modules that it loaded.
_WATCHED = """import sys
from cosimla_dsl import cli
try:
    status = cli.run(sys.argv[1:])
finally:
    print("\\n", *sys.modules)
sys.exit(status)
"""

# A queue with room for 20, whose law is in proportion to 0.9^n.
_FINITE = """ctmc finite
state n in 0..20
rule arrive when n < 20 rate 0.9: n += 1
rule serve when n > 0 rate 1: n -= 1
query waiting = mean(n)
"""
_PRISM = """ctmc
module queue
  n : [0..20] init 0;
  [] n < 20 -> 0.9 : (n'=n+1);
  [] n > 0 -> 1 : (n'=n-1);
endmodule
rewards "waiting" true : n; endrewards
"""
_FINITE_MEAN = 9 - 21 * 0.9**21 / (1 - 0.9**21)

# With as many servers as needed, n at time 1 is Poisson with mean 3 (1 - 1/e).
_DEADLINE = """ctmc deadline
state n in 0..
rule arrive rate 3: n += 1
rule serve rate n: n -= 1
query empty = mean(n == 0 at 1)
"""

# By Pollaczek and Khinchine, the mean is 1/2 + E[S²] / 4 if the service time S has the mean 1.
_CLOCKS = """gsmp clocks
state n in 0..
rule arrive rate 0.5: n += 1
rule serve when n > 0 after {law}: n -= 1
query waiting = mean(n)
"""


def new_models(settings):
    tandem = release.REPOSITORY / "examples" / "tandem.chain"
    uniform, lognormal = (_CLOCKS.format(law=law) for law in ("uniform(0, 2)", "lognormal(1, 0.5)"))
    for what, arguments, truth in (
        ("gene expression", [saved("gene.chain", models.GENE)], models.GENE_MEAN),
        ("a finite chain", [saved("finite.chain", _FINITE)], _FINITE_MEAN),
        ("a PRISM model", [saved("finite.prism", _PRISM), "--query", "R=? [ S ]"], _FINITE_MEAN),
        ("the README's example", [tandem], models.TANDEM_MEAN),
        ("a deadline", [saved("deadline.chain", _DEADLINE)], math.exp(-3 * (1 - 1 / math.e))),
        ("a uniform clock", [saved("uniform.chain", uniform)], 1 / 2 + (4 / 3) / 4),
        ("a lognormal clock", [saved("lognormal.chain", lognormal)], 1 / 2 + (5 / 4) / 4),
    ):
        contenders = (partial(_on_a_cold_cache, side, *arguments) for side in release.sides(settings))
        both = mine, theirs = in_turn(settings, *contenders, rounds=5)
        target = costlier(mine.seconds / theirs.seconds, 0.667)
        yield Row(f"not compiled before: {what}", seconds(mine), seconds(theirs), target, both, check(truth, *both))


def _on_a_cold_cache(side, *arguments):
    return ours.command(*arguments, cache=side.cold_cache(), packages=side.packages)


def very_first_run(settings):
    example = release.REPOSITORY / "examples" / "tandem.chain"
    contenders = (partial(side.very_first_run, example) for side in release.sides(settings))
    both = mine, theirs = in_turn(settings, *contenders, rounds=2)
    what, target = "the README's example, on an empty cache", costlier(mine.seconds / theirs.seconds, 1)
    yield Row(what, seconds(mine), seconds(theirs), target, both, check(models.TANDEM_MEAN, *both))


def runs(settings):
    model, warm = saved("gene.chain", models.GENE), ours.cold_cache()

    def run(cache):
        return ours.command(model, cache=cache)

    run(warm)
    imports = partial(process, [sys.executable, "-c", "import numba, scipy.sparse.linalg"])
    first, second, baseline = in_turn(settings, lambda: run(ours.cold_cache()), partial(run, warm), imports)
    for what, mine, most in (("first run of a new model", first, 4), ("second run", second, 1.5)):
        target = costlier(mine.seconds / baseline.seconds, most)
        yield Row(what, seconds(mine), seconds(baseline), target, (mine, baseline), check(models.GENE_MEAN, mine))


def light_commands(settings):
    for arguments in ([saved("gene.chain", models.GENE), "--check"], ["--help"]):
        run = process([sys.executable, "-c", _WATCHED, *arguments])
        heavy = [name for name in _HEAVY if name in run.text.splitlines()[-1].split()]
        found = f"{seconds(run)}, imports {', '.join(heavy) or 'none of them'}"
        yield Row(f"`{arguments[-1]}`", found, "", Target(f"imports none of {', '.join(_HEAVY)}", not heavy), (run,))


COMPARISONS = (new_models, very_first_run, runs, light_commands)
