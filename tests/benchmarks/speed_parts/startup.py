"""Whole processes on a small model (gene expression, no sets, no options), on all cores,
against `python -c "import numba, scipy.sparse.linalg"`.
"""

import sys
from functools import partial

from speed_parts import models, ours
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


COMPARISONS = (runs, light_commands)
