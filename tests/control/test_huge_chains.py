"""A huge chain's solution is let go while the parts of its sample are solved."""

import gc
import weakref

import pytest

import cosimla_dsl
from cosimla_dsl.algebra import reduced_chain
from cosimla_dsl.control import assessment
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution

# Each queue holds rho / (1 - rho) jobs on average.
LINE = """ctmc line
state q[3] in 0..
rule arrive rate 0.75: q[1] += 1
rule move for i in 1..2 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[3] > 0 rate 1: q[3] -= 1
truncation sum(q) <= 25
query jobs = mean(sum(q))
"""


@pytest.fixture
def chains_alive(monkeypatch):
    """For each chain that is made, how many earlier ones still held their memory."""
    for name in ("_FLOPS_ALWAYS", "_FLOPS_PER_MOVE", "_FLOPS_IF_REPEATED"):
        monkeypatch.setattr(reduced_chain, name, 0)  # so that it iterates, as a huge one does
    made, alive, make = weakref.WeakSet(), [], ChainSolution.__init__

    def spy(chain, *arguments):
        alive.append(len(made))
        make(chain, *arguments)
        made.add(chain.algebra._structure)

    monkeypatch.setattr(ChainSolution, "__init__", spy)
    gc.disable()
    yield alive
    gc.enable()


def test_letting_go_frees_the_chain_and_keeps_the_answer(chains_alive, monkeypatch):
    def solve():
        chains_alive.clear()
        return cosimla_dsl.loads(LINE).solve(estimator="cosimla", paths=8, seed=1)["jobs"]

    kept = solve()
    assert max(chains_alive) == 1  # so the halves were solved
    monkeypatch.setattr(assessment, "_HUGE", 1000)
    let_go = solve()
    assert max(chains_alive) == 0
    assert (let_go.low, let_go.value, let_go.high) == pytest.approx((kept.low, kept.value, kept.high), rel=1e-8)
    assert abs(let_go.value - 9) < 2 * (let_go.high - let_go.low)
