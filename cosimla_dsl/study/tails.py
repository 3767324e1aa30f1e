"""The tail of a sojourn, as a curve: the share of the jobs that stay longer than each of some times."""

from __future__ import annotations

import math
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.options import Job
from cosimla_dsl.result.families import Curve, curve_of
from cosimla_dsl.study import jobs

_INTERVALS = 40  # between the times of a curve
_SHARE_BEYOND = 1e-4  # about this share of the sojourns outlast the last of them
_STEPS = 5_000_000  # for a simulated curve, unless the user has given a budget. A band shows what they are worth


def tails(job: Job) -> dict[str, Curve]:
    """The tail of each sojourn that the job's queries are about, by its text."""
    model = jobs.checked(job)
    subjects: dict[tuple[str, str], None] = {}
    for node in ir.measures_in(*(query.value for query in model.queries)):
        if sojourn := next((arg for arg in node.args[-2:-1] if isinstance(arg, ir.Sojourn)), None):
            within = evaluate(model, node.args[-1])
            subjects[_written(model, sojourn), f" within {within!r}" if within < math.inf else ""] = None
    return {text + within: _tail(job, text, within, model.continuous) for text, within in subjects}


def _written(model: ir.Model, sojourn: ir.Sojourn) -> str:
    """The sojourn as a query writes it, with a whole array by its name."""
    names = [variable.name for variable in model.variables]
    left_out = {name.partition("[")[0] for place, name in enumerate(names) if place not in sojourn.places}
    chosen = (names[place] for place in sojourn.places)
    shown = (name if name.partition("[")[0] in left_out else name.partition("[")[0] for name in chosen)
    return f"sojourn({', '.join(dict.fromkeys(shown))})"


def _tail(job: Job, sojourn: str, within: str, continuous: bool) -> Curve:
    options = replace(job.options, prove=False)
    if not (options.steps or options.paths):
        options = replace(options, rtol=None, atol=None, max_steps=None, steps=_STEPS)
    job = replace(job, options=options)
    far = jobs.solve(replace(job, queries=(f"quantile({sojourn}, {1 - _SHARE_BEYOND}{within})",)))
    (last,) = (far[name].value for name in far)
    width = float(f"{last / _INTERVALS:.2g}") if 0 < last < math.inf else 1.0
    times = [k * (width if continuous else math.ceil(width)) for k in range(_INTERVALS + 1)]
    result = jobs.solve(replace(job, queries=tuple(f"mean({sojourn} > {time!r}{within})" for time in times)))
    return curve_of("tail", {"time": tuple(times)}, [(k, {}, result[name]) for k, name in enumerate(result)])
