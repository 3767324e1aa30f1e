"""Adds up, in a walk, the rewards that few rules change: only when one of those fires, and at the end of a segment.

Between two such firings a reward keeps its level, so it earns that level times the growth of the lane's TIME. A step
then costs the same however many of these sums there are.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset
from cosimla_dsl.jit.native import fields, inline, kernel
from cosimla_dsl.runtime.lanes import DONE, FAULT, HOLD, TIME
from cosimla_dsl.runtime.rules import BLAME, Code, Scratch, evaluate

ACCOUNT = fields("level since earned")  # of one sum in one lane: `since` is the TIME up to which it has earned
START, AFTER_STEP, END_OF_SEGMENT = range(3)

# TIME may be too large to take in all of a brief stay. If it loses more than this share, each sum gets the rest.
_LOST_SHARE = 2.0**-26


class IdleTables(NamedTuple):
    """Which sums are idle, and which rules change them."""

    rows: Ints  # by sum: its row in a lane
    levels: Ints  # by sum: the formula of its reward
    starts: Ints  # by rule, and two more, since rule `Rules.size` stands for staying in a state
    changed: Ints  # the sums whose reward each rule may change
    changed_levels: Ints  # their formulas


class IdleSums(NamedTuple):
    """The tables, and one walk's memory."""

    address: int  # of `follow_sums`; 0 if no sum is idle
    code: Code
    table: IdleTables
    size: int
    accounts: Floats  # an ACCOUNT for each lane and sum
    times: Floats  # by lane: its TIME before the step
    values: Floats


@inline
def _credit(account: Floats, time: float) -> None:
    account[ACCOUNT.earned] += account[ACCOUNT.level] * (time - account[ACCOUNT.since])
    account[ACCOUNT.since] = time


@inline
def _start(idle: IdleSums, lane: Ints, accounts: Floats) -> bool:
    """Read every level. Return whether all have a finite value."""
    sound = evaluate(idle.code, idle.table.levels, idle.size, lane, idle.values)
    for k in range(idle.size):
        accounts[ACCOUNT.length * k + ACCOUNT.level] = idle.values[k]
        sound &= abs(idle.values[k]) < math.inf
    return sound


@inline
def _after_step(idle: IdleSums, lane: Ints, accounts: Floats, rule: int, before: float) -> bool:
    """Credit the sums that the rule may have changed, and read their levels. Return whether all have a finite value."""
    time, hold = from_bits(lane[TIME]), from_bits(lane[HOLD])
    lost = hold - (time - before)
    if abs(lost) > _LOST_SHARE * hold:
        for k in range(idle.size):
            accounts[ACCOUNT.length * k + ACCOUNT.earned] += accounts[ACCOUNT.length * k + ACCOUNT.level] * lost
    first = idle.table.starts[rule]
    count = idle.table.starts[rule + 1] - first
    sound = evaluate(idle.code, offset(idle.table.changed_levels, first), count, lane, idle.values)
    for k in range(count):
        account = offset(accounts, ACCOUNT.length * idle.table.changed[first + k])
        _credit(account, time)
        account[ACCOUNT.level] = idle.values[k]
        sound &= abs(idle.values[k]) < math.inf
    return sound


@inline
def _end_segment(idle: IdleSums, lane: Ints, accounts: Floats) -> bool:
    """Move what each sum has earned into its row, and begin again at the TIME 0. Return whether all are finite."""
    sound = True
    for k in range(idle.size):
        account = offset(accounts, ACCOUNT.length * k)
        _credit(account, from_bits(lane[TIME]))
        lane[idle.table.rows[k]] = bits_of(account[ACCOUNT.earned])
        sound &= abs(account[ACCOUNT.earned]) < math.inf
        account[ACCOUNT.earned] = account[ACCOUNT.since] = 0.0
    return sound


@kernel
def follow_sums(idle: IdleSums, scratch: Scratch, lanes: Ints, count: int, moment: int) -> int:
    """Bring each lane's idle sums up to date at one of the three moments. A lane with a fault gets the blame."""
    for i in range(count):
        lane, accounts = offset(lanes, i), offset(idle.accounts, ACCOUNT.length * idle.size * i)
        if moment == AFTER_STEP:
            sound = _after_step(idle, lane, accounts, scratch.rules[i], idle.times[i])
            idle.times[i] = from_bits(lane[TIME])
        else:
            sound = _start(idle, lane, accounts) if moment == START else _end_segment(idle, lane, accounts)
            idle.times[i] = 0.0
        if not sound:
            scratch.blame[BLAME.lane] = i
            return FAULT
    return DONE
