"""A diagram of a model: the states of a small chain, or else its variables and rules."""

from collections.abc import Mapping, Sequence

from cosimla_dsl.ir import limits
from cosimla_dsl.languages import Document
from cosimla_dsl.output.drawing.diagram import Diagram
from cosimla_dsl.output.drawing.places import place_diagram
from cosimla_dsl.output.drawing.states import state_diagram


def diagram_of(document: Document, params: Mapping[str, object], queries: Sequence[str]) -> Diagram:
    """Check the model. Return the diagram of its states if they are few, and else that of its variables and rules."""
    model = document.check(params, queries)
    with limits.guarding_stack():
        program = document.as_written(params, queries)
        return state_diagram(program, model) or place_diagram(program)


def diagram_of_rules(document: Document, params: Mapping[str, object], queries: Sequence[str]) -> Diagram:
    """Return the diagram of the variables and rules. It shows parameters by name, so it holds for a whole sweep."""
    with limits.guarding_stack():
        return place_diagram(document.as_written(params, queries))
