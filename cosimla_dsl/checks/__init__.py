"""Checks of an answer against the model's rules, one to a file. Each returns nothing, or a `Doubt`."""

from cosimla_dsl.checks import (
    absorption,
    ancestors,
    balance,
    basins,
    batches,
    closed_classes,
    conditions,
    control,
    cut_off,
    draw_tails,
    leaps,
    lost_mass,
    merged_exits,
    modes,
    power_tail,
    rare_moves,
    regions,
    rounding,
    routes,
    unseen_in_time,
    unseen_paths,
    unsettled,
    variance_constant,
)
from cosimla_dsl.checks.base import Check

# The likelier cause comes first: its remedy is tried first, and a later check may keep quiet about its symptoms.
CHECKS: list[Check] = [
    balance.check,
    draw_tails.check,
    absorption.check,
    regions.check,
    modes.check,
    basins.check,
    leaps.check,
    routes.check,
    ancestors.check,
    power_tail.check,
    cut_off.check,
    merged_exits.check,
    closed_classes.check,
    rare_moves.check,
    conditions.check,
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
    unseen_in_time.check_switches,
    unseen_in_time.check_moves,
    unseen_paths.check,
    batches.check,
    rounding.check,
]
