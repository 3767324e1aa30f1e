"""Write small SBML files, with one element on each line, and look at the chains that they become."""

import libsbml
import pytest

from cosimla_dsl import languages
from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.ir import interpret

LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule rateRule algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def math(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return " ".join(text.partition("?>")[2].split())


def tag(name, body="", /, **attributes):
    shown = {key: str(value).lower() if isinstance(value, bool) else value for key, value in attributes.items()}
    written = "".join(f' {key}="{value}"' for key, value in shown.items() if value is not None)
    return f"<{name}{written}>{body}</{name}>"


def listed(name, items):
    return tag(f"listOf{name}", "\n" + "\n".join(items) + "\n") if items else ""


def species(id, amount, **more):
    given = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False, **more}
    return tag("species", id=id, compartment="cell", initialAmount=amount, **given)


def parameter(id, value=None, constant=True):
    return tag("parameter", id=id, value=value, constant=constant)


def reaction(id, reactants, products, law, reversible=False, local=(), level=3, **more):
    """Each side is a text such as "A A B", or a list of <speciesReference>s."""
    constant, kind = (True, "localParameter") if level == 3 else (None, "parameter")

    def side(name, given):
        if isinstance(given, str):
            given = [tag("speciesReference", species=x, stoichiometry=1, constant=constant) for x in given.split()]
        return listed(name, given)

    params = listed(f"{kind[0].upper()}{kind[1:]}s", [tag(kind, id=key, value=value) for key, value in local])
    body = side("Reactants", reactants) + side("Products", products)
    body += "\n" + tag("kineticLaw", math(law) + params) if law else ""
    return tag("reaction", body, id=id, reversible=reversible, **more)


def event(id, trigger, sets, initial=True, persistent=True, from_trigger=True, priority=None, delay=None):
    body = tag("trigger", math(trigger), initialValue=initial, persistent=persistent)
    body += "" if priority is None else tag("priority", math(str(priority)))
    body += "" if delay is None else "\n" + tag("delay", math(str(delay)))
    body += listed("EventAssignments", [tag("eventAssignment", math(x), variable=key) for key, x in sets.items()])
    return tag("event", body, id=id, useValuesFromTriggerTime=from_trigger)


def sbml(*parts, size=1, level=3, version=None, **attributes):
    version = version or {2: 4, 3: 2}[level]
    parts = [tag("compartment", id="cell", size=size, constant=True), *parts]
    lists = [
        listed(name, [each for each in parts if each[1:].replace(">", " ").split()[0] in tags.split()])
        for tags, name in LISTS.items()
    ]
    space = f"http://www.sbml.org/sbml/level{level}/version{version}" + "/core" * (level == 3)
    model = tag("model", "\n".join(["", *filter(None, lists), ""]), id="network", **attributes)
    root = tag("sbml", f"\n{model}\n", xmlns=space, level=level, version=version)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n'


def document(text):
    return languages.parse(Source("network.xml", text), "sbml")


def checked(text, params=None, queries=()):
    return document(text).check(params, queries)


def moves(model, *state):
    """The total rate to each other state."""
    rates = {}
    for _, target, rate in interpret.transitions(model, state):
        rates[target] = rates.get(target, 0) + rate
    return rates


def refusal(text, params=None):
    with pytest.raises(CosimlaError) as caught:
        checked(text, params)
    return caught.value
