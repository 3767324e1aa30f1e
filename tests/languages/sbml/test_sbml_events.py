"""Events fire when SBML says, and in its order."""

import math
import random

import pytest
from networks import checked, document, event, moves, parameter, reaction, refusal, sbml, species
from reference import assert_close
from reference import checked as checked_chain

from cosimla_dsl import load
from cosimla_dsl.errors import CosimlaError

COUNTER = species("A", 0), species("B", 0), reaction("make", "", "A", "1")


def after_a_step(state, *events):
    (target,) = moves(checked(sbml(*COUNTER, *events)), *state)
    return target


def test_an_event_fires_only_as_its_trigger_turns_true():
    count = event("count", "A >= 3", {"B": "B + A"})
    assert [after_a_step((a, 0), count) for a in (1, 2, 3)] == [(2, 0), (3, 3), (4, 0)]


@pytest.mark.parametrize("trigger", ["A < 3", "time >= 0"])
@pytest.mark.parametrize(("initial", "b"), [(True, 0), (False, 7)])
def test_a_trigger_that_holds_at_the_start_fires_only_if_it_was_false_before(trigger, initial, b):
    assert checked(sbml(*COUNTER, event("begin", trigger, {"B": "7"}, initial))).initial[:2] == (0, b)


def test_an_event_sets_a_concentration():
    parts = species("A", 0, hasOnlySubstanceUnits=False), reaction("make", "", "A", "1")
    assert moves(checked(sbml(*parts, event("dilute", "A > 2", {"A": "0.5"}), size=4)), 8) == {(2,): 1}


def test_events_switch_a_parameter_between_reals():
    text = sbml(
        species("A", 0),
        parameter("k", 0.5, constant=False),
        reaction("make", "", "A", "k"),
        reaction("lose", "A", "", "A"),
        event("off", "A >= 2", {"k": "0.125"}),
        event("on", "A <= 0", {"k": "0.75"}),
    )
    model, rates = checked(text), []
    state = model.initial
    for step in (1, 1, -1, -1, 1):
        by_step = {target[0] - state[0]: (target, rate) for target, rate in moves(model, *state).items()}
        rates.append(by_step[1][1])
        state = by_step[step][0]
    assert rates == [0.5, 0.5, 0.125, 0.125, 0.75]


def queue_of_events(events, before, state):
    """SBML's algorithm on numbers. Returns the final state and the number of firings, or None for the state if an
    event would be in the queue twice."""

    def value(formula, at):
        return eval(formula, {}, dict(zip("AB", at, strict=True)))

    held, queue = [value(each["trigger"], before) for each in events], {}
    for firings in range(50):
        for place, each in enumerate(events):
            holds = value(each["trigger"], state)
            if holds and not held[place]:
                if place in queue:
                    return None, firings
                queue[place] = state
            if not holds and not each["persistent"]:
                queue.pop(place, None)
            held[place] = holds
        if not queue:
            return state, firings
        place = max(queue, key=lambda place: events[place]["priority"])
        when_triggered = queue.pop(place)
        read = when_triggered if events[place]["from_trigger"] else state
        sets = events[place]["sets"]
        state = tuple(value(sets[x], read) if x in sets else old for x, old in zip("AB", state, strict=True))
    return None, firings


def test_simultaneous_and_cascading_events_follow_the_queue():
    chance, cascades = random.Random(1), 0
    for _ in range(25):
        events = [
            {
                "trigger": chance.choice(["A > 1", "A > B", "B > 1", "B == 0", "A + B > 2"]),
                "sets": {x: chance.choice(["0", "2", "A", "B + 1"]) for x in chance.choice(["A", "B", "B", "AB"])},
                "persistent": chance.random() < 0.5,
                "from_trigger": chance.random() < 0.5,
                "priority": priority,
            }
            for priority in chance.sample(range(-1, 5), 3)
        ]
        text = sbml(*COUNTER, *(event(f"e{place}", **each) for place, each in enumerate(events)))
        model, emitted = checked(text), checked_chain(document(text).tidy())
        for a, b in [(a, b) for a in range(3) for b in range(3)]:
            expected, firings = queue_of_events(events, (a, b), (a + 1, b))
            if expected and firings <= len(events):
                assert moves(model, a, b) == moves(emitted, a, b) == {expected: 1}
                cascades += firings > 1
            else:
                with pytest.raises(CosimlaError, match="again and again"):
                    moves(model, a, b)
    assert cascades > 15


def test_events_with_no_order_may_fire_together_only_if_it_cannot_matter():
    assert after_a_step((1, 5), event("x", "A > 1", {"A": "B"}), event("y", "A > 1", {"B": "A"})) == (5, 2)
    rivals = event("x", "A > 1", {"B": "1"}), event("y", "A > B", {"B": "2"})
    assert after_a_step((1, 5), *rivals) == (2, 2)  # x sets y off
    with pytest.raises(CosimlaError, match="different <priority>"):
        after_a_step((1, 1), *rivals)


def test_reach_warns_that_it_cannot_see_what_an_event_replaces():
    text = sbml(*COUNTER, event("reset", "A > 2", {"A": "0", "B": "1"}))
    assert "does not see" in checked(text, queries=["reach(A > 2)"]).warnings[0]
    assert checked(text, queries=["reach(B == 1)", "mean(A)"]).warnings == ()
    cascade = sbml(*COUNTER, event("raise", "A > 2", {"B": "7"}), event("lower", "B > 6", {"B": "0"}))
    assert "does not see" in checked(cascade, queries=["reach(B == 7)"]).warnings[0]


def test_a_time_that_changes_is_refused():
    assert "changes" in refusal(sbml(*COUNTER, event("late", "time > A", {"B": "1"}))).message


def test_events_at_fixed_times(tmp_path):
    text = sbml(
        species("A", 0),
        species("B", 0),
        parameter("T", 2),
        reaction("make", "", "A", "piecewise(10, time < 1, 0)"),
        reaction("lose", "A", "", "A / 2"),
        event("keep", "time >= 2", {"A": "A + 5"}),
        event("copy", "T < time", {"B": "A"}),
    )
    (tmp_path / "dose.xml").write_text(text)
    result = load(tmp_path / "dose.xml").solve(query=["a = mean(A at 3)", "b = mean(B at 3)"], rtol=3e-3, seed=1)
    # The two events are simultaneous, so B gets the value that A had before the dose.
    before = 20 * (1 - math.exp(-0.5)) * math.exp(-0.5)
    assert_close(result["a"], (before + 5) * math.exp(-0.5), 3e-3)
    assert_close(result["b"], before, 3e-3)


def test_a_dozen_doses_at_times_that_are_parameters():
    times = [parameter(f"t{i}", i + 1) for i in range(12)]
    doses = [event(f"dose{i}", f"time >= t{i}", {"B": "B + 5"}) for i in range(12)]
    assert len(checked(sbml(*COUNTER, *times, *doses)).rules) == 13
