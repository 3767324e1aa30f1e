"""A run prices its sets, and takes a smaller one or simulates if the memory or the time is short."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import sparse

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.algebra.memory import factors_within
from cosimla_dsl.methods.reduced_chain import method
from cosimla_dsl.methods.transient.forward_pass import ForwardPass
from cosimla_dsl.options import Options
from cosimla_dsl.simulation import machine, memory, wall_clock
from cosimla_dsl.simulation.memory import Memory

pytestmark = pytest.mark.usefixtures("without_moments")

MIB = 1 << 20
# Three independent Poisson counts, each with the mean 8 (1 - exp(-t)) and next to no mass at the bound.
POOLS = """ctmc pools
state n[3] in 0..{bound}
rule come for i in 1..3 {guard} rate 8: n[i] += 1
rule go for i in 1..3 rate n[i]: n[i] -= 1
"""
FINITE = POOLS.format(bound=39, guard="when n[i] < 39")
OPEN = POOLS.format(bound="", guard="")
LONG_RUN, SOON = ("mean(sum(n))", 24.0), ("mean(sum(n) at 1)", 24 * (1 - math.exp(-1)))


def allow(monkeypatch, name, mebibytes):
    """Leave so much for sets, as the usual allowance or as the machine's limit."""
    monkeypatch.setattr(memory, "_UNCOUNTED_BYTES", 0)
    monkeypatch.setattr(memory, "_LEAST_TOTAL", 0)
    if name == "usual":
        monkeypatch.setattr(memory, "USUAL_BYTES", mebibytes * MIB)
    else:
        monkeypatch.setattr(machine, "memory_limit", lambda: mebibytes * MIB)


def solved(text, known, **options):
    """Solve to 1%, check the answer, and return the result with its reasons as one text."""
    query, value = known
    result = loads(text).solve(query=f"x = {query}", seed=1, threads=1, **{"rtol": 0.01, **options})
    low, high = result["x"].low, result["x"].high
    assert high - low <= 0.021 * value
    assert abs(result["x"].value - value) <= high - low + 1e-9 * value
    return result, "\n".join(result.reasons)


def test_a_finite_chain_may_exceed_the_usual_allowance(monkeypatch):
    allow(monkeypatch, "usual", 4)
    assert solved(FINITE, LONG_RUN)[0]["x"].kind == "exact"


@pytest.mark.parametrize(
    ("text", "estimator"), [(FINITE, "auto"), (OPEN, "cosimla"), (OPEN + "truncation sum(n) <= 80", "auto")]
)
def test_a_small_machine_gets_a_smaller_set(monkeypatch, text, estimator):
    allow(monkeypatch, "machine", 2)
    assert "too little memory" in solved(text, LONG_RUN, estimator=estimator)[1]


@pytest.mark.parametrize("known", [LONG_RUN, SOON])
def test_exact_names_the_memory_that_it_lacks(monkeypatch, known):
    allow(monkeypatch, "machine", 2)
    with pytest.raises(CosimlaError, match="machine's memory"):
        solved(FINITE, known, estimator="exact")


def test_paths_follow_what_leaves_a_full_projection(monkeypatch):
    allow(monkeypatch, "usual", 0.5)
    assert solved(OPEN, SOON)[0].work.paths > 0
    assert solved(OPEN, SOON, max_states=6e6)[0].work.paths == 0  # the allowance is lifted


def test_stages_that_do_not_fit_are_simulated(monkeypatch):
    allow(monkeypatch, "usual", 0.1)
    text = "ctmc m\nstate n in 0..\nrule come rate 20 * time: n += 1\nrule go rate n: n -= 1"
    assert "too much memory" in solved(text, ("mean(n at 1)", 20 * math.exp(-1)))[1]


def test_a_search_for_all_states_keeps_to_the_allowance_unless_its_end_is_in_sight(monkeypatch):
    # The ways to put 85 jobs in 4 places: 109,736 states, in a box of 55 million. Each count is binomial.
    text = (
        "ctmc m\nstate n[4] in 0..85 init [85, 0, 0, 0]\nrule on for i in 1..4 rate n[i]: n[i] -= 1, n[i % 4 + 1] += 1"
    )
    known = "mean(n[1])", 85 / 4
    allow(monkeypatch, "usual", 1)
    monkeypatch.setattr("cosimla_dsl.methods.reduced_chain.exact._SIZE_BEFORE_PILOT", 0)
    monkeypatch.setattr("cosimla_dsl.methods.reduced_chain.exact.PROBE_STATES", 4096)
    assert "search for all states was given up" in solved(text, known)[1]
    allow(monkeypatch, "usual", 30)
    assert solved(text, known)[0]["x"].kind == "exact"


@pytest.mark.parametrize("estimator", ["auto", "cosimla"])
def test_a_set_is_not_begun_that_cannot_be_solved_in_time(monkeypatch, estimator):
    monkeypatch.setattr(wall_clock, "now", lambda: 0.0)
    result, reasons = solved(
        FINITE + "truncation true" * (estimator != "auto"), LONG_RUN, seconds=0.2, estimator=estimator
    )
    assert "too little time" in reasons
    assert result.out_of_time


def test_several_starts_get_a_part_of_a_chain_that_cannot_be_stepped_in_time(monkeypatch):
    monkeypatch.setattr(wall_clock, "now", lambda: 0.0)
    text = POOLS.format(bound=150, guard="when n[i] < 150")
    text += "query x from n[1] <= 1 and n[2] == 0 and n[3] == 0 = mean(sum(n) at 0.2)"
    result = loads(text).solve(seed=1, threads=1, rtol=0.01, seconds=0.3)
    kept = math.exp(-0.2)
    assert list(result["x"].value) == pytest.approx([24 * (1 - kept) + start * kept for start in (0, 1)], rel=0.01)
    assert result.out_of_time


@pytest.mark.parametrize(
    ("text", "known", "owner", "name"),
    [(FINITE, LONG_RUN, method.ChainSolution, "__init__"), (OPEN, SOON, ForwardPass, "run")],
)
def test_a_run_begins_again_after_a_memory_error(monkeypatch, text, known, owner, name):
    real, errors = getattr(owner, name), [MemoryError()]

    def failing_once(*arguments):
        if errors:
            raise errors.pop()
        return real(*arguments)

    monkeypatch.setattr(owner, name, failing_once)
    assert "run out of memory" in solved(text, known)[1]


def test_attempts_shrink_and_end():
    limits = []

    def run(account):
        limits.append(account.most_for_a_set / MIB)
        account.hold(0, 400 * MIB, is_required=True)
        raise MemoryError

    with pytest.raises(MemoryError):
        memory.with_smaller_sets_if_need_be(Options(), run)
    assert limits == [math.inf, 100, 25, 16]


def test_groups_share_the_allowance(monkeypatch):
    allow(monkeypatch, "usual", 800)
    allow(monkeypatch, "machine", 4000)
    account = Memory(Options())
    account.hold(0, 500 * MIB, is_required=False)
    account.hold(1, 3000 * MIB, is_required=True)
    assert [account.room(group, is_required=False) / MIB for group in (0, 2)] == [800, 300]
    assert account.room(1, is_required=True) == 3500 * MIB


def test_factors_that_do_not_fit_give_way_to_iteration():
    step = sparse.diags_array([np.full(39, 1.0), np.full(39, 2.0)], offsets=[1, -1])
    moves, line = sparse.csr_array(sparse.kronsum(step, step)), 0.5 ** np.arange(40)
    with factors_within(1000):
        chain = ReducedChain(moves, np.zeros(1600))
    assert chain.factor_bytes == 0 < ReducedChain(moves, np.zeros(1600)).factor_bytes
    assert chain.stationary().values == pytest.approx(np.outer(line, line).ravel() / line.sum() ** 2, abs=1e-10)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_limit_on_addresses():
    script = (
        "import resource; from cosimla_dsl.simulation.machine import memory_limit;"
        "resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)); print(memory_limit())"
    )
    assert 0 < float(subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout) < 1 << 30
