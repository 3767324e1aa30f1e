"""Translate SBML's reactions to rules."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import kinetics, terms
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.reader import Element, File
from cosimla_dsl.languages.sbml.terms import compared
from cosimla_dsl.languages.syntax import Literal, Name, Node


@dataclass(frozen=True)
class Reaction:
    """A reaction's kinetic law, and its net effect on the species."""

    element: Element
    name: Name
    law: Node
    gains: dict[str, Node]  # by variable, the net number of molecules that one firing makes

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
        """Yield the reaction's rule, or one for each direction if it is reversible and its law shows both."""
        namespace, span = quantities.namespace, self.name.span
        sides = self._directions(file, quantities) if self.element.getReversible() else None
        if not sides:
            yield _rule(namespace, self.name, self.law, self.gains)
            return
        losses = {variable: terms.negative(gain) for variable, gain in self.gains.items()}
        for word, rate, gains in zip(("forward", "reverse"), sides, (self.gains, losses), strict=True):
            yield _rule(namespace, Name(span, namespace.fresh(f"{self.element.getId()}_{word}")), rate, gains)

    def _directions(self, file: File, quantities: Quantities) -> tuple[Node, Node] | None:
        products = {quantities.names[each.getSpecies()].text for each in self.element.getListOfProducts()}
        species = {name.text for name in quantities.species}
        try:
            return kinetics.Directions(quantities.namespace, species, products).split(self.law)
        except kinetics.UnclearDirections:
            complaint = "is reversible, but its <kineticLaw> does not show which part is the reverse rate"
            hint = 'write the law as `forward - reverse`; or if it goes one way only, write reversible="false"'
            raise file.refusal(self.element, complaint, hint) from None


def _sum(counts: Sequence[Node]) -> Node:
    known = [each.value for each in counts if isinstance(each, Literal)]
    return Literal(counts[0].span, sum(known)) if len(known) == len(counts) else terms.infix("+", *counts)


def _rule(namespace: Namespace, name: Name, rate: Node, gains: dict[str, Node]) -> syntax.Rule:
    """Build the rule for one direction of a reaction.

    A law that is positive with too few molecules left is an error in that state: to disable it would change the model.
    """
    span = name.span
    guards, updates = [], []
    checked = rate
    for variable, gain in gains.items():
        amount, needed = Name(span, variable), -int(terms.value_of(gain) or 0)
        if needed <= 0:
            updates.append(syntax.Update(span, amount, (), "+=", gain))
            continue
        updates.append(syntax.Update(span, amount, (), "-=", Literal(span, needed)))
        is_enough = compared(">=", amount, Literal(span, needed))
        if all(kinetics.vanishes(namespace, rate, variable, count) for count in range(needed)):
            guards.append(is_enough)
            continue
        is_possible = terms.any_of(span, [is_enough, compared("<=", rate, Literal(span, 0))])
        message = (
            f"the <kineticLaw> is positive with too few molecules of `{variable}` left, as in a model written for "
            f"differential equations: make it 0 below {needed} (for a pair, write `A * (A - 1)` in place of `A^2`)"
        )
        checked = terms.ensured(rate.span, is_possible, checked, message)
    guard = terms.all_of(span, guards) if guards else None
    return syntax.Rule(span, name, (), guard, Name(span, "rate"), checked, (), tuple(updates))
