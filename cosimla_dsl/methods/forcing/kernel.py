"""Runs trials: a main path, and after each of its steps all the clones that descend from that step."""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import PROBABILITY_SLACK
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset, truncate
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.methods.forcing.bins import bin_of, importance_in, is_closed, is_full, note_edge
from cosimla_dsl.methods.forcing.clocks import (
    adjust,
    clock_of,
    copy_of,
    expose,
    forced_end,
    move_on,
    pass_checkpoints,
    race,
    redraw,
)
from cosimla_dsl.methods.forcing.records import (
    BOUNDARY,
    CHECKPOINT,
    CHECKPOINT_SPLIT,
    COPY,
    COUNT,
    PATH,
    RATED,
    SEEN,
    SUM,
    WINDOWS,
    Bins,
    Machine,
    Plan,
    Stay,
)
from cosimla_dsl.runtime.agenda import CLOCK
from cosimla_dsl.runtime.lanes import DONE, FAULT, FULL, STOPPED, STRANDED, STRIDE, WIDE, count_variables, save_state
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import BLAME, evaluate, fire
from cosimla_dsl.runtime.successors import emit_draws

_SAMPLED_INSTANCES = 5  # at least, of a family in one stay. More would cost more than they take from the noise
_MOST_CLONES = 64.0  # of one move in one stay. If more are due, these get a larger weight
# Once its old clocks are gone, a generation ends with this chance in each step. So a model with few clocks has time to
# settle too, and the ends cannot fall in step with a cycle of the model.
_GENERATION_ENDS = 1 / 8


@inline
def _row_length(machine: Machine, plan: Plan, path: Floats) -> int:
    return PATH.length + count_variables(machine.rules.layout) + truncate(path[PATH.copies]) * plan.copy_size


@inline
def _store_state(machine: Machine, path: Floats, state: Ints, spacing: int) -> None:
    for variable in range(count_variables(machine.rules.layout)):
        path[PATH.length + variable] = from_bits(state[variable * spacing])


@inline
def _has_room(machine: Machine, plan: Plan, path: Floats) -> bool:
    return bool(machine.counts[COUNT.top] + _row_length(machine, plan, path) < machine.stack_size)


@inline
def _push(machine: Machine, plan: Plan, clone: Floats, low: float) -> None:
    """Keep the clone that has been written on top of the stack. Its parent had the importance `low`."""
    clone[PATH.floor] = low + (clone[PATH.importance] - low) * next_uniform(machine.lanes)
    length = _row_length(machine, plan, clone)
    clone[length] = length
    machine.counts[COUNT.top] += length + 1
    machine.counts[COUNT.clones] += 1


@subroutine
def _branch(
    machine: Machine, plan: Plan, bins: Bins, path: Floats, stay: Stay, rule: int, state: Ints, exposure: float
) -> int:
    """Put on the stack the clones that move to this state: by the rule's hazard; or if that is -1, as scheduled."""
    stretch = truncate(path[PATH.stretch]) + (rule < 0 and stay.scheduled == BOUNDARY)
    slot = bin_of(machine, plan, bins, state, 1, stretch)
    note_edge(bins, path, slot, exposure)
    low, high = path[PATH.importance], importance_in(bins, slot, path)
    if high <= low or is_closed(bins, slot):
        return DONE
    due = exposure * (high / low - 1)
    for _ in range(truncate(min(due, _MOST_CLONES) + next_uniform(machine.lanes))):
        if not _has_room(machine, plan, path):
            return FULL
        clone, wait, end = offset(machine.stack, machine.counts[COUNT.top]), stay.due, stay.scheduled
        if rule >= 0:
            wait, end = forced_end(machine, plan, path, rule, stay.wait)
        move_on(machine, plan, path, clone, wait, end)
        _store_state(machine, clone, state, 1)
        clone[PATH.bin], clone[PATH.importance], clone[PATH.boost] = slot, high, 1.0
        clone[PATH.scale] = path[PATH.scale] * max(due / _MOST_CLONES, 1.0)
        _push(machine, plan, clone, low)
    return DONE


@inline
def _split(machine: Machine, plan: Plan, path: Floats) -> int:
    """Raise the importance of a path that has got to a checkpoint, and put its clones on the stack. Return a status."""
    low = path[PATH.importance]
    pass_checkpoints(machine, plan, path)
    path[PATH.importance] *= CHECKPOINT_SPLIT
    path[PATH.boost] *= CHECKPOINT_SPLIT
    for _ in range(CHECKPOINT_SPLIT - 1):
        if not _has_room(machine, plan, path):
            return FULL
        clone = offset(machine.stack, machine.counts[COUNT.top])
        for field in range(_row_length(machine, plan, path)):
            clone[field] = path[field]
        _push(machine, plan, clone, low)
    return DONE


@inline
def _add(plan: Plan, bins: Bins, path: Floats, sums: Floats, column: int, levels: Floats, amount: float) -> None:
    """Add each reward's level times an amount to this column of its SUM."""
    weight, slot = amount * path[PATH.scale] / path[PATH.importance], truncate(path[PATH.bin])
    for reward in range(plan.reward_count):
        own = offset(sums, (truncate(path[PATH.stretch]) * plan.reward_count + reward) * SUM.length)
        own[column] += weight * levels[reward]
        if column == SUM.end:
            own[SUM.square] += weight * levels[reward] * levels[reward]
        if bins.learns and slot >= 0:
            bins.gains[2 * (slot * plan.reward_count + reward) + column] += (
                amount * abs(levels[reward]) / path[PATH.boost]
            )


@subroutine
def _force(
    machine: Machine, plan: Plan, bins: Bins, path: Floats, sums: Floats, stay: Stay, rule: int, is_scheduled: bool,
    exposure: float,
) -> int:  # fmt: skip
    """Take the payments of a rule's firing, and branch to each outcome of its draws. Return a status."""
    found, number = machine.found, machine.table.numbers[rule]
    if plan.pays and number >= 0:
        payments = offset(plan.payments, number * plan.reward_count)
        if not evaluate(machine.functions, payments, plan.reward_count, machine.lanes, machine.values):
            return FAULT
        _add(plan, bins, path, sums, SUM.integral, machine.values, exposure)
    found.used[0], found.unmoved[0], found.prefixes[0] = 0, 0.0, 1.0
    status = emit_draws(machine.rules, rule, machine.lanes, machine.scratch, found)
    if status != DONE:
        machine.scratch.blame[BLAME.rule] = rule
        return FAULT if status == FAULT else WIDE
    if found.unmoved[0] > 0:
        note_edge(bins, path, truncate(path[PATH.bin]), exposure * found.unmoved[0])
    for outcome in range(found.used[0]):
        state, own = offset(found.states, outcome * count_variables(machine.rules.layout)), found.masses[outcome]
        if _branch(machine, plan, bins, path, stay, -1 if is_scheduled else rule, state, exposure * own) != DONE:
            return FULL
    return DONE


@subroutine
def _note_clocks(machine: Machine, plan: Plan, bins: Bins, path: Floats, stay: Stay, on_time: float) -> None:
    """Add this stay to the SEEN of each clock. A fixed time that cannot end within a trial has nothing to show."""
    deadline = plan.ends[plan.stretches - 1] if plan.timed else math.inf
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        seen = offset(bins.seen, SEEN.length * truncate(copy[COPY.clock]))
        exposure = (on_time if place == stay.scheduled else copy[COPY.exposure]) / path[PATH.boost]
        speed = machine.demands[2 * truncate(copy[COPY.clock]) + 1]
        is_in_time = copy[COPY.lasts] - copy[COPY.age] < speed * (deadline - path[PATH.time])
        seen[SEEN.stays] += speed > 0 and (copy[COPY.is_random] != 0 or is_in_time)
        seen[SEEN.time] += stay.wait
        seen[SEEN.exposure] += exposure
        seen[SEEN.largest] = max(seen[SEEN.largest], exposure)


@inline
def _force_family(machine: Machine, plan: Plan, bins: Bins, path: Floats, sums: Floats, stay: Stay, ends: Ints) -> int:
    """Force the instances of one `for` rule; or if they are many, an even sample that stands for them all."""
    exposed = 0
    for rule in range(ends[0], ends[1]):
        exposed += machine.exposures[rule] > 0
    spacing = max(exposed // _SAMPLED_INSTANCES, 1)
    skipped = truncate(next_uniform(machine.lanes) * spacing) if spacing > 1 else 0
    for rule in range(ends[0], ends[1]):
        if machine.exposures[rule] > 0:
            skipped += 1
            if skipped == spacing:
                skipped = 0
                status = _force(machine, plan, bins, path, sums, stay, rule, False, spacing * machine.exposures[rule])
                if status != DONE:
                    return status
    return DONE


@inline
def _force_all(machine: Machine, plan: Plan, bins: Bins, path: Floats, sums: Floats, stay: Stay, total: float) -> int:
    """Branch to every way in which this stay could have ended. Return a status."""
    on_time = expose(machine, plan, path, stay, total)
    save_state(machine.lanes, machine.rules.layout, machine.found.origin, 0)
    if bins.learns:
        _note_clocks(machine, plan, bins, path, stay, on_time)
    for family in range(plan.family_count):
        status = _force_family(machine, plan, bins, path, sums, stay, offset(plan.family_starts, family))
        if status != DONE:
            return status
    if on_time == 0:
        return DONE
    if stay.scheduled != BOUNDARY:
        rule = clock_of(machine, copy_of(machine, plan, path, stay.scheduled))[CLOCK.rule]
        return _force(machine, plan, bins, path, sums, stay, rule, True, on_time)
    _add(plan, bins, path, sums, SUM.end, machine.levels, on_time)
    if path[PATH.stretch] + 1 < plan.stretches:
        return _branch(machine, plan, bins, path, stay, -1, machine.found.origin, on_time)
    note_edge(bins, path, -1, on_time)
    return DONE


@inline
def _enter(machine: Machine, plan: Plan, path: Floats) -> tuple[int, float]:
    """Read the rewards, the rates and the clocks in the path's state. Return a status, and the total rate."""
    lane, layout, total = machine.lanes, machine.rules.layout, 0.0
    for variable in range(count_variables(layout)):
        lane[layout.state + variable * STRIDE] = bits_of(path[PATH.length + variable])
    sound = evaluate(machine.functions, plan.stop, 1, lane, machine.values)
    sound &= evaluate(machine.functions, plan.rewards, plan.reward_count, lane, machine.levels)
    for reward in range(plan.reward_count):
        machine.levels[reward] -= plan.centres[reward]
    if machine.values[0] != 0:
        path[PATH.copies] = 0
        for rule in range(machine.rules.size):
            machine.rates[rule] = 0.0
        return DONE if sound else FAULT, total
    if machine.table.rated:
        sound &= evaluate(machine.functions, plan.rates, machine.rules.size, lane, machine.rates)
    for rule in range(machine.rules.size):
        sound &= machine.rates[rule] >= 0
        total += machine.rates[rule]
    if not (sound and total < math.inf) or (machine.rules.sums_to_one and total and abs(total - 1) > PROBABILITY_SLACK):
        return FAULT, total
    return adjust(machine, plan, path), total


@inline
def _rated_rule(machine: Machine, total: float) -> int:
    """Choose a rule in proportion to its rate."""
    target, chosen = next_uniform(machine.lanes) * total, 0
    for rule in range(machine.rules.size):
        if machine.rates[rule] > 0 and target >= 0:
            target, chosen = target - machine.rates[rule], rule
    return chosen


@subroutine
def _step(machine: Machine, plan: Plan, bins: Bins, path: Floats, sums: Floats) -> int:
    """Make one step of a path, and put its clones on the stack. Return DONE if it goes on, and STOPPED if it ends."""
    machine.counts[COUNT.steps] += 1
    status, total = _enter(machine, plan, path)
    if status != DONE:
        return status
    if bins.learns and path[PATH.bin] >= 0:
        bins.visits[truncate(path[PATH.bin])] += 1
    wait, winner, due, scheduled = race(machine, plan, path, total)
    if wait == math.inf:
        for place in range(truncate(path[PATH.copies])):
            if copy_of(machine, plan, path, place)[COPY.is_random]:  # it might have ended, at a time with no bound
                return STRANDED
        _add(plan, bins, path, sums, SUM.end, machine.levels, 1.0)
        note_edge(bins, path, -1, 1.0)
        return STOPPED
    _add(plan, bins, path, sums, SUM.integral, machine.levels, wait)
    status = _force_all(machine, plan, bins, path, sums, Stay(wait, winner, due, scheduled), total)
    if status != DONE:
        return status
    if winner == CHECKPOINT:
        move_on(machine, plan, path, path, wait, winner)
        return _split(machine, plan, path)
    if winner != BOUNDARY:
        if winner == RATED:
            rule = _rated_rule(machine, total)
        else:
            rule = clock_of(machine, copy_of(machine, plan, path, winner))[CLOCK.rule]
        if fire(machine.rules, machine.lanes, machine.scratch.trees, machine.scratch, rule) < 0:
            return FAULT
    move_on(machine, plan, path, path, wait, winner)
    if path[PATH.stretch] == plan.stretches:
        return STOPPED
    state = offset(machine.lanes, machine.rules.layout.state)
    _store_state(machine, path, state, STRIDE)
    slot = bin_of(machine, plan, bins, state, STRIDE, truncate(path[PATH.stretch]))
    path[PATH.bin], path[PATH.importance], path[PATH.boost] = slot, importance_in(bins, slot, path), 1.0
    is_kept_out = path[PATH.floor] > 0 and is_closed(bins, slot)
    return STOPPED if path[PATH.importance] <= path[PATH.floor] or is_kept_out else DONE


@inline
def _follow_clones(machine: Machine, plan: Plan, bins: Bins, sums: Floats, last_step: int) -> int:
    """Follow the clones on the stack, and theirs, until none is left. Return a status."""
    counts = machine.counts
    while counts[COUNT.top]:
        length = truncate(machine.stack[counts[COUNT.top] - 1])
        counts[COUNT.top] -= length + 1
        for field in range(length):
            machine.clone[field] = machine.stack[counts[COUNT.top] + field]
        redraw(machine, plan, machine.clone)
        status = DONE
        while status == DONE:
            status = _step(machine, plan, bins, machine.clone, sums) if counts[COUNT.steps] < last_step else STRANDED
        if status != STOPPED:
            return status
    return DONE


@inline
def _begins_generation(machine: Machine, plan: Plan) -> bool:
    """Whether the main path is in a common bin, where it has no clones, and has none of its old clocks left.

    If so, its present clocks become the old ones.
    """
    path, has_old = machine.main, False
    for place in range(truncate(path[PATH.copies])):
        has_old |= copy_of(machine, plan, path, place)[COPY.is_old] != 0
    if has_old or path[PATH.importance] > 1:
        return False
    for place in range(truncate(path[PATH.copies])):
        copy_of(machine, plan, path, place)[COPY.is_old] = 1.0
    return True


@inline
def _trial(machine: Machine, plan: Plan, bins: Bins, start: Ints, sums: Floats, drifts: Floats) -> int:
    """Run one trial. If it outlasts its windows, add to `drifts` how far each variable has moved in them."""
    path, last_step = machine.main, machine.counts[COUNT.steps] + plan.most_steps
    for field in range(PATH.length):
        path[field] = 0.0
    _store_state(machine, path, start, 1)
    path[PATH.bin] = bin_of(machine, plan, bins, start, 1, 0)
    path[PATH.importance] = path[PATH.boost] = path[PATH.scale] = 1.0
    generation = 0
    while machine.counts[COUNT.steps] < last_step:
        machine.counts[COUNT.main_steps] += 1
        status = _step(machine, plan, bins, path, sums)
        if status != DONE and status != STOPPED:
            return status
        of_clones = _follow_clones(machine, plan, bins, sums, last_step)
        if of_clones != DONE or status == STOPPED:
            return of_clones
        if not plan.timed and next_uniform(machine.lanes) < _GENERATION_ENDS and _begins_generation(machine, plan):
            generation += 1
            path[PATH.stretch] = stretch = (generation + plan.generations) // (2 * plan.generations)
            for variable in range(count_variables(machine.rules.layout)):
                value = float(bits_of(path[PATH.length + variable]))
                if generation == plan.generations:
                    machine.settled[variable] = value
                if stretch == WINDOWS:
                    drifts[variable] += value - machine.settled[variable]
            if stretch == WINDOWS:
                drifts[count_variables(machine.rules.layout)] += 1
                return DONE
    return STRANDED


@kernel
def run_trials(
    machine: Machine, plan: Plan, bins: Bins, start: Ints, first: int, count: int, cells: int, sums: Floats,
    drifts: Floats,
) -> int:  # fmt: skip
    """Run trials from the state `start`, and deal them to the cells in turn, from the cell `first` on.

    `sums` has a SUM by cell, stretch and reward. `drifts` is by cell and variable, with one more column that counts the
    main paths which have outlasted their windows. Return a status.
    """
    for trial in range(first, first + count):
        own_sums = offset(sums, trial % cells * plan.stretches * plan.reward_count * SUM.length)
        own_drifts = offset(drifts, trial % cells * (count_variables(machine.rules.layout) + 1))
        status = _trial(machine, plan, bins, start, own_sums, own_drifts)
        if status != DONE or (bins.learns and is_full(bins)):
            return status if status != DONE else FULL
    return DONE
