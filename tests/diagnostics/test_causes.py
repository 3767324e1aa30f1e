"""Each cause of error is found by its check, and the user then gets a true interval or a warning that names it."""

from functools import partial

import pytest
from cause_cases import CASES, QUEUE
from hints import progress, ways_to_follow

from cosimla_dsl import loads
from cosimla_dsl.control import assessment
from cosimla_dsl.inference.error_terms import Basis, Cause

pytestmark = pytest.mark.usefixtures("without_moments")

SEED = 1
# Advice that takes seconds is left to tests/benchmarks/follow_hints.py.
MOST_FOLLOWED_STEPS = 2e7
COSTLY_TO_FOLLOW = Cause.TICK_TABLE, Cause.RARE_MOVE


@pytest.fixture
def calls(monkeypatch):
    """The calls of checks in a run. Each is the kind of check ("general" or "own"), its evidence, and its term."""
    checks_for, calls = assessment.checks_for, []

    def recorded(kind, check, evidence):
        term = check(evidence)
        calls.append((kind, evidence, term))
        return term

    def recording_checks_for(method, cause):
        own = method.checks.get(cause)
        return [partial(recorded, "own" if check is own else "general", check) for check in checks_for(method, cause)]

    monkeypatch.setattr(assessment, "checks_for", recording_checks_for)
    return calls


def test_every_cause_has_a_case():
    assert {case.cause for case in CASES} == set(Cause) - {Cause.SAMPLING}  # which has no check, and is tested below


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.cause.name}-{case.check}-{case.estimator}")
def test_the_check_finds_its_cause_and_the_answer_is_honest_and_its_advice_works(case, calls):
    options = {"query": f"x = {case.query}", "estimator": case.estimator, "seed": SEED, **case.options}
    result = loads(case.model).solve(**options)
    if case.warning:
        assert case.warning in " ".join(result.warnings)
    else:
        x = result["x"]
        assert not result.warnings
        assert x.high - x.low <= 2 * case.precision * case.truth
        # A 95% interval is doubled, so that chance alone does not fail the test.
        assert x.value - 2 * (x.value - x.low) <= case.truth <= x.value + 2 * (x.high - x.value)
    terms = [term for kind, _, term in calls if kind == case.check and term and term.cause is case.cause]
    assert any(term.size or term.serious or term.remedy for term in terms)
    ways = [way for each in result.warnings if case.warning in each for way in ways_to_follow(each)]
    assert not {case.estimator, result.estimator} & {way.get("estimator") for way in ways}
    cheap = [way for way in ways if float(way.get("steps", 0)) <= MOST_FOLLOWED_STEPS]
    if cheap and case.cause not in COSTLY_TO_FOLLOW:
        way = min(cheap, key=lambda way: way.get("estimator") == "multilevel")  # which takes longest to set up
        assert progress(result, loads(case.model).solve(**options | way), case.warning)


def test_the_noise_of_a_healthy_sample_is_its_whole_interval(calls):
    """The mean length of the queue is ρ / (1 − ρ) = 1."""
    x = loads(QUEUE).solve(query="x = mean(n)", estimator="regen", steps=1e6, seed=SEED)["x"]
    _, evidence, _ = calls[-1]
    [noise] = [term for term in evidence.estimate.terms if term.cause is Cause.SAMPLING]
    assert noise.basis is Basis.STATISTICAL
    assert noise.size == pytest.approx(max(x.high - x.value, x.value - x.low), rel=1e-6)
    assert abs(x.value - 1) <= 2 * noise.size < 0.05
