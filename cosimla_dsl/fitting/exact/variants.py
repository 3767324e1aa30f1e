"""The model as the likelihood needs it: checked, without clocks, and sliced to what the data depend on.

Most covariates are only numbers in its expressions. Those that shape it, such as an index, a bound or an initial value,
need a *variant* for each of their values.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.clocks.phases import loses_a_branch, with_exponentials, with_phases
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.fitting.observations import Fitted, Observations
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Type, derive
from cosimla_dsl.ir.derive import params_behind
from cosimla_dsl.ir.graph import FALSE, STATE, TIME, substituted
from cosimla_dsl.ir.laws import times
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.ir.rewriting import rewritten_rule
from cosimla_dsl.ir.slicing import Slicer
from cosimla_dsl.ir.solutions import boxes_where, volume
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.declarations import element_name
from cosimla_dsl.languages.checking.expressions import ExpressionChecker
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.text import option


@immutable(eq=False)
class Variant:
    """The model for one value of each covariate that shapes it."""

    model: ir.Model
    columns: tuple[Expr, ...]  # what each observed column shows
    entry: Expr  # the condition whose times of entry are exact; false if there is none
    shaping: frozenset[str]  # the covariates that need another variant for another value
    has_several_starts: bool


def params_in(*roots: Expr) -> set[str]:
    """The names of the parameters that the expressions read, also through the definitions of others."""
    return {param.name for param in params_behind(*roots)}


def with_values(model: ir.Model, numbers: Mapping[str, float]) -> ir.Model:
    """The model with these values of its parameters in its rules."""
    done = replacements([part for rule in model.rules for part in rule_expressions(rule)], numbers)
    return replace(model, rules=tuple(rewritten_rule(rule, lambda e: substituted(e, done)) for rule in model.rules))


def replacements(roots: Sequence[Expr], numbers: Mapping[str, float]) -> dict[Expr, Expr]:
    """For `substituted`: a node with the new value, for each of these parameters in the expressions."""
    found = (node for node in ir.walk(*roots) if isinstance(node, ir.Param) and node.name in numbers)
    return {node: replace(node, type=Type.REAL, value=float(numbers[node.name])) for node in found}


class Variants:
    """Checks one document for the covariates of any row. `fitted` and `covariates` are names of `Param` nodes."""

    def __init__(
        self,
        document: Document,
        params: Mapping[str, Any],
        fitted: Sequence[Fitted],
        observations: Observations,
        exact_entry: str | None,
    ) -> None:
        self._document, self._params, self._exact_entry = document, params, exact_entry
        self._observations, self._fitted = observations, fitted
        self.fitted = [element_name(each.name, each.indices) for each in fitted]
        self.covariates = [_as_node_name(name) for name in observations.covariates]
        self._booleans: set[str] = set()
        if self.covariates:
            with suppress(CosimlaError):  # a PRISM constant may have no value but those in the data
                defaults = document.examined(params).known.globals
                self._booleans = {name for name, node in defaults.items() if getattr(node, "type", None) is Type.BOOL}

    def at(self, settings: Floats) -> Variant:
        """The variant for these values of the covariates."""
        given = {
            name: bool(value) if name in self._booleans and value in (0, 1) else int(value) if value % 1 == 0 else value
            for name, value in zip(self._observations.covariates, settings.tolist(), strict=True)
        }
        examined = self._document.examined({**self._params, **given})
        model, known = examined.model, examined.known
        assert model
        columns = [_column(known, name) for name in self._observations.observed]
        entry = self._entry(known)
        self._check_fitted(model, known, [*columns, entry])
        shaping = frozenset(params_in(*_shaping_parts(model, known)) & set(self.covariates))
        has_several_starts = _has_several_starts(model)
        model = _without_clocks(replace(model, truncation=None, regeneration=None, initial_set=None))
        model, roots = _with_definitions(model, [*columns, entry], {*self.fitted, *self.covariates})
        slicer = Slicer(model)
        model, (shown,) = slicer.sliced(slicer.needed(roots), [ir.Measure(Type.REAL, "mean", tuple(roots))])
        return Variant(model, shown.args[:-1], shown.args[-1], shaping, has_several_starts)

    def _entry(self, known: ExpressionChecker) -> Expr:
        if self._exact_entry is None:
            return FALSE
        span = option("--exact-entry", self._exact_entry)
        try:
            entry = known.only(known.condition(CHAIN.parse(span, "setting"), {}), STATE, "--exact-entry", span)
        except CosimlaError as error:
            raise UsageError(error.message, error.span, error.hint) from None
        for name in sorted(params_in(entry) & set(self.covariates)):
            raise UsageError(f"--exact-entry cannot depend on `{name}`, which the data set for each row", span)
        return entry

    def _check_fitted(self, model: ir.Model, known: ExpressionChecker, observed: Sequence[Expr]) -> None:
        """Refuse a fitted parameter in which the likelihood is not smooth."""
        rigid = [*known.structural_constants.items(), *((expr, "what is observed") for expr in observed)]
        clocks = [(rule, rule.clock) for rule in model.rules if rule.clock]
        rigid += [
            (arg, f"the law of rule `{rule.name}`, whose phases depend on it")
            for rule, clock in clocks
            if clock.law is times.Gompertz
            for arg in clock.args
        ]
        declared = (leaf for each in self._fitted for leaf in values.leaves(known.globals[each.name]))
        for param in dict.fromkeys(leaf for leaf in declared if isinstance(leaf, ir.Param)):
            if param.name not in self.fitted:
                continue
            assert param.span
            try:
                derive.check_smooth(param, model.rules, FALSE, rigid, param.span)
            except CosimlaError as error:
                message = f"`{param.name}` cannot be fitted: {error.message.partition(': ')[2]}"
                hint = (
                    "it is whole, or decides which transitions exist; fit the others for each of its values, with --set"
                )
                raise CosimlaError(message, param.span, hint) from None
            for rule, clock in clocks:
                if loses_a_branch(clock, param):
                    message = f"`{param.name}` cannot be fitted from here: a branch of rule `{rule.name}` is lost"
                    raise CosimlaError(message, param.span, "start with positive weights, and means that differ")


def _as_node_name(name: str) -> str:
    stem, _, indices = name.partition("[")
    return element_name(stem, [int(index) for index in re.findall(r"\d+", indices)])


def _column(known: ExpressionChecker, name: str) -> Expr:
    span = option("--data", name)
    value = known.value(CHAIN.parse(span, "setting"), {})
    if isinstance(value, values.Array):
        raise CosimlaError(f"the column `{name}` is {values.kind(value)}", hint="give each element a column")
    return known.only(values.raw(value), STATE | TIME, "what is observed", span)


def _shaping_parts(model: ir.Model, known: ExpressionChecker) -> Iterator[Expr]:
    """Yield the expressions whose values are used up in checking the model, or in turning its clocks into phases."""
    yield from known.structural_constants
    if model.initial_set:
        yield model.initial_set
    for rule in model.rules:
        if rule.clock and rule.clock.law is not times.Exponential:
            yield from (rule.guard, rule.clock.copies)
            yield from rule.clock.args[: 1 if rule.clock.law is times.Erlang else None]
    if known.now_rules:  # they may fire at the start
        yield from (update.value for rule in model.rules for update in rule.updates)


def _has_several_starts(model: ir.Model) -> bool:
    if not model.initial_set:
        return False
    return sum(map(volume, islice(boxes_where(model, model.initial_set, None), 2))) > 1


def _without_clocks(model: ir.Model) -> ir.Model:
    model = replace(model, rules=tuple(replace(rule, tilt=None, time_tilt=None) for rule in model.rules))
    model = with_exponentials(model)
    if model.has_clocks and not model.job_clock:
        model, _ = with_phases(model, reachable_box(model))
    for rule in model.rules:
        if rule.clock:
            raise CosimlaError(
                f"this model has no exact likelihood: the clock of rule `{rule.name}` can only be simulated",
                rule.span,
                "a fit needs rates, or `exponential`, `erlang` or `hyperexponential` times with constant arguments",
            )
    return model


def _with_definitions(model: ir.Model, roots: Sequence[Expr], moving: Collection[str]) -> tuple[ir.Model, list[Expr]]:
    """Write out each parameter that follows from the `moving` ones, in the rules and in the roots."""
    done: dict[Expr, Expr] = {}

    def written_out(expr: Expr) -> Expr:
        for node in ir.walk(expr):
            if not isinstance(node, ir.Param) or not node.definition or node in done:
                continue
            if node.name in moving:
                done[node] = replace(node, definition=None)
            elif not params_in(node).isdisjoint(moving):
                done[node] = written_out(node.definition)
        return substituted(expr, done)

    rules = tuple(rewritten_rule(rule, written_out) for rule in model.rules)
    return replace(model, rules=rules), list(map(written_out, roots))
