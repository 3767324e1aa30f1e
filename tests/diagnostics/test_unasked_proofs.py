"""`auto` looks for a proof of stability within a tenth of a run, which removes only the doubts that it settles."""

from types import SimpleNamespace

import pytest

from cosimla_dsl import loads
from cosimla_dsl.diagnostics.wording import WORDINGS
from cosimla_dsl.inference.error_terms import Cause
from cosimla_dsl.proofs import NoProof, search
from cosimla_dsl.simulation import budget
from cosimla_dsl.structure import model_structure
from cosimla_dsl.structure.landscape import Landscape
from cosimla_dsl.work import charge

TANDEM = """ctmc tandem
param lam = 0.5
state a in 0..
state b in 0..
rule arrive rate lam: a += 1
rule pass when a > 0 rate 1: a -= 1, b += 1
rule leave when b > 0 rate 2: b -= 1
query jobs = mean(a + b)
"""
QUEUE = """ctmc queue
state n in 0..
rule arrive rate {up}: n += 1
rule leave when n > 0 rate {down}: n -= 1
query jobs = mean(n)
"""
BRIEF = {"seed": 1, "max_steps": 2e6, "max_states": 200}


@pytest.fixture
def as_if_long(monkeypatch):
    """Lets a short run spend as much on proofs as a long one may."""
    monkeypatch.setattr(budget, "_FOR_PROOFS", 1e5)


@pytest.fixture
def allowances(monkeypatch):
    """The allowance that each search for a proof gets. Every search uses all of it, and finds nothing."""
    given = []

    def in_vain(model, rewards, allowance):
        given.append(allowance)
        charge(allowance)
        raise NoProof("none")

    monkeypatch.setattr(search, "find_proof", in_vain)
    return given


def loaded_at(load):
    return loads(TANDEM.replace("0.5", str(load)))


def doubts_stability(result):
    return any("stationary law" in warning for warning in result.warnings)


def test_a_short_run_makes_no_search_even_before_a_warning(allowances):
    assert doubts_stability(loaded_at(0.9999).solve(**BRIEF))
    assert not allowances


@pytest.mark.parametrize("share", [20, 200])
def test_searches_in_vain_keep_to_their_share_and_change_nothing(allowances, monkeypatch, share):
    model = loaded_at(0.9999)
    without = model.solve(**BRIEF)
    monkeypatch.setattr(budget, "_FOR_PROOFS", share)
    with budget.watching() as budgets:
        result = model.solve(**BRIEF)
    assert 0 < sum(allowances) < budgets[-1].proving <= 1.000001 * share * budgets[-1].spent / budget.CORES
    assert (result["jobs"], result.warnings, result.reasons) == (without["jobs"], without.warnings, without.reasons)
    assert result.proof is None


@pytest.mark.parametrize("options", [{"estimator": "time-average"}, {"seconds": 60}], ids=str)
def test_only_auto_searches_and_never_against_the_clock(allowances, as_if_long, options):
    loads(TANDEM).solve(**BRIEF, **options)
    assert not allowances


def test_a_long_run_reports_its_proof(as_if_long):
    result = loads(TANDEM).solve(**BRIEF)
    assert result.to_dict()["proof"]["stable"] is True
    assert any(result.proof.function in reason for reason in result.reasons)
    assert result["jobs"].kind == "estimate"


def test_the_proof_of_a_slice_is_not_one_of_the_model(as_if_long):
    result = loads(TANDEM + "state clock in 0..\nrule tick rate 1: clock += 1").solve(**BRIEF)
    assert any("proved stable" in reason for reason in result.reasons)
    assert result.proof is None


def test_slow_paths_of_a_stable_chain_keep_their_warning_without_the_doubt(as_if_long):
    result = loaded_at(0.9999).solve(**BRIEF)
    assert any("proved stable, but a has not settled" in warning for warning in result.warnings)
    assert not doubts_stability(result)
    assert not any(getattr(warning, "drifts", False) for warning in result.warnings)


def test_a_proof_that_was_asked_for_removes_the_doubt_in_a_short_run_too():
    result = loaded_at(0.9999).solve(**BRIEF, prove=True, estimator="time-average")
    assert any("proved stable, but" in warning for warning in result.warnings)
    assert not doubts_stability(result)


def test_a_critical_chain_is_still_doubted(as_if_long):
    result = loaded_at(1).solve(**BRIEF)
    assert doubts_stability(result)
    assert result.proof is None


def test_every_doubt_of_stability_has_words_for_a_proved_chain():
    """An escape needs none, since a proof removes that doubt."""
    for wording in (each for cause, wordings in WORDINGS.items() if cause is not Cause.ESCAPE for each in wordings):
        assert bool(wording.if_stable) == ("stationary law" in wording.problem + wording.remark)
        for proved in filter(None, [wording.if_stable, wording.if_finite]):
            assert not proved.drifts
            assert "stationary law" not in proved.problem + proved.remark


@pytest.mark.parametrize(("extra", "words"), [(2.03, "more precise than it is"), (1.97, "may be infinite")])
def test_a_mean_is_called_finite_only_if_the_proof_covers_it(extra, words):
    """The law falls off like n^-extra, so both chains are stable, and only the first has a mean."""
    model = loads(QUEUE.format(up="n + 1", down=f"n + {extra}"))
    result = model.solve(**BRIEF, prove=True, estimator="time-average")
    assert result.proof.stable
    assert words in next(warning for warning in result.warnings if "heavy tail" in warning)


def test_a_drift_that_turns_only_beyond_the_reach_of_the_checks_keeps_its_warning(as_if_long):
    model = loads(QUEUE.format(up=0.5, down="if n > 1e6 and n < 1e15 then 0.25 else 1"))
    result = model.solve(**BRIEF)
    (warning,) = result.warnings
    assert "drifts away" in warning
    assert result.proof is None


def test_a_proof_overrules_an_escape(monkeypatch):
    escape = Landscape(escapes=[SimpleNamespace(state=(0, 99), variable=1)])
    monkeypatch.setattr(model_structure, "find_landscape", lambda *_: escape)
    assert doubts_stability(loads(TANDEM).solve(**BRIEF))
    monkeypatch.setattr(budget, "_FOR_PROOFS", 1e5)
    assert not loads(TANDEM).solve(**BRIEF).warnings
