"""What each id of an SBML model becomes: a parameter, a `let`, a function or a state variable.

A species' name always holds its amount. SBML's formulas mean its concentration, unless it `hasOnlySubstanceUnits`.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir.laws import COUNT_LAWS, TIME_LAWS
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.mathml import Formula
from cosimla_dsl.languages.sbml.namespace import TIME, Namespace
from cosimla_dsl.languages.sbml.reader import Element, File, described, target
from cosimla_dsl.languages.sbml.terms import infix
from cosimla_dsl.languages.syntax import Literal, Name, Node

# The attribute that holds each element's value.
_VALUES = {"compartment": "size", "speciesReference": "stoichiometry", "parameter": "value", "localParameter": "value"}
_TIME_SYMBOL = "sbml/symbols/time"  # the end of its definitionURL


class Quantities:
    """Declares each id of the model in a `Namespace`, and gives the ids in formulas their meanings."""

    def __init__(self, file: File) -> None:
        self._file = file
        model = file.model
        self._elements = self._by_id(_with_ids(model))
        self._rules = self._by_id(model.getListOfRules())
        self._starts = self._by_id(model.getListOfInitialAssignments())
        self._assignments: dict[str, list[Element]] = {}
        for event in model.getListOfEvents():
            for id, assignment in self._by_id(event.getListOfEventAssignments()).items():
                self._assignments.setdefault(id, []).append(assignment)
        self._check_targets()
        self.namespace = Namespace(self._elements)
        self.names = {id: Name(file.span(each), self._spelling(each)) for id, each in self._elements.items()}
        self._ids = {name.text: id for id, name in self.names.items()}
        self.species = [self.names[each.getId()] for each in model.getListOfSpecies()]
        self._laws: dict[str, Node] = {}
        self._formals: dict[str, str] = {}  # each differs from every other name, so that none hides another
        self._referred: set[str] = set()
        self.changing: set[str] = set()  # the names of the quantities that events set, other than species
        for id in self._elements:
            self._declare(id)

    def _by_id(self, elements: Iterable[Element]) -> dict[str, Element]:
        found: dict[str, Element] = {}
        for element in elements:
            if (other := found.setdefault(target(element), element)) is not element:
                complaint = f"repeats the {described(other)} of line {self._file.span(other).line}"
                raise self._file.refusal(element, complaint, "delete or rename one of them")
        return found

    def _check_targets(self) -> None:
        assignments = [each for group in self._assignments.values() for each in group]
        for element in (*self._rules.values(), *self._starts.values(), *assignments):
            id = target(element)
            if self._kind(id) not in ("species", *_VALUES):
                raise self._file.refusal(element, "sets no species, parameter or compartment", "correct the id")
            if self._rules.get(id, element) is not element:
                raise self._file.refusal(element, "sets what an <assignmentRule> fixes", "delete one of them")

    def _kind(self, id: str) -> str | None:
        return self._elements[id].getElementName() if id in self._elements else None

    def _spelling(self, element: Element) -> str:
        """The id, with `_` after it if it is a word of the language, or would hide a function or the time."""
        id = str(element.getId())
        hides = self._kind(id) == "functionDefinition" and id in {*builtins(), *TIME_LAWS, *COUNT_LAWS}
        hides |= id == TIME and _TIME_SYMBOL in self._file.model.toSBML()
        return self.namespace.fresh(f"{id}_") if hides or id in syntax.RESERVED else id

    def formula(self, owner: Element, local: Mapping[str, Node] | None = None) -> Node:
        """Translate an element's <math>. `local` names hide the model's."""
        return terms.within_limits(Formula(self._file, owner, self, local or {}).translated(owner.getMath()))

    def _declare(self, id: str) -> None:
        element, name, namespace = self._elements[id], self.names[id], self.namespace
        kind = self._kind(id)
        if kind == "functionDefinition":
            self._define_function(element, name)
        elif id in self._rules:
            namespace.define("let", name, self._held(id, self.formula(self._rules[id])))
        elif kind != "species" and id in self._assignments:
            start = namespace.define("param", Name(name.span, namespace.fresh(f"{id}_initial")), self._initial(id))
            namespace.declare(name, syntax.Interval(name.span, None, None), start)
            self.changing.add(name.text)
        elif kind == "species" and (id in self._assignments or not _is_fixed(element)):
            initial = namespace.whole(self._initial(id), f"the initial amount of {described(element)}")
            namespace.declare(name, syntax.Interval(name.span, Literal(name.span, 0), None), initial)
        elif kind == "species" or id in self._starts or (kind in ("parameter", "compartment") and _is_set(element)):
            namespace.define("param", name, self._initial(id))

    def _define_function(self, element: Element, name: Name) -> None:
        ids = [element.getArgument(place).getName() for place in range(element.getNumArguments())]
        if len(set(ids)) < len(ids):
            raise self._file.refusal(element, "has two arguments with one name", "rename one <bvar>")
        self._formals |= {id: self.namespace.fresh(id) for id in ids if id not in self._formals}
        formals = {id: Name(name.span, self._formals[id]) for id in ids}
        body = terms.within_limits(Formula(self._file, element, self, formals).translated(element.getBody()))
        for used in syntax.mentions(body):
            kind = self._kind(self._ids.get(used, ""))
            if used in self.namespace.variables or kind not in (None, "functionDefinition"):
                raise self._file.refusal(element, f"uses `{used}`, which is not one of its arguments", "add a <bvar>")
        self.namespace.define("let", name, body, tuple(formals.values()) or None)

    def assigned(self, assignment: Element) -> tuple[str, Node]:
        """The name that an event's assignment changes, and its new value."""
        id = target(assignment)
        return self.names[id].text, self._held(id, self.formula(assignment))

    def _initial(self, id: str) -> Node:
        element, span = self._elements[id], self.names[id].span
        if id in self._starts:
            return self._held(id, self.formula(self._starts[id]))
        if self._kind(id) != "species":
            return self._given(element)
        if element.isSetInitialAmount():
            return terms.number(span, element.getInitialAmount())
        if element.isSetInitialConcentration():
            concentration = terms.number(span, element.getInitialConcentration())
            is_zero = terms.value_of(concentration) == 0
            return concentration if is_zero else infix("*", concentration, self._size(element))
        raise self._file.refusal(element, "has no initial amount", "give it an `initialAmount`, in molecules")

    def _given(self, element: Element) -> Node:
        if not _is_set(element):
            attribute = _VALUES[element.getElementName()]
            raise self._file.refusal(element, f"has no usable {attribute}, but one is needed", f"set its `{attribute}`")
        return terms.number(self._file.span(element), _attribute(element))

    def _size(self, species: Element) -> Node:
        if self._kind(id := species.getCompartment()) != "compartment":
            raise self._file.refusal(species, f"is in `{id}`, which is no compartment", "correct the id")
        return self._plain(id, self._file.span(species))

    def is_concentration(self, id: str) -> bool:
        return self._kind(id) == "species" and self._file.is_concentration(self._elements[id])

    def _held(self, id: str, value: Node) -> Node:
        """Convert a value that SBML gives an id to what the id's name holds: a concentration becomes an amount."""
        return infix("*", value, self._size(self._elements[id])) if self.is_concentration(id) else value

    def _is_computed(self, id: str) -> bool:
        return id in self._rules or id in self._starts or id in self._assignments

    def _plain(self, id: str, span: Span) -> Node:
        """Return the expression for what an id's name holds, and refuse an id whose value is needed but not set."""
        if self._kind(id) in _VALUES and not self._is_computed(id):
            given = self._given(self._elements[id])
            if self._kind(id) == "speciesReference":
                return replace(given, span=span)
        is_param = self._kind(id) in _VALUES and id not in self._rules and id not in self._assignments
        return (terms.Real if is_param else Name)(span, self.names[id].text)

    def symbol(self, id: str, span: Span) -> Node | None:
        """Return what an id means in a formula, or None if the model lacks it."""
        kind = self._kind(id)
        if kind in (None, "functionDefinition"):
            return None
        if kind == "reaction" and id not in self._referred:
            self._referred.add(id)
            self.namespace.define("let", self.names[id], self.law(self._elements[id]))
        if not self.is_concentration(id):
            return self._plain(id, span)
        species = self._elements[id]
        if species.getConstant() and species.getCompartment() in {*self._rules, *self._assignments}:
            hint = 'write constant="false" and boundaryCondition="true" to keep its amount, or give it a rule'
            raise self._file.refusal(species, "is a constant concentration in a compartment that changes size", hint)
        return infix("/", self._plain(id, span), self._size(species))

    def function(self, id: str, args: tuple[Node, ...], span: Span) -> Node | None:
        """Return the call of a <functionDefinition>, or None if the model lacks it."""
        if self._kind(id) != "functionDefinition":
            return None
        if len(args) != (count := self._elements[id].getNumArguments()):
            message = f"{described(self._elements[id])} takes {count} argument(s), but gets {len(args)} here"
            raise CosimlaError(message, span, "give it one for each <bvar>")
        return syntax.Apply(span, self.names[id].text, args) if args else Name(span, self.names[id].text)

    def law(self, reaction: Element) -> Node:
        """A reaction's kinetic law. Its local parameters become the model's, under the two ids joined."""
        id, law = reaction.getId(), reaction.getKineticLaw()
        if law is None:
            raise self._file.refusal(reaction, "has no <kineticLaw>", "give it one: its firings per unit of time")
        if id not in self._laws:
            local: dict[str, Node] = {}
            params = law.getListOfParameters() if law.getLevel() == 2 else law.getListOfLocalParameters()
            for key, param in self._by_id(params).items():
                name = Name(self._file.span(param), self.namespace.fresh(f"{id}_{key}"))
                self.namespace.define("param", name, self._given(param))
                local[key] = terms.Real(self._file.span(law), name.text)
            self._laws[id] = self.formula(law, local)
        return self._laws[id]

    def moved(self, reference: Element) -> Node | None:
        """How many molecules a reactant or product stands for; None if reactions leave its species as it is."""
        id, span = reference.getSpecies(), self._file.span(reference)
        if self._kind(id) != "species":
            raise self._file.refusal(reference, "names no species", "add it to <listOfSpecies>, or correct the id")
        species = self._elements[id]
        if _is_fixed(species):
            return None
        if id in self._rules:
            hint = 'give the species boundaryCondition="true"'
            raise self._file.refusal(reference, "changes what an <assignmentRule> fixes", hint)
        if reference.isSetStoichiometryMath():
            count = self.formula(reference.getStoichiometryMath())
        elif self._kind(reference.getId()) == "speciesReference":
            count = self._plain(reference.getId(), span)
        else:
            count = self._given(reference)
        if factor := species.getConversionFactor() or self._file.model.getConversionFactor():
            if self._kind(factor) != "parameter":
                raise self._file.refusal(species, f"is converted by `{factor}`, which is no parameter", "define it")
            count = infix("*", count, self._plain(factor, span))
        return self.namespace.whole(count, f"the stoichiometry of {described(reference)}")


def _with_ids(model: Element) -> Iterator[Element]:
    """The elements that a formula can name."""
    yield from model.getListOfCompartments()
    yield from model.getListOfParameters()
    yield from model.getListOfFunctionDefinitions()
    yield from model.getListOfSpecies()
    for reaction in model.getListOfReactions():
        yield reaction
        if model.getLevel() == 3:
            references = (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            yield from (each for each in references if each.isSetId())


def _is_fixed(species: Element) -> bool:
    return bool(species.getBoundaryCondition() or species.getConstant())


def _attribute(element: Element) -> float:
    return float(getattr(element, f"get{_VALUES[element.getElementName()].title()}")())


def _is_set(element: Element) -> bool:
    """Whether the element has a value. Only a parameter's may be infinite.

    libSBML gives an unset value as NaN, except in Level 2, where a stoichiometry alone has a default.
    """
    attribute = _VALUES[element.getElementName()]
    is_given = attribute == "stoichiometry" or getattr(element, f"isSet{attribute.title()}")()
    value = _attribute(element)
    return bool(is_given) and (not math.isnan(value) if attribute == "value" else math.isfinite(value))
