"""Turn a model of Level 1, or one with submodels (the package `comp`), into plain SBML. libSBML does the work.

Each element keeps its line, so an error in a submodel points into its <modelDefinition>.
"""

from functools import cache
from typing import Any

import libsbml

from cosimla_dsl.errors import Span
from cosimla_dsl.ir import limits


def flatten(document: Any, span: Span) -> bool:
    """Replace the submodels by their parts, under ids such as `left__X`. Return whether that succeeded."""
    _refuse_too_large(document, span)
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # it refuses much that is plain in meaning
    return bool(document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS)


def _refuse_too_large(document: Any, span: Span) -> None:
    """Refuse a model that, written out in full, would be larger than a file may be."""
    definitions = {each.getId(): each for each in document.getPlugin("comp").getListOfModelDefinitions()}
    models = {**definitions, document.getModel().getId(): document.getModel()}
    entered: set[str] = set()

    @cache
    def size(id: str) -> int:
        if id not in models or id in entered:  # libSBML reports a model that is missing, or that contains itself
            return 0
        entered.add(id)
        parts = models[id].getPlugin("comp").getListOfSubmodels()
        return len("".join(models[id].toSBML().split())) + sum(size(part.getModelRef()) for part in parts)

    if size(document.getModel().getId()) > limits.FILE_BYTES:
        raise limits.exceeded("with its submodels written out, the model has too many bytes", limits.FILE_BYTES, span)


def raise_to_level_2(document: Any) -> bool:
    """Convert a document of Level 1. Return whether that succeeded."""
    for compartment in document.getModel().getListOfCompartments():
        compartment.setSize(compartment.getVolume())  # the conversion would drop the default of 1
    return bool(document.setLevelAndVersion(2, 4, False))
