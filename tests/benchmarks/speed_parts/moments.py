"""Whole processes on models whose moment equations close, against the release, which simulates or enumerates."""

from functools import partial

from speed_parts import release
from speed_parts.cases import cases_in
from speed_parts.processes import in_turn
from speed_parts.table import Row, faster, seconds

_CLOSED = "everyday/gene", "everyday/cascade", "fields/cascade", "fields/noise", "fields/slow_genes"


def closed_equations(settings):
    for case in (case for folder in ("everyday", "fields") for case in cases_in(folder) if case.name in _CLOSED):
        contenders = [partial(_new_model, case, side, settings) for side in release.sides(settings)]
        mine, theirs = in_turn(settings, *contenders, rounds=1)
        faults = case.faults(mine, theirs) + (("it simulated",) if mine.steps else ())
        target = faster(theirs.seconds / mine.seconds, lower_bound=theirs.stopped)
        yield Row(case.name, seconds(mine), seconds(theirs), target, (mine, theirs), faults)


def _new_model(case, side, settings):
    return case.run(cache=side.cold_cache(), packages=side.packages, limit=3 if settings.quick else 15)


COMPARISONS = (closed_equations,)
