"""Finite models: the time to build and solve, with a warm cache. Our answers are held to 1e-8 of SciPy's refined
solve on Storm's matrix (cluster: of its published value). "Cold" has cached only what does not depend on the model.
"""

import math
import time
from dataclasses import dataclass
from statistics import geometric_mean

from speed_parts import models, ours, storm
from speed_parts.processes import Run, apart, fastest
from speed_parts.table import Row, Target, check, faster, number, seconds

FILES = "tandem, fms, polling.14, kanban, cluster and majority (.prism) of the Quantitative Verification Benchmark Set"
_STORM_RTOL = 1e-2  # shows only that it solved the same problem; the row gives its error


@dataclass(frozen=True)
class Case:
    name: str
    constants: str
    reward: str = ""
    condition: str = ""
    direct: bool = False  # whether the reference solve factorises
    published: float | None = None


_WAITING = "s1=1 & !(s=1 & a=1)"
_LARGE = (
    Case("tandem", "c=255", reward="customers", direct=True),
    Case("fms", "n=5", reward="productivity"),
    Case("polling.14", "", condition=_WAITING),
    Case("kanban", "t=4", reward="throughput"),
    Case("cluster", "N=128", condition='"premium"', published=0.9979378911),
)
_SMALL = (Case("tandem", "c=15", reward="customers", direct=True), Case("polling.3", "", condition=_WAITING))


def missing_files(settings):
    names = (f"{case.name}.prism" for case in (_SMALL if settings.quick else _LARGE))
    return [name for name in names if not (settings.prism / name).is_file()]


def against_storm(what, mine, peer, least, truth, rtol):
    """A row for one of Storm's settings. Our answer is held to `rtol`."""
    errors = ["" if run.stopped else f", error {abs(run.value / truth - 1):.0e}" for run in (mine, peer)]
    target = faster(peer.seconds / mine.seconds, least, lower_bound=peer.stopped)
    faults = check(truth, mine, rtol=rtol) + check(truth, peer, rtol=_STORM_RTOL)
    return Row(what, seconds(mine) + errors[0], seconds(peer) + errors[1], target, (mine, peer), faults)


def public_models(settings):
    if not settings.prism:
        yield Row("the public PRISM models", "not run: give --prism", "", Target(""))
        return
    results = []
    for case in _SMALL if settings.quick else _LARGE:
        path = settings.prism.resolve() / f"{case.name}.prism"
        problem = storm.Problem(path, case.constants, case.reward, case.condition)
        arguments = [path, "--query", problem.query, "--estimator", "exact", "--threads", 1]
        arguments += ["--set", case.constants] if case.constants else []
        cache = ours.cold_cache()
        cold, first = ours.command(*arguments, cache=cache)
        fast = storm.solve(problem, settings.peer_limit, fast=True)
        warm, second = ours.command(*arguments, cache=cache)
        default = storm.solve(problem, settings.peer_limit, fast=False)
        mine, truth = fastest([second, first]), case.published or storm.reference(problem, direct=case.direct)

        name = f"{case.name} {case.constants}".strip()
        yield against_storm(f"{name}, {mine.states:,} states, against Storm's fast setting", mine, fast, 1, truth, 1e-8)
        yield against_storm(f"{name}, against Storm's default", mine, default, None, truth, 1e-8)
        whole = f"{seconds(cold)} cold, {seconds(warm)} warm"
        yield Row(f"{name}, whole process", whole, "", Target(""), (warm,), check(truth, cold, warm, rtol=1e-8))
        results.append((mine, fast, default))

    mine, fast, default = zip(*results, strict=True)
    for name, peer, least in (("fast setting", fast, 3), ("default", default, 10)):
        us, them = (geometric_mean(run.seconds for run in runs) for runs in (mine, peer))
        stopped = any(run.stopped for run in peer)
        times = seconds(Run(us)), seconds(Run(them, stopped=stopped))
        yield Row(f"geometric mean, against Storm's {name}", *times, faster(them / us, least, lower_bound=stopped))


def enumeration(settings):
    for dimensions, edge in ((2, 100),) if settings.quick else ((2, 1400), (3, 180)):
        run, expected = apart(_enumerate, dimensions, edge), math.comb(edge + dimensions, dimensions)
        rate = run.states / run.seconds
        yield Row(
            f"enumeration and assembly of a {dimensions}-D lattice, {expected:,} states",
            f"{number(rate / 1e6)} M states/s",
            "",
            Target("≥ 2 M states/s", rate >= 2e6),
            (run,),
            () if run.states == expected else (f"{run.states:,} states",),
        )


def _enumerate(dimensions, edge):
    from cosimla_dsl.simulation.space import Space

    program, initial = ours.program_of(models.LINE, n=dimensions, M=edge)

    def once():
        started = time.perf_counter()
        space = Space(program)
        space.explore(initial, "truncation")
        rows = space.exact_rows()
        return Run(time.perf_counter() - started, states=int(rows.known.sum()))

    return fastest([once() for _ in range(3)])  # the first may compile


COMPARISONS = (public_models, enumeration)
