"""Time-bounded properties: whole process against whole process. Ours has never compiled the model, runs at --rtol 1e-6
and may use two cores; Storm uses one. Both answers are held to 1e-5 of each other.
"""

import sys
from statistics import geometric_mean

from speed_parts import models, ours
from speed_parts.processes import Run, process
from speed_parts.table import Row, Target, check, faster, number, seconds

FILES = "cluster", "polling.14", "majority"
_LARGE = (
    ("cluster", "N=64", 'P=? [ F<=2000 !"minimum" ]'),
    ("cluster", "N=16", 'R{"num_repairs"}=? [ C<=2000 ]'),
    ("polling.14", "", 'R{"waiting"}=? [ C<=16 ]'),
    ("majority", "", "P=? [ F<=2100 ((EE > 40) & (CC < 20)) ]"),
)
_SMALL = (("cluster", "N=2", 'P=? [ F<=20 !"minimum" ]'),)
_STORM = """
import sys, stormpy
path, constants, query = sys.argv[1:]
program = stormpy.parse_prism_program(path, prism_compatibility=True)
program, properties = stormpy.instantiate_constants(program, constants, stormpy.parse_properties(query, program))
model = stormpy.build_model(program, properties)
result = stormpy.model_checking(model, properties[0], only_initial_states=True)
print(float(result.get_value(model.initial_states[0])))
"""
_LINE = models.LINE + "\nparam t = 1\nquery waiting = mean(sum(q) at t)"


def public_models(settings):
    if not settings.prism:
        yield Row("the public PRISM models", "not run: give --prism", "", Target(""))
        return
    pairs = []
    for name, constants, query in _SMALL if settings.quick else _LARGE:
        path = settings.prism.resolve() / f"{name}.prism"
        arguments = [path, "--query", query, "--rtol", 1e-6, *["--set", constants] * bool(constants)]
        mine, _ = ours.command(*arguments, cache=ours.cold_cache())
        peer = process([sys.executable, "-c", _STORM, path, constants, query])
        faults = check(float(peer.text.split()[-1]), mine, rtol=1e-5)
        what = f"{name} {constants}, `{query}`"
        yield Row(what, seconds(mine), seconds(peer), faster(peer.seconds / mine.seconds, 1.5), (mine, peer), faults)
        pairs.append((mine.seconds, peer.seconds))
    us, them = map(geometric_mean, zip(*pairs, strict=True))
    yield Row("geometric mean", seconds(Run(us)), seconds(Run(them)), faster(them / us, 3))


def sweep(settings):
    """The times of the two runs themselves, without start-up."""
    import cosimla_dsl

    model, last = cosimla_dsl.loads(_LINE), 20 if settings.quick else 2000
    times, options = [last * k / 100 for k in range(1, 101)], {"query": "waiting", "rtol": 1e-6, "seed": 1}
    model.solve(params={"t": 1}, **options)
    alone, swept = model.solve(params={"t": last}, **options), model.sweep({"t": times}, **options)
    mine, peer = Run(sum(each.work.seconds for each in swept.results)), Run(alone.work.seconds)
    faults = check(alone["waiting"].value, Run(0.0, swept[-1].result["waiting"].value), rtol=1e-6)
    ratio = Target(f"{number(mine.seconds / peer.seconds)} times as long")
    yield Row("a sweep over 100 times, against its last point alone", seconds(mine), seconds(peer), ratio, (), faults)


COMPARISONS = (public_models, sweep)
