"""Translate SBML's reactions to rules."""

from collections.abc import Iterator, Sequence
from dataclasses import field

from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import kinetics, terms
from cosimla_dsl.languages.sbml.assumptions import Kind
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.reader import Element, File
from cosimla_dsl.languages.sbml.shortages import Shortage
from cosimla_dsl.languages.sbml.terms import compared
from cosimla_dsl.languages.syntax import Literal, Name, Node


@immutable
class Reaction:
    """A reaction's kinetic law, and its net effect on the species."""

    element: Element
    name: Name
    law: Node
    gains: dict[str, Node]  # by variable, the net number of molecules that one firing makes
    shortages: list[Shortage] = field(default_factory=list)  # `rules` notes them

    @classmethod
    def read(cls, element: Element, quantities: Quantities) -> "Reaction":
        parts: dict[str, list[Node]] = {}
        for references, is_made in ((element.getListOfReactants(), False), (element.getListOfProducts(), True)):
            for reference in references:
                if count := quantities.moved(reference):
                    variable = quantities.names[reference.getSpecies()].text
                    parts.setdefault(variable, []).append(count if is_made else terms.negative(count))
        gains = {variable: _sum(counts) for variable, counts in parts.items()}
        changed = {variable: gain for variable, gain in gains.items() if terms.value_of(gain) != 0}
        return cls(element, quantities.names[element.getId()], quantities.law(element), changed)

    def rules(self, file: File, quantities: Quantities) -> Iterator[syntax.Rule]:
        """Yield the reaction's rule, or one for each direction if its law shows both."""
        namespace, span = quantities.namespace, self.name.span
        if not (split := self._split(file, quantities)):
            yield self._rule(namespace, self.name, self.law, self.gains)
            return
        losses = {variable: terms.negative(gain) for variable, gain in self.gains.items()}
        for word, rate, gains in (("forward", split.forward, self.gains), ("reverse", split.reverse, losses)):
            yield self._rule(namespace, Name(span, namespace.fresh(f"{self.element.getId()}_{word}")), rate, gains)

    def _split(self, file: File, quantities: Quantities) -> kinetics.Split | None:
        """Return the rates of the two directions, or None if the reaction goes one way."""
        element = self.element
        if not kinetics.may_subtract(quantities.namespace, self.law):
            return None
        reactants, products = (
            {quantities.names[each.getSpecies()].text for each in side}
            for side in (element.getListOfReactants(), element.getListOfProducts())
        )
        known = {variable: terms.value_of(gain) for variable, gain in self.gains.items()}
        used = {variable for variable, gain in known.items() if (gain < 0 if gain else variable not in products)}
        species = {name.text for name in quantities.species}
        directions = kinetics.Directions(quantities.namespace, species, reactants, products, used, known.keys() - used)
        try:
            split = directions.of(self.law)
        except kinetics.UnclearDirections:
            if file.says_reversible(element):
                complaint = "is reversible, but its <kineticLaw> does not show which part is the reverse rate"
                hint = 'write the law as `forward - reverse`; or if it goes one way only, write reversible="false"'
                raise file.refusal(element, complaint, hint) from None
            if element.getReversible():
                file.assume(Kind.ONE_WAY, element)
            return None
        if split and not element.getReversible():
            if not directions.is_net_rate(split):
                return None
            file.assume(Kind.NET_RATE, element)
        elif split and not split.is_evident:
            if not file.says_reversible(element):
                file.assume(Kind.ONE_WAY, element)
                return None
            file.assume(Kind.BOTH_WAYS, element)
        return split

    def _rule(self, namespace: Namespace, name: Name, rate: Node, gains: dict[str, Node]) -> syntax.Rule:
        """Build the rule for one direction. It is disabled where it would take a count below 0."""
        span = name.span
        guards, updates, doubtful = [], [], {}
        for variable, gain in gains.items():
            amount, needed = Name(span, variable), -int(terms.value_of(gain) or 0)
            if needed <= 0:
                updates.append(syntax.Update(span, amount, (), "+=", gain))
                if _may_be_a_fixed_loss(namespace, gain):
                    doubtful[variable] = terms.negative(gain)
                    guards.append(compared(">=", amount, doubtful[variable]))
                continue
            updates.append(syntax.Update(span, amount, (), "-=", Literal(span, needed)))
            guards.append(compared(">=", amount, Literal(span, needed)))
            if not all(kinetics.vanishes(namespace, rate, variable, count) for count in range(needed)):
                doubtful[variable] = Literal(span, needed)
        guard = terms.all_of(span, guards) if guards else None
        rule = syntax.Rule(span, name, (), guard, Name(span, "rate"), rate, (), tuple(updates))
        self.shortages.extend(Shortage(rule, variable, needed) for variable, needed in doubtful.items())
        return rule


def _may_be_a_fixed_loss(namespace: Namespace, gain: Node) -> bool:
    """Whether the gain is a formula of parameters that counts a reactant."""
    if isinstance(gain, Literal):
        return False
    parts = gain.operands if isinstance(gain, syntax.Infix) and gain.ops[0] == "+" else (gain,)
    is_taken = any(isinstance(each, syntax.Prefix) or (terms.value_of(each) or 0) < 0 for each in parts)
    return is_taken and namespace.reads(gain) <= namespace.definitions.keys()


def _sum(counts: Sequence[Node]) -> Node:
    known = [each.value for each in counts if isinstance(each, Literal)]
    return Literal(counts[0].span, sum(known)) if len(known) == len(counts) else terms.infix("+", *counts)
