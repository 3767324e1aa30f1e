"""`cosimla` with a large A, on queues in series, on all cores."""

import math
from functools import partial

from speed_parts import models, ours
from speed_parts.processes import in_turn
from speed_parts.table import Row, Target, check, costlier, seconds


def _line(n, rho, edge, **options):
    params = {"n": n, "rho": rho, "M": edge}
    return ours.solve(models.LINE, estimator="cosimla", params=params, threads=None, **options)


def _size(n, edge):
    return f"{math.comb(edge + n, n):,} states"


def _faults(run, truth, rtol):
    return check(truth, run) + (() if run.margin <= 1.1 * rtol * truth else ("the tolerance was missed",))


def given_sets(settings):
    cases = ((2, 0.98, 1400, 1e-7), (3, 0.9, 150, 1e-5), (5, 0.7, 30, 1e-4))
    for n, rho, edge, rtol in ((2, 0.8, 60, 1e-4),) if settings.quick else cases:
        run = _line(n, rho, edge, rtol=rtol)
        whole, faults = run.seconds + run.preparing, _faults(run, n * models.queue_mean(rho), rtol)
        what = f"{n}-D, ρ={rho}, {_size(n, edge)}, to {rtol:g}"
        yield Row(what, f"{whole:.3g} s with compiling", "", Target("< 30 s", whole < 30), (run,), faults)


def tenfold(settings):
    cases = ((2, 0.98, 446, 1413), (3, 0.9, 82, 180))
    for n, rho, *edges in ((3, 0.5, 16, 37),) if settings.quick else cases:
        # Few paths, so that the time is the linear algebra's.
        small, large = in_turn(settings, *(partial(_line, n, rho, edge, paths=100) for edge in edges), rounds=1)
        what = f"{n}-D, ρ={rho}: {_size(n, edges[1])} against {_size(n, edges[0])}"
        faults = check(n * models.queue_mean(rho), large, small)
        target = costlier(large.seconds / small.seconds, 20)
        yield Row(what, seconds(large), seconds(small), target, (large, small), faults)


def five_million(settings):
    rho, edge = (0.5, 30) if settings.quick else (0.95, 309)
    run = _line(3, rho, edge, rtol=1e-4, max_states=6_000_000)
    whole, gibibytes = run.seconds + run.preparing, run.mebibytes / 1024
    what, faults = f"3-D, ρ={rho}, {_size(3, edge)}, to 0.0001", _faults(run, 3 * models.queue_mean(rho), 1e-4)
    yield Row(f"{what}: time", f"{whole:.3g} s with compiling", "", Target("< 90 s", whole < 90), (run,), faults)
    yield Row(f"{what}: memory", f"{gibibytes:.3g} GiB", "", Target("< 3 GiB", gibibytes < 3), (run,), faults)


COMPARISONS = (given_sets, tenfold, five_million)
