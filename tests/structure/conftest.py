import pytest
from reference import checked

from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.simulation.compiled import CompiledModel


@pytest.fixture
def compiled():
    """Compiles the text of a model with no measure."""

    def build(text, horizon=None):
        model, request = checked(text), Request(horizon or Horizon(), (), ())
        return CompiledModel(model, [], request, compile_model(model, request), False)

    return build
