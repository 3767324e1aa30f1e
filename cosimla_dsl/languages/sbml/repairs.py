"""Complete libSBML's model where the file leaves something out, so that the translation need not know of it."""

import re
from collections.abc import Iterator

from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind
from cosimla_dsl.languages.sbml.reader import Element, File
from cosimla_dsl.result.table import some_of

_EMPTY_SET_IDS = re.compile(r"_*(empty_?set|empty|nothing|null|nil|none|void|source|src|sink|trash)[_0-9]*", re.I)


def repair(file: File) -> None:
    if (file.model.getLevel(), file.model.getVersion()) >= (3, 2):
        _drop_what_has_no_math(file.model)
    text = file.plain_text()
    read = set(re.findall(r"<ci\b[^>]*>\s*(\w+)", text))
    computed = set(re.findall(r' (?:variable|symbol)="(\w+)"', text))
    _fill_values(file, read, computed)
    for species in file.model.getListOfSpecies():
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            file.assume(Kind.TWO_STARTS, species)
    for species in _empty_sets(file.model, read, computed):
        species.setBoundaryCondition(True)
        file.assume(Kind.EMPTY_SET, species)


def _drop_what_has_no_math(model: Element) -> None:
    """From Level 3 Version 2 on, <math> is optional, and an element that lacks it has no effect."""
    lists = [model.getListOfRules(), model.getListOfInitialAssignments(), model.getListOfConstraints()]
    lists.append(model.getListOfFunctionDefinitions())
    for event in list(model.getListOfEvents()):
        if not (event.isSetTrigger() and event.getTrigger().isSetMath()):
            event.removeFromParentAndDelete()
            continue
        lists += [event.getListOfEventAssignments(), filter(None, (event.getDelay(), event.getPriority()))]
    for element in [each for elements in lists for each in elements if not each.isSetMath()]:
        element.removeFromParentAndDelete()


def _fill_values(file: File, read: set[str], computed: set[str]) -> None:
    """Give a value to each amount, size and stoichiometry that is needed and has none."""
    model = file.model
    ruled = {rule.getVariable() for rule in model.getListOfRules()}
    valued = ruled | {each.getSymbol() for each in model.getListOfInitialAssignments()}

    def fill(elements: list[Element], attribute: str, value: int, naming: str = "getId") -> None:
        for element in elements:
            getattr(element, f"set{attribute[0].upper()}{attribute[1:]}")(value)
        if elements:
            names = some_of(dict.fromkeys(f"`{getattr(each, naming)()}`" for each in elements))
            case = f'{attribute}="{value}" (for {names})'
            file.assumptions.append(Assumption(Kind.ATTRIBUTE, case, file.span(elements[0])))

    sized, unset = set(read), []
    for species in model.getListOfSpecies():
        id, is_concentration = species.getId(), species.isSetInitialConcentration()
        if not (id in valued or is_concentration or species.isSetInitialAmount()):
            unset.append(species)
        is_used = id in read or id in computed
        if (is_concentration and species.getInitialConcentration()) or (is_used and file.is_concentration(species)):
            sized.add(species.getCompartment())
    fill(unset, "initialAmount", 0)
    sized -= valued
    fill([each for each in model.getListOfCompartments() if each.getId() in sized and not each.isSetSize()], "size", 1)
    if model.getLevel() == 3:
        references = [each for reaction in model.getListOfReactions() for side in _sides(reaction) for each in side]
        unset = [each for each in references if not each.isSetStoichiometry() and each.getId() not in valued]
        fill(unset, "stoichiometry", 1, naming="getSpecies")


def _sides(reaction: Element) -> tuple[Element, Element]:
    return reaction.getListOfReactants(), reaction.getListOfProducts()


def _empty_sets(model: Element, read: set[str], computed: set[str]) -> Iterator[Element]:
    """Yield the reactants that only stand for "nothing", as in `Nothing -> X`.

    Such a species starts at 0, and no formula reads or sets it. But that is also true of a queue that is served at a
    constant rate. So it must also be named as nothing, or be all that keeps a reaction from ever firing.
    """
    absent = {
        each.getId(): each
        for each in model.getListOfSpecies()
        if not (each.getBoundaryCondition() or each.getConstant() or each.getId() in computed)
        and not (each.getInitialAmount() if each.isSetInitialAmount() else each.getInitialConcentration())
    }
    if not (unread := absent.keys() - read):
        return
    steps: list[tuple[set[str], set[str]]] = []  # what each direction of a reaction needs, and what it makes
    consumed: set[str] = set()
    for reaction in model.getListOfReactions():
        reactants, products = ({each.getSpecies() for each in side} for side in _sides(reaction))
        consumed |= reactants - products
        steps.append((reactants - products, products - reactants))
        if unread.isdisjoint(reactants):  # its law may be a net rate
            steps.append((products - reactants, reactants - products))
    made = {id for _, products in steps for id in products}
    suspects = [id for id in absent if id in unread and id in consumed]
    # A species that nothing makes comes first: once it is a source, others may turn out to be made.
    suspects.sort(key=lambda id: (not _EMPTY_SET_IDS.fullmatch(id), id in made))
    missing = set(absent)
    for id in suspects:
        while newly := missing & {each for needs, makes in steps if missing.isdisjoint(needs) for each in makes}:
            missing -= newly
        if _EMPTY_SET_IDS.fullmatch(id) or (id in missing and any(needs & missing == {id} for needs, _ in steps)):
            missing.discard(id)
            yield absent[id]
