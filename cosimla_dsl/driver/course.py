"""The run of a time course whose numbers are arrays: from closed moment equations, or simulated."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control.advising import Adviser
from cosimla_dsl.control.course import SimulatedCourse
from cosimla_dsl.control.grouping import Group
from cosimla_dsl.driver.stages import Services, compiled_context, quiet, settled, with_room
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.moments import as_deviation
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods import selection, settings
from cosimla_dsl.methods.jobs.course import JobCoursePaths
from cosimla_dsl.methods.transient.course import CoursePaths
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.result import Result, Work
from cosimla_dsl.result.approach import Approach, Way
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.simulation.budget import Budget
from cosimla_dsl.simulation.memory import Memory
from cosimla_dsl.simulation.pool import Pool, Threads
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.structure.model_structure import Findings
from cosimla_dsl.work import charged_to


def course_by_moments(
    model: ir.Model, subjects: Mapping[str, ir.Expr], times: tuple[float, ...], options: Options
) -> Result | None:
    """The exact course of some expressions, by their names; or None, unless their moment equations close."""
    options, clock = settled(model, options), WallClock(options.seconds)
    if varies(model, *subjects.values()) or not selection.may_use_moments(model, options):
        return None
    from cosimla_dsl.methods.moments import course, method  # late, since many runs do not get here

    found = None
    with suppress(OutOfTime), charged_to(lambda _: clock.break_off_if_late()):
        found = course.curves(model, list(subjects.values()), times, options.rtol)
    if not found:
        return None
    domains = list(map(domain, model.variables))
    lowest, highest = np.array([reward_range(model, each, domains) for each in subjects.values()]).T
    found.means[:3] = found.means[:3].clip(lowest, highest)
    numbers = np.array([found.means, as_deviation(found.variances)])
    return Result(
        model.name,
        method.NAME,
        options.seed or 0,
        options.confidence,
        dict(model.params),
        {},
        Work(0, 0, 0, clock.elapsed),
        model.warnings,
        method.described(found.equations),
        (method.REASON,),
        approaches=(Approach(Way.MOMENTS, found.equations, True, (TimeCourse.NAME,)),),
        course=TimeCourse.of("exact", times, tuple(subjects), numbers),
    )


def simulate_course(
    model: ir.Model,
    subjects: Mapping[str, ir.Expr],
    times: tuple[float, ...],
    options: Options,
    *,
    progress: Progress | None = None,
    pool: Pool | None = None,
) -> Result:
    """Simulate the mean and the standard deviation of some expressions, by their names, at these rising times."""
    given, options = options, settled(model, replace(options, estimator="simulation"))
    pool, clock = pool or Threads(options.threads or 1), WallClock(options.seconds)
    services = Services(progress or quiet, pool, Findings(), clock, Memory(options))
    # Paths that follow jobs read only what their measures name. Others can be stopped and read at any time.
    kind, named = (JobCoursePaths, times) if model.job_clock else (CoursePaths, times[-1:])
    pairs = product(subjects.values(), [ir.Const(ir.Type.REAL, float(time)) for time in named])
    means = [ir.Measure(ir.Type.REAL, "mean at", pair, span=pair[0].span) for pair in pairs]
    lowered, means, clocks = selection.for_the_kernels(model, means, options)
    group = Group(lowered, [settings.measure_for(mean, lowered, options) for mean in means], clocks=clocks)

    def run(room: int) -> Result:
        context = compiled_context(group, options, 0, services, Budget(options, True, clock, services.memory), room)
        with context.compiled.explaining(), np.errstate(all="ignore"):
            return SimulatedCourse(model, subjects, times, kind(context, group.measures, times)).result()

    try:
        return with_room(run)
    except OutOfTime:
        raise BudgetError("the time ended before the first paths did", hint="allow more --seconds") from None
    except CosimlaError as error:
        Adviser(model, given).advise(error)
        raise
