"""Carries out a remedy. Nothing else asks a method to refine itself, or replaces it."""

from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.methods.base import Method


def refine(methods: list[Method], number: int, remedy: Remedy) -> bool:
    """Put in the place of one method what the remedy makes of it. Return whether it has changed.

    If so, the run's sample is lost. If the method cannot carry out the remedy itself, another may take over.
    """
    method = methods[number]
    method.context.turn_to(method.measures)
    if not (successors := method.refine(remedy)):
        from cosimla_dsl.methods.selection.fallbacks import fallback  # late, since it imports most methods

        successors = fallback(method, remedy)
    if not successors:
        return False
    methods[number : number + 1] = successors
    if remedy.reason:
        method.context.log.reasons.append(remedy.reason)
    return True
