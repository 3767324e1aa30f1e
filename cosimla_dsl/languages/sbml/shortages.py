"""Whether a kinetic law can be positive in a state with too few reactants.

A reaction never fires in such a state. That is an assumption, and worth a warning, only if the chain can get there.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.intervals import Interval, Intervals, domain
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.reactions import Reaction, Shortage

# How many rules the searches may try in all. More would spare larger models a needless warning, and delay the others.
_MOST_TRIALS = 20_000


def possible_shortages(
    reactions: Sequence[Reaction], namespace: Namespace, program: syntax.ParsedProgram
) -> Iterator[Assumption]:
    """Yield an assumption for each shortage that cannot be ruled out, with the parameters of this program."""
    shortages = [each for reaction in reactions for each in reaction.shortages]
    if not shortages:
        return
    watched = namespace.reads(*(each.rule.weight or each.rule.name for each in shortages))
    watched |= {each.species for each in shortages}
    own = {rule.name.text for reaction in reactions for rule in reaction.directions}
    rules = [rule for reaction in reactions if watched & reaction.gains.keys() for rule in reaction.directions]
    others = [rule for rule in program.all(syntax.Rule) if rule.name.text not in own]
    updated = {each.target.text for rule in others for each in rule.updates if isinstance(each, syntax.Update)}
    declarations = [each for each in program.statements if isinstance(each, syntax.Definition | syntax.State)]
    try:
        network = checker.check(replace(program, statements=(*declarations, *rules), asked=()))
    except CosimlaError:  # the check of the whole program reports it
        network = None
    search = network and _Search(network, updated)
    for shortage in shortages:
        if not (search and search.rules_out(shortage)):
            case = f"`{shortage.rule.name.text}` with too few `{shortage.species}`"
            yield Assumption(Kind.SHORTAGE, case, shortage.rule.span)


@dataclass
class _Search:
    """Explores the counts of the few species that a law reads, while every other variable may have any value.

    `network` has the reactions that change those species, and `set_by_events` names the variables that events set.
    """

    network: ir.Model
    set_by_events: set[str]
    trials: int = 0

    def rules_out(self, shortage: Shortage) -> bool:
        variables = self.network.variables
        short = next(place for place, each in enumerate(variables) if each.name == shortage.species)
        law = next((rule.weight for rule in self.network.rules if rule.name == shortage.rule.name.text), None)
        if law is None or self._within({short: (0, shortage.needed - 1)}).of(law)[1] <= 0:
            return True
        if shortage.species in self.set_by_events:
            return False
        read = {node.index for node in ir.walk(law) if isinstance(node, ir.Var)}
        followed = [short, *(place for place in read - {short} if variables[place].name not in self.set_by_events)]
        rules = [rule for rule in self.network.rules if any(each.first in followed for each in rule.updates)]
        caps = {place: (0, shortage.needed - 1 - self._least_lead(short, place, rules)) for place in followed}
        if any(most < 0 for _, most in caps.values()) or self._within(caps).of(law)[1] <= 0:
            return True
        stack = [tuple(self.network.initial[place] for place in followed)]
        seen = set(stack)
        while stack and self.trials < _MOST_TRIALS:
            counts = stack.pop()
            bounds = self._within({place: (count, count) for place, count in zip(followed, counts, strict=True)})
            if counts[0] < shortage.needed and bounds.of(law)[1] > 0:
                return False
            self.trials += len(rules)
            found = [_after(rule, followed, counts, bounds) for rule in rules if _may_fire(rule, bounds)]
            new = {each for each in found if each is not None} - seen
            if None in found:
                return False
            seen |= new
            stack += sorted(new, reverse=True)  # so the state with the fewest of the reactant comes next
        return not stack

    def _least_lead(self, first: int, second: int, rules: Sequence[ir.Rule]) -> float:
        """A lower bound on one count less another: its initial value if no rule lowers it, and else −∞."""
        bounds = self._within({})
        for rule in rules:
            changes = _after(rule, [first, second], (0, 0), bounds)
            if changes is None or changes[0] < changes[-1]:
                return -math.inf
        return self.network.initial[first] - self.network.initial[second]

    def _within(self, known: Mapping[int, Interval]) -> Intervals:
        return Intervals(lambda place: known.get(place) or domain(self.network.variables[place]))


def _may_fire(rule: ir.Rule, bounds: Intervals) -> bool:
    return not bounds.always(rule.guard, False) and bounds.of(rule.weight)[1] > 0


def _after(rule: ir.Rule, followed: list[int], counts: tuple[int, ...], bounds: Intervals) -> tuple[int, ...] | None:
    """The counts of the followed variables once the rule has fired, or None if they are not known."""
    new = dict(zip(followed, counts, strict=True))
    for update in rule.updates:
        if update.first in new:
            least, most = bounds.of(update.value)
            if least != most:
                return None
            new[update.first] += int(least)
    return tuple(new.values())
