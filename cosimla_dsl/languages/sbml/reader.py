"""Read an SBML file with libSBML, and refuse the parts that no Markov chain can stand for."""

from collections.abc import Iterator
from typing import Any, TypeAlias

from cosimla_dsl import extras
from cosimla_dsl.errors import CosimlaError, Source, Span
from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind
from cosimla_dsl.languages.sbml.markup import Markup

Element: TypeAlias = Any  # one of libSBML's objects, which have no types

# libSBML's codes for faults that leave the meaning plain: an empty list, lists out of order, a malformed unit.
_HARMLESS = (20203, 21103, 21123, 21203, 20202, 21102, 21122, 21205, 10311)
_DISALLOWED_MATHML = 10202
_FLATTENING_FAILED = 1090104  # it only announces the errors that follow
_COUNTS = ("item", "dimensionless")


class File:
    """An SBML file that has been read: libSBML's `model`, and the places of its elements in the user's text.

    The model is of Level 2 or 3, and has no submodels. `assumptions` grows as it is translated.
    """

    def __init__(self, source: Source) -> None:
        markup = Markup(source)
        extras.require("libsbml", "sbml", "reading SBML")
        try:
            self._read(markup)
        except CosimlaError as error:
            if len(markup.editions) == 1:
                raise
            try:
                self._read(Markup(source, choice=1))
            except CosimlaError:
                raise error from None
        self._refuse_unsupported()

    def _read(self, markup: Markup) -> None:
        import libsbml

        from cosimla_dsl.languages.sbml import flattening

        self._markup, self.assumptions = markup, list(markup.assumptions)
        self.faulty_constraints: dict[int, CosimlaError] = {}  # by where they start
        self._document = document = libsbml.readSBMLFromString(markup.text)  # it owns the model's memory
        self._raise_errors()
        root = markup.span(0)
        if document.getModel() is None:
            raise CosimlaError("<sbml> holds no <model>", root, "export the model again")
        self._is_converted = markup.has_comp or document.getLevel() == 1
        if self._is_converted:
            document.getErrorLog().clearLog()
            if not (flattening.flatten(document, root) if markup.has_comp else flattening.raise_to_level_2(document)):
                self._raise_errors()
                raise CosimlaError("libSBML cannot convert this model", root, "export it as core SBML Level 2 or 3")
        self.model: Element = document.getModel()

    def _raise_errors(self) -> None:
        """Raise the first of libSBML's errors that matters. One inside a constraint only spoils that constraint."""
        for found in map(self._document.getError, range(self._document.getNumErrors())):
            code, details = found.getErrorId(), " ".join(found.getMessage().split())
            # libSBML reads the operators of a later edition, such as <max>, though it complains of them.
            is_ahead = code == _DISALLOWED_MATHML and "is not valid in SBML Level" in details
            if not (found.isError() or found.isFatal()) or code in (*_HARMLESS, _FLATTENING_FAILED) or is_ahead:
                continue
            span = self._markup.span(found.getLine())
            error = CosimlaError(f"{span.text}> is not valid SBML: {found.getShortMessage()}", span, details)
            if not (constraint := self._markup.constraints.get(found.getLine())):
                raise error
            self.faulty_constraints.setdefault(constraint.start, error)

    def plain_text(self) -> str:
        """The XML of `model`, without notes or annotations."""
        return str(self.model.toSBML()) if self._is_converted else self._markup.text

    def assume(self, kind: Kind, element: Element) -> None:
        self.assumptions.append(Assumption(kind, f"`{element.getId()}`", self.span(element)))

    def says_reversible(self, reaction: Element) -> bool:
        """Whether the file itself marks the reaction as reversible, which it may also be by default."""
        return bool(reaction.getReversible()) and self.span(reaction).start not in self._markup.unmarked_reactions

    def is_concentration(self, species: Element) -> bool:
        """Whether the species' id means its concentration in a formula, and not its amount."""
        if species.getHasOnlySubstanceUnits():
            return False
        place = self.model.getCompartment(species.getCompartment()) if species.getLevel() == 2 else None
        return place is None or place.getSpatialDimensions() != 0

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
