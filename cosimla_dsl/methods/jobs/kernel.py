"""The event loop: the clocks are adjusted, the next event is found, and its rule fires."""

import math

from cosimla_dsl.jit.intrinsics import offset, select
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.firing import fire
from cosimla_dsl.methods.jobs.legs import PROGRESS, Course, count_step, end_leg, present_row, start_path, take_reading
from cosimla_dsl.methods.jobs.race import NO_RULE, next_event
from cosimla_dsl.methods.jobs.records import (
    HEAD,
    Model,
    Path,
    Work,
)
from cosimla_dsl.runtime.lanes import (
    DONE,
    ELAPSED,
    PAUSED,
    STALE,
    save_state,
    set_state,
)
from cosimla_dsl.runtime.rules import BLAME, Rules, Scratch


@inline
def _adjust_timers(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> int:
    for k in range(path.head[HEAD.dirty]):
        signal = timers.adjust(rules, model, path, work, path.dirty[k])
        if signal != DONE:
            course.progress[PROGRESS.timer] = path.dirty[k]
            return signal
    path.head[HEAD.dirty] = 0
    return DONE


@kernel
def advance(rules: Rules, scratch: Scratch, model: Model, path: Path, work: Work, course: Course, most: int) -> int:
    """Make the legs of a course, but pause after about `most` steps. Return a signal.

    After FULL or CROWDED, which ask for more capacity or more room, the path and all that was written are spoilt.
    """
    lane, progress, is_timed = work.lanes, course.progress, course.deadline < math.inf
    set_state(lane, rules.layout, path.state, 0)
    lane[STALE], lane[ELAPSED] = 1, path.head[HEAD.elapsed]
    sums = offset(course.sums, present_row(course) * model.table.columns)
    for _ in range(most):
        signal, rule, own, piece = DONE, rules.size, 0, lane[model.table.piece_row]
        is_over = False
        if not path.head[HEAD.is_started]:
            start_path(rules, model, path, work, course)
        else:
            signal = _adjust_timers(rules, model, path, work, course)
            if signal != DONE:
                return signal
            is_over = not is_timed and progress[PROGRESS.useful] >= course.length and path.head[HEAD.at_mark] > 0
            if is_over or (is_timed and progress[PROGRESS.steps] == progress[PROGRESS.until_reading] + 1):
                take_reading(rules, model, path, work, course)
            if is_over:
                rule = NO_RULE
            else:
                signal, rule, own = next_event(rules, scratch, model, path, work, course, sums)
        scratch.blame[BLAME.rule], scratch.blame[BLAME.draws_made] = select(rule < rules.size, rule, NO_RULE), 0
        if signal == DONE and rule != NO_RULE:
            signal = fire(rules, scratch, model, path, work, rule, own, sums)
        if signal != DONE:
            return signal
        lane[ELAPSED] = path.head[HEAD.elapsed]
        if is_over or rule > rules.size:
            path.head[HEAD.is_started] = not is_timed
            end_leg(rules, work, course, sums)
            sums = offset(course.sums, present_row(course) * model.table.columns)
            if progress[PROGRESS.legs] == course.legs:
                break
        else:
            count_step(model, path, work, course, piece)
    save_state(lane, rules.layout, path.state, 0)
    return DONE if progress[PROGRESS.legs] == course.legs else PAUSED
