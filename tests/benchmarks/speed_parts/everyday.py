"""Whole processes on the models that people bring, to their tolerances, against the release. Both sides have their
own kernels in the cache, and compile the model. Each may use all cores.
"""

from functools import partial

from speed_parts import release
from speed_parts.cases import cases_in
from speed_parts.processes import in_turn, mean_run
from speed_parts.table import Row, faster, seconds

_NOISY_SECONDS = 3  # a run of the release that is shorter is repeated


def time_to_the_answer(settings):
    pairs = []
    for case in cases_in("everyday"):
        contenders = [partial(_new_model, case, side, settings) for side in release.sides(settings)]
        runs = in_turn(settings, *contenders, rounds=1)
        if runs[1].seconds < _NOISY_SECONDS:
            runs = in_turn(settings, *contenders)
        pairs.append(runs)
        yield _row(case.name, *runs, 1, case.faults(*runs))
    yield _row("geometric mean", *map(mean_run, zip(*pairs, strict=True)), 4)


def _new_model(case, side, settings):
    return case.run(cache=side.cold_cache(), packages=side.packages, limit=2 if settings.quick else settings.peer_limit)


def _row(what, mine, theirs, least, faults=()):
    target = faster(theirs.seconds / mine.seconds, least, lower_bound=theirs.stopped)
    return Row(what, seconds(mine), seconds(theirs), target, (mine, theirs), faults)


COMPARISONS = (time_to_the_answer,)
