"""Whether a kinetic law can be positive in a state with too few reactants.

A reaction never fires in such a state. That is an assumption, and worth a warning, only if the chain can get there.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.intervals import Interval, Intervals, domain
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind

# How many rules the searches may try in all. More would spare larger models a needless warning, and delay the others.
_MOST_TRIALS = 20_000
_PROBE = "…"  # starts the name of a rule that is added for the search. No id is spelled like it

Counts = dict[int, float]  # by the index of a variable


class Shortage(NamedTuple):
    """A rule whose law, by its form, may be positive with fewer molecules of a species than are `needed`."""

    rule: syntax.Rule
    species: str
    needed: syntax.Node  # a constant


def possible_shortages(shortages: Sequence[Shortage], program: syntax.ParsedProgram) -> Iterator[Assumption]:
    """Yield an assumption for each shortage that cannot be ruled out, with the parameters of this program."""
    if not shortages:
        return
    probes = [_probe(f"{_PROBE}{number}", each) for number, each in enumerate(shortages)]
    statements = [each for each in program.statements if not isinstance(each, syntax.Query)]
    try:
        search = _Search(checker.check(replace(program, statements=(*statements, *probes), asked=())))
    except CosimlaError:  # the check of the program itself reports it
        search = None
    for shortage, probe in zip(shortages, probes, strict=True):
        if not (search and search.rules_out(probe.name.text, shortage.species)):
            case = f"`{shortage.rule.name.text}` with too few `{shortage.species}`"
            yield Assumption(Kind.SHORTAGE, case, shortage.rule.span)


def _probe(name: str, shortage: Shortage) -> syntax.Rule:
    """A rule that changes nothing, has the reaction's law, and is enabled in the shortage alone."""
    span = shortage.rule.span
    guard = syntax.Infix(span, (syntax.Name(span, shortage.species), shortage.needed), ("<",))
    return replace(shortage.rule, name=syntax.Name(span, name), guard=guard, updates=())


class _Search:
    """Explores the counts of the few species that a law reads, while every other variable may have any value."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self._by_name = {rule.name: rule for rule in model.rules}
        self._places = {variable.name: place for place, variable in enumerate(model.variables)}
        self._anywhere = self._within({})
        self._trials = 0

    def rules_out(self, name: str, species: str) -> bool:
        """Whether the probe of this name, which tests this species, can never fire."""
        probe, short = self._by_name.get(name), self._places[species]
        if probe is None or not _may_fire(probe, self._anywhere):
            return True
        is_as_written = isinstance(probe.guard, ir.Call) and probe.guard.op is ir.Op.LT
        most = self._anywhere.of(probe.guard.operands[1])[1] - 1 if is_as_written else math.inf
        if not _may_fire(probe, self._within({short: (0, most)})):
            return True
        if self._trials >= _MOST_TRIALS:
            return False
        followed = [short, *sorted(_variables(probe.weight) - {short})]
        rules = self._changing(followed)
        # Two species that are made and used up together run out together.
        for other in followed[1:]:
            least, highest = domain(self._model.variables[other])[0], most - self._least_lead(short, other, rules)
            if highest < least or not _may_fire(probe, self._within({short: (0, most), other: (least, highest)})):
                return True
        # What an event does to these species depends on the variables that it reads.
        values = [update.value for rule in rules for update in rule.updates if update.first in followed]
        followed += sorted(_variables(*values) - set(followed))
        return self._never_fires(probe, followed)

    def _never_fires(self, probe: ir.Rule, followed: list[int]) -> bool:
        """Go through all the counts that these variables can reach, those with the least of the first one first."""
        rules = self._changing(followed)
        stack: list[tuple[float, ...]] = [tuple(self._model.initial[place] for place in followed)]
        seen = set(stack)
        while stack and self._trials < _MOST_TRIALS:
            counts = dict(zip(followed, stack.pop(), strict=True))
            bounds = self._within({place: (count, count) for place, count in counts.items()})
            self._trials += len(rules)
            found = [_after(rule, counts, bounds) for rule in rules if _may_fire(rule, bounds)]
            if _may_fire(probe, bounds) or None in found:
                return False
            new = {tuple(each.values()) for each in found if each} - seen
            seen |= new
            stack += sorted(new, reverse=True)
        return not stack

    def _least_lead(self, first: int, second: int, rules: Sequence[ir.Rule]) -> float:
        """A lower bound on one count less another: its initial value if no rule lowers it, and else −∞."""
        for rule in rules:
            if not all(update.adds for update in rule.updates if update.first in (first, second)):
                return -math.inf
            changes = _after(rule, {first: 0, second: 0}, self._anywhere)
            if changes is None or changes[first] < changes[second]:
                return -math.inf
        return self._model.initial[first] - self._model.initial[second]

    def _changing(self, places: Sequence[int]) -> list[ir.Rule]:
        return [rule for rule in self._model.rules if any(update.first in places for update in rule.updates)]

    def _within(self, known: Mapping[int, Interval]) -> Intervals:
        return Intervals(lambda place: known.get(place) or domain(self._model.variables[place]))


def _variables(*nodes: ir.Expr) -> set[int]:
    return {node.index for node in ir.walk(*nodes) if isinstance(node, ir.Var)}


def _may_fire(rule: ir.Rule, bounds: Intervals) -> bool:
    return not bounds.always(rule.guard, False) and (rule.clock is not None or bounds.of(rule.weight)[1] > 0)


def _after(rule: ir.Rule, counts: Counts, bounds: Intervals) -> Counts | None:
    """The counts once the rule has fired, or None if the bounds leave them open."""
    new = dict(counts)
    for update in rule.updates:
        if update.first in new:
            least, most = bounds.of(update.value)
            if least != most:
                return None
            new[update.first] = new[update.first] + least if update.adds else least
    return new
