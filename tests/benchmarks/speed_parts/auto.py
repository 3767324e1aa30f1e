"""Whole processes with `auto`, against the fastest estimator that can be named. A model that asks for no tolerance is
run to twice the width of its `#:` line, which the default work reaches. The estimator that `auto` reports goes first,
and each other is stopped once it has taken half as long as `auto`, or longer than the best. One that refuses, warns or
misses the tolerance has lost.
"""

import json
from contextlib import suppress
from dataclasses import replace

from speed_parts.cases import cases_in
from speed_parts.processes import FailedRunError
from speed_parts.table import Row, Target, number, seconds

_ESTIMATORS = "cosimla", "exact", "control-variates", "time-average", "multilevel", "semi-regen", "simulation"
_WARMING_SECONDS = 1
_QUICK_CASES = "everyday/gene", "fields/priorities"


def against_the_best_named(settings):
    for case in (*cases_in("everyday"), *cases_in("fields")):
        if not settings.quick or case.name in _QUICK_CASES:
            try:
                yield _row(_with_tolerance(case), settings)
            except FailedRunError as failure:
                yield Row(case.name, "", "", Target(""), faults=(str(failure),))


def _with_tolerance(case):
    if "--rtol" in case.options:
        return case
    return replace(case, options=(*case.options, "--rtol", str(2 * case.within)), within=2 * case.within)


def _row(case, settings):
    with suppress(FailedRunError):  # a brief run first, so that `auto` does not alone pay for compiling the model
        case.run(limit=_WARMING_SECONDS)
    mine = case.run(limit=settings.peer_limit)
    if mine.stopped:
        return Row(case.name, seconds(mine), "", Target("undecided, raise --peer-limit", False), (mine,))
    chosen = json.loads(mine.text)["estimator"]
    winner, best = _fastest_named(case, chosen, mine.seconds)
    if not best:
        baseline = f"none within {number(mine.seconds / 2)} s"
        return Row(case.name, f"{seconds(mine)}, {chosen}", baseline, Target("", True), (mine,), case.faults(mine))
    allowed = 2 * best.seconds + 1
    target = Target(
        f"≤ {number(allowed)} s", mine.seconds <= allowed, f"{number(mine.seconds / best.seconds)}× as long"
    )
    figures = f"{seconds(mine)}, {chosen}", f"{seconds(best)}, {winner}"
    return Row(case.name, *figures, target, (mine, best), case.faults(mine, best))


def _fastest_named(case, first, auto_seconds):
    """The name and the run of the fastest estimator that answers with no warning; or twice None."""
    winner = best = None
    for estimator in sorted(_ESTIMATORS, key=lambda each: each != first):
        limit = (
            2 * auto_seconds if estimator == first else min(auto_seconds / 2, best.seconds if best else auto_seconds)
        )
        with suppress(FailedRunError):
            named = case.run("--estimator", estimator, limit=limit)
            if not (named.stopped or json.loads(named.text)["warnings"]):
                winner, best = estimator, named
    return winner, best


COMPARISONS = (against_the_best_named,)
