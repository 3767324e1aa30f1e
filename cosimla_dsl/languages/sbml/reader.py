"""Read an SBML file with libSBML, and refuse the parts that no Markov chain can stand for."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from cosimla_dsl import extras
from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.languages.sbml.markup import Markup

Element: TypeAlias = Any  # one of libSBML's objects, which have no types

# libSBML's codes for a list with nothing in it, which older versions of SBML forbid to no purpose.
_EMPTY_LISTS = (20203, 21103, 21123, 21203)
_COUNTS = ("item", "dimensionless")


class File:
    """An SBML file that has been read: libSBML's `model`, and the places of its elements in the user's text."""

    def __init__(self, source: Source) -> None:
        self._markup = Markup(source)
        extras.require("libsbml", "sbml", "reading SBML")
        import libsbml

        self._document = libsbml.readSBMLFromString(self._markup.text)  # it owns the model's memory
        for error in map(self._document.getError, range(self._document.getNumErrors())):
            if (error.isError() or error.isFatal()) and error.getErrorId() not in _EMPTY_LISTS:
                span = self._markup.span(error.getLine())
                message = f"{span.text}> is not valid SBML: {error.getShortMessage()}"
                raise CosimlaError(message, span, " ".join(error.getMessage().split()))
        self.model: Element = self._document.getModel()
        if self.model is None:
            raise CosimlaError("<sbml> holds no <model>", self._markup.span(0), "export the model again")
        self._refuse_unsupported()

    def span(self, element: Element) -> Span:
        return self._markup.span(element.getLine())

    def refusal(self, element: Element, complaint: str, hint: str) -> CosimlaError:
        """Return an error at this element. `complaint` goes on from the element's name."""
        return CosimlaError(f"{described(element)} {complaint}", self.span(element), hint)

    def _refuse_unsupported(self) -> None:
        for rule in self.model.getListOfRules():
            if rule.isRate():
                hint = "write each of its terms as a reaction that makes or uses up molecules"
                raise self.refusal(rule, "is a differential equation: rate rules are not supported", hint)
            if rule.isAlgebraic():
                hint = "solve it for one variable, and write that as an <assignmentRule>"
                raise self.refusal(rule, "is an equation to solve: algebraic rules are not supported", hint)
        for reaction in self.model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                hint = 'write fast="false", and give it a kinetic law with large rate constants'
                raise self.refusal(reaction, "is fast: fast reactions are not supported", hint)
        for constraint in self.model.getListOfConstraints():
            hint = "delete it, and ask how likely it is to be broken: --query 'reach(not (CONDITION) within T)'"
            raise self.refusal(constraint, "is not supported", hint)

    def warnings(self) -> Iterator[str]:
        """Warn if a species has a unit other than a count, since its amount is read as a number of molecules."""
        for species in self.model.getListOfSpecies():
            default = "substance" if self.model.getLevel() == 2 else self.model.getSubstanceUnits()
            unit = species.getSubstanceUnits() or default
            if not self._is_count(unit):
                yield (
                    f"{self.span(species).place}: the unit of {described(species)} is not `item`, but its amount is "
                    "read as a number of molecules: if it is one, make the substance unit `item`; "
                    "if not, convert the amounts and the rate constants"
                )
                return

    def _is_count(self, unit: str) -> bool:
        definition = self.model.getUnitDefinition(unit)
        if definition is None:
            return unit in ("", *_COUNTS)
        return all(
            (part.isItem() or part.isDimensionless()) and part.getMultiplier() == 1 and part.getScale() == 0
            for part in definition.getListOfUnits()
        )


def described(element: Element) -> str:
    """Name an element for a message: "<species> `X`", or "the <kineticLaw> of <reaction> `decay`"."""
    tag = element.getElementName()
    if tag == "speciesReference":
        return f"<{tag}> `{element.getSpecies()}` of {described(element.getParentSBMLObject().getParentSBMLObject())}"
    if tag in ("kineticLaw", "trigger", "delay", "priority", "stoichiometryMath"):
        return f"the <{tag}> of {described(element.getParentSBMLObject())}"
    return f"<{tag}> `{name}`" if (name := target(element)) else f"<{tag}>"


def target(element: Element) -> str:
    """The id of an element, or of the one that it gives a value to."""
    getter = getattr(element, "getVariable", None) or getattr(element, "getSymbol", element.getId)
    return str(getter())
