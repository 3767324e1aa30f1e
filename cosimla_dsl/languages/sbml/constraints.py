"""SBML's constraints, as conditions that queries can name. They do not restrict the chain."""

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.assumptions import Assumption, Kind
from cosimla_dsl.languages.sbml.quantities import Quantities
from cosimla_dsl.languages.sbml.reader import File
from cosimla_dsl.languages.syntax import Name


def define_constraints(file: File, quantities: Quantities) -> None:
    """Define a `let` for each constraint: under its id, or else as `constraint_1`, `constraint_2`, … by its place."""
    namespace = quantities.namespace
    for number, element in enumerate(file.model.getListOfConstraints(), 1):
        id, span = element.getIdAttribute() or f"constraint_{number}", file.span(element)
        try:
            if error := file.faulty_constraints.get(span.start):
                raise error
            condition = terms.as_condition(quantities.formula(element))
        except CosimlaError as error:
            file.assumptions.append(Assumption(Kind.CONSTRAINT, f"`{id}` ({error.message})", span))
        else:
            namespace.define("let", Name(span, namespace.fresh(id)), condition)
