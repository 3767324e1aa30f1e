"""Finite models: whole process against whole process, the fastest of four runs each. Ours has its default threads, and
a cache that holds only what does not depend on the model. Our answers are held to 1e-8 of the reference values.
"""

import math
import time
from dataclasses import dataclass
from functools import partial

from speed_parts import models, ours, storm
from speed_parts.processes import Run, apart, best_of, in_turn, mean_run
from speed_parts.table import Row, Target, check, faster, number, seconds

FILES = "tandem, fms, polling.14, kanban, cluster and majority (.prism) of the Quantitative Verification Benchmark Set"
_STORM_RTOL = 1e-2  # shows only that it solved the same problem; the row gives its error


@dataclass(frozen=True)
class Case:
    name: str
    constants: str
    truth: float
    reward: str = ""
    condition: str = ""
    direct: bool = False  # whether the reference solve factorises
    published: bool = False  # whether `truth` is the benchmark set's published result


@dataclass(frozen=True)
class Rival:
    """A setting of Storm, with our targets against it: on each model, and in geometric mean."""

    name: str
    fast: bool
    least: float | None = None
    least_in_mean: float | None = None


_FAST = Rival("fast setting", fast=True, least=1.2, least_in_mean=2.5)
_DEFAULT = Rival("default", fast=False)
_WAITING = "s1=1 & !(s=1 & a=1)"
# A truth that is not published is what `storm.reference` gives: SciPy's refined solve on Storm's matrix.
# --solve-references computes those anew.
_LARGE = (
    Case("tandem", "c=255", 255.82809698, reward="customers", direct=True),
    Case("fms", "n=5", 74.3734869239, reward="productivity"),
    Case("polling.14", "", 0.132543735792, condition=_WAITING),
    Case("kanban", "t=4", 0.275889753105, reward="throughput"),
    Case("cluster", "N=128", 0.9979378911, condition='"premium"', published=True),
)
_SMALL = (
    Case("tandem", "c=15", 15.7985929272, reward="customers", direct=True),
    Case("polling.3", "", 0.1308020365834841, condition=_WAITING, published=True),
)


def missing_files(settings):
    names = (f"{case.name}.prism" for case in (_SMALL if settings.quick else _LARGE))
    return [name for name in names if not (settings.prism / name).is_file()]


def against_storm(what, mine, peer, least, truth, rtol):
    """A row for one of Storm's settings. Our answer is held to `rtol`."""
    errors = ["" if run.stopped else f", error {abs(run.value / truth - 1):.0e}" for run in (mine, peer)]
    target = faster(peer.seconds / mine.seconds, least, lower_bound=peer.stopped)
    faults = check(truth, mine, rtol=rtol) + check(truth, peer, rtol=_STORM_RTOL)
    return Row(what, seconds(mine) + errors[0], seconds(peer) + errors[1], target, (mine, peer), faults)


def _new_model(problem):
    arguments = [problem.path, "--query", problem.query, "--estimator", "exact"]
    arguments += ["--set", problem.constants] if problem.constants else []
    return ours.command(*arguments, cache=ours.cold_cache())


def public_models(settings):
    if not settings.prism:
        yield Row("the public PRISM models", "not run: give --prism", "", Target(""))
        return
    rivals = [_FAST, _DEFAULT] if settings.storm_default else [_FAST]
    results = []
    for case in _SMALL if settings.quick else _LARGE:
        path = settings.prism.resolve() / f"{case.name}.prism"
        problem = storm.Problem(path, case.constants, case.reward, case.condition)
        anew = settings.solve_references and not case.published
        truth = storm.reference(problem, direct=case.direct) if anew else case.truth
        by_storm = partial(storm.command, path, case.constants, problem.query, limit=settings.peer_limit)
        contenders = (partial(by_storm, fast=rival.fast) for rival in rivals)
        runs = mine, *peers = in_turn(settings, partial(_new_model, problem), *contenders, rounds=4)
        name = f"{case.name} {case.constants}".strip()
        for rival, peer in zip(rivals, peers, strict=True):
            what = f"{name}, {mine.states:,} states, against Storm's {rival.name}"
            yield against_storm(what, mine, peer, rival.least, truth, 1e-8)
        results.append(runs)

    mine, *peers = map(mean_run, zip(*results, strict=True))
    for rival, peer in zip(rivals, peers, strict=True):
        target = faster(peer.seconds / mine.seconds, rival.least_in_mean, lower_bound=peer.stopped)
        yield Row(f"geometric mean, against Storm's {rival.name}", seconds(mine), seconds(peer), target, (mine, peer))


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

    return best_of(3, once)  # the first may compile


COMPARISONS = (public_models, enumeration)
