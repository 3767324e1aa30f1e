"""Time-bounded properties: whole process against whole process, once each. Ours has never compiled the model, and runs
at --rtol 1e-6 with its default threads. Both answers are held to 1e-5 of each other.
"""

from speed_parts import models, ours, storm
from speed_parts.processes import Run, apart, mean_run
from speed_parts.table import Row, Target, check, costlier, faster, seconds

FILES = "cluster", "polling.14", "majority"
_LARGE = (
    ("cluster", "N=64", 'P=? [ F<=2000 !"minimum" ]'),
    ("cluster", "N=16", 'R{"num_repairs"}=? [ C<=2000 ]'),
    ("polling.14", "", 'R{"waiting"}=? [ C<=16 ]'),
    ("majority", "", "P=? [ F<=2100 ((EE > 40) & (CC < 20)) ]"),
)
_SMALL = (("cluster", "N=2", 'P=? [ F<=20 !"minimum" ]'),)
_LINE = models.LINE + "\nparam t = 1\nquery waiting = mean(sum(q) at t)"


def public_models(settings):
    if not settings.prism:
        yield Row("the public PRISM models", "not run: give --prism", "", Target(""))
        return
    pairs = []
    for name, constants, query in _SMALL if settings.quick else _LARGE:
        path = settings.prism.resolve() / f"{name}.prism"
        arguments = [path, "--query", query, "--rtol", 1e-6, *["--set", constants] * bool(constants)]
        mine = ours.command(*arguments, cache=ours.cold_cache())
        peer = storm.command(path, constants, query)
        faults = check(peer.value, mine, rtol=1e-5)
        what = f"{name} {constants}, `{query}`"
        yield Row(what, seconds(mine), seconds(peer), faster(peer.seconds / mine.seconds, 1.5), (mine, peer), faults)
        pairs.append((mine, peer))
    runs = mine, peer = tuple(map(mean_run, zip(*pairs, strict=True)))
    yield Row("geometric mean", seconds(mine), seconds(peer), faster(peer.seconds / mine.seconds, 3), runs)


def _sweep(times):
    """The time of the sweep itself, without start-up, and its last answer."""
    import cosimla_dsl

    model, options = cosimla_dsl.loads(_LINE), {"query": "waiting", "rtol": 1e-6, "seed": 1}
    model.solve(params={"t": 1}, **options)
    swept = model.sweep({"t": times}, **options)
    return Run(sum(each.work.seconds for each in swept.results), swept[-1].result["waiting"].value)


def sweep(settings):
    last = 20 if settings.quick else 2000
    runs = swept, alone = apart(_sweep, [last * k / 100 for k in range(1, 101)]), apart(_sweep, [last])
    what, target = "a sweep over 100 times, against its last point alone", costlier(swept.seconds / alone.seconds)
    yield Row(what, seconds(swept), seconds(alone), target, runs, check(alone.value, swept, rtol=1e-6))


COMPARISONS = (public_models, sweep)
