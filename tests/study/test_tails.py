"""The tail of a sojourn, in Python and in the report; and the warning about clocks that `copies` throws away."""

import numpy as np
import pytest

import cosimla_dsl

QUEUE = "ctmc m\nstate n in 0..\nrule come rate 0.5: -> n\nrule go rate 1: first n ->\nquery x = mean(sojourn(n))"


def test_the_tail_is_given_as_arrays():
    tail = cosimla_dsl.loads(QUEUE).tails(seed=1)["sojourn(n)"]
    times = np.array(tail.axes["time"])
    assert tail.value == pytest.approx(np.exp(-times / 2), rel=1e-4)
    assert 1e-5 < tail.value[-1] < 1e-3
    assert np.all(tail.low <= tail.value)


def test_the_report_draws_it(tmp_path):
    pytest.importorskip("matplotlib")
    cosimla_dsl.save_report(cosimla_dsl.loads(QUEUE).solve(seed=1), tmp_path / "page.html")
    assert "whose sojourn(n) is longer than each time" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("rules", "warns"),
    [
        ("rule quit after 1 copies n: n -= 1\nrule serve when n > 0 rate 1: n -= 1", True),
        ("rule quit after exponential(1) copies n: n -= 1\nrule serve when n > 0 rate 1: n -= 1", False),
        ("rule serve after 1 copies min(n, 3): n -= 1\nrule quit when n > 3 rate n - 3: n -= 1", False),
        ("rule serve after 1 copies n: n -= 1\nrule clear rate 1: n = 0", False),
    ],
)
def test_copies_that_are_thrown_away_get_a_warning(rules, warns):
    warnings = cosimla_dsl.loads(f"gsmp m\nstate n in 0..\nrule come rate 1: n += 1\n{rules}").check()
    assert any("`each` in place of `copies`" in warning for warning in warnings) == warns
