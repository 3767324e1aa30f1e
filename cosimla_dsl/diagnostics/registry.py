"""Checks of an answer against the model's rules, one to a file. Each returns nothing, or a `Doubt`."""

from cosimla_dsl.diagnostics import (
    absorption,
    batches,
    conditions,
    in_step,
    long_times,
    modes,
    power_tail,
    rare_moves,
    rounding,
    steep_rewards,
    unseen_in_time,
    unseen_paths,
    unsettled,
)
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.reduced_chain.checks import balance, closed_classes, cut_off, draw_tails, merged_exits
from cosimla_dsl.methods.restart.checks import ancestors, basins, leaps, routes
from cosimla_dsl.methods.time_average import checks as regions
from cosimla_dsl.methods.time_average.control_variates import checks as control
from cosimla_dsl.methods.time_average.control_variates import variance_constant
from cosimla_dsl.methods.transient import checks as lost_mass

# The likelier cause comes first: its remedy is tried first, and a later check may keep quiet about its symptoms.
CHECKS: list[Check] = [
    balance.check,
    draw_tails.check,
    long_times.check,
    absorption.check,
    regions.check,
    modes.check,
    basins.check,
    leaps.check,
    routes.check,
    ancestors.check,
    power_tail.check,
    steep_rewards.check,
    cut_off.check,
    merged_exits.check,
    closed_classes.check,
    rare_moves.check,
    conditions.check,
    in_step.check,
    variance_constant.check,
    control.check,
    unseen_paths.check,
    batches.check,
    unsettled.check,
    rounding.check,
]
# For an analysis of measures with a deadline.
TIMED_CHECKS: list[Check] = [
    lost_mass.check,
    unseen_in_time.check_thinning,
    unseen_in_time.check_event,
    long_times.check_in_time,
    unseen_in_time.check_switches,
    unseen_in_time.check_moves,
    unseen_paths.check,
    batches.check,
    rounding.check,
]
