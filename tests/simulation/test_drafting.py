"""A second thread changes nothing in what is enumerated."""

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.codegen import sums
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.runtime import assembler
from cosimla_dsl.simulation import drafting
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault

BATCHES = """ctmc batches
param lam = 0.5
param top = 1000
state q[3] in 0..top
rule arrive for i in 1..3 rate lam * i draw k ~ binomial(4, 0.3): q[i] += k
rule leave for i in 1..3 rate q[i]: q[i] -= 1
truncation sum(q) <= 30
query jobs = mean(sum(q))
query slope = derivative(mean(sum(q)) wrt lam)
"""


@pytest.fixture
def drafted(monkeypatch):
    """Makes a small model worth drafting, and lists how many rows each draft got."""
    counts, draft_rows = [], assembler.draft_rows

    def counting(lister, table, queue, draft):
        draft_rows(lister, table, queue, draft)
        counts.append(int(draft.span[1] - draft.span[0]))

    monkeypatch.setattr(drafting, "_LEAST_DRAFT_WORK", 60)
    monkeypatch.setattr(drafting, "_ROWS_BETWEEN_CHECKS", 5)
    monkeypatch.setattr(assembler, "draft_rows", counting)
    return counts


def explored(threads, params=None, **limits):
    model = checked(BATCHES, params)
    reward = sums.Sum(sums.times(model.queries[0].value.args[0], sums.HOLD))
    score = sums.Score(None, param=model.queries[1].value.args[1])
    space = Space(compile_model(model, Request(sums.Horizon(), (reward, score))), threads=threads)
    finished = space.explore(np.array([model.initial]), "truncation", **limits)
    rows = space.exact_rows()
    arrays = space.states, rows.moves.indices, rows.moves.data, rows.slopes[0].data, rows.sums, rows.holds
    return finished, *(array.tolist() for array in (*arrays, space.steps_in_order().stays))


@pytest.mark.parametrize("limits", [{}, {"rows": 3000}, {"entries": 20_000}])
@pytest.mark.parametrize("numbers", [1 << 21, 1000])  # the second cuts drafts short
def test_the_states_and_rows_are_those_of_one_thread(drafted, monkeypatch, limits, numbers):
    monkeypatch.setattr(drafting, "_DRAFT_NUMBERS", numbers)
    alone = explored(1, **limits)
    assert alone[0] == (not limits)
    assert not drafted
    assert explored(2, **limits) == alone
    assert sum(drafted) > 500


def test_the_first_fault_in_the_queue_is_the_one_reported(drafted):
    faults = []
    for threads in (1, 2):
        with pytest.raises(KernelFault) as caught:
            explored(threads, {"top": 25})
        faults.append((caught.value.state, caught.value.rule, caught.value.drawn))
    assert faults[0] == faults[1]
    assert max(faults[0][0]) > 21
    assert sum(drafted) > 500
