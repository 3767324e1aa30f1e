"""The table that words each cause of error is complete, and agrees with itself."""

import re

import pytest

from cosimla_dsl.diagnostics.wording import WORDINGS, warning_for
from cosimla_dsl.inference.error_terms import Cause, serious

WORDED = [cause for cause, wordings in WORDINGS.items() if wordings]


def test_every_cause_has_an_entry():
    assert set(WORDINGS) == set(Cause)


@pytest.mark.parametrize("cause", WORDED, ids=lambda cause: cause.name)
def test_the_last_wording_suits_any_term_and_no_other_does(cause):
    *special, last = WORDINGS[cause]
    assert not last.when
    assert all(wording.when for wording in special)  # or it would hide those after it


@pytest.mark.parametrize("cause", WORDED, ids=lambda cause: cause.name)
def test_advice_that_not_every_run_can_follow_is_no_plain_text(cause):
    for wording in WORDINGS[cause]:
        assert not isinstance(wording.advice, str)
        for text in (piece for piece in (*wording.advice, wording.remark) if isinstance(piece, str)):
            assert not re.search("--|truncation|`tilt`|more steps|simulate", text)


def test_a_fact_that_holds_braces_stays_text():
    warning = warning_for(serious(Cause.ESCAPE, state="{variable}", variable="{0} }{"))
    assert warning.startswith("from around {variable}, {0} }{ drifts away")
