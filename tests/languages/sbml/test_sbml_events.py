"""Events fire when SBML says, and in its order."""

import math
import random
from dataclasses import replace

import pytest
from event_queue import NeverEnds, Queue, Undefined, random_events, written
from networks import checked, document, event, moves, parameter, reaction, refusal, sbml, species, tag
from networks import math as mathml
from reference import assert_close
from reference import checked as checked_chain

from cosimla_dsl import ir, load
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import interpret

COUNTER = species("A", 0), species("B", 0), reaction("make", "", "A", "1")


def after_steps(count, *events):
    """A and B after this many molecules of A have been made."""
    model = checked(sbml(*COUNTER, *events))
    state = model.initial
    for _ in range(count):
        (state,) = moves(model, *state)
    return state[:2]


def solved(folder, text, *queries, rtol=1e-6):
    (folder / "events.xml").write_text(text)
    return load(folder / "events.xml").solve(query=list(queries), rtol=rtol, atol=1e-9, seed=1)


def test_an_event_fires_only_as_its_trigger_turns_true():
    count = event("count", "A >= 3", {"B": "B + A"})
    assert [after_steps(steps, count) for steps in (2, 3, 4)] == [(2, 0), (3, 3), (4, 3)]


@pytest.mark.parametrize("trigger", ["A < 3", "time >= 0"])
@pytest.mark.parametrize(("initial", "b"), [(True, 0), (False, 7)])
def test_a_trigger_that_holds_at_the_start_fires_only_if_it_was_false_before(trigger, initial, b):
    assert checked(sbml(*COUNTER, event("begin", trigger, {"B": "7"}, initial))).initial[:2] == (0, b)


def test_an_event_sets_a_concentration():
    parts = species("A", 0, hasOnlySubstanceUnits=False), reaction("make", "", "A", "1")
    model = checked(sbml(*parts, event("dilute", "A > 2", {"A": "A - 1.75"}), size=4))
    assert moves(model, 8, 0) == {(2, 0): 1}
    assert model.warnings == ()  # the amount is always whole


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


def test_random_events_follow_the_queue():
    chance, cascades = random.Random(1), 0
    for _ in range(20):
        events = random_events(chance)
        text, queue = written(events), Queue(events)
        if document(text).model.header.kind == "gsmp":  # its firings are steps of their own
            continue
        try:
            queue.settle(0)
            model, emitted = checked(text), checked_chain(document(text).tidy())
            state = model.initial
            for _ in range(12):
                assert state[:2] == (queue.state["A"], queue.state["B"])
                rate = queue.state["k"] * state[0]
                number = int(rate > 0 and chance.random() < 0.4)
                queue.state["A"] += (1, -1)[number]
                queue.settle(0)
                (move,) = moves_by(number, model, state)
                assert moves_by(number, emitted, state) == [move]
                state = move[0]
                assert move[1] == pytest.approx((1, rate)[number])
                cascades += queue.firings > 1
        except (NeverEnds, Undefined):
            continue
    assert cascades > 10


def moves_by(number, model, state):
    """The targets and rates of one rule."""
    alone = replace(model, rules=(model.rules[number],))
    return [(target, rate) for _, target, rate in interpret.transitions(alone, state)]


def test_events_fire_again_and_again_at_one_instant():
    fill = event("fill", "A >= 2 && A <= 2", {"A": "36"}, priority=3)
    take = event("take", "A >= 10 && B == 0", {"A": "A - 10", "B": "1"}, priority=2)
    assert after_steps(2, fill, take, event("again", "B == 1", {"B": "0"}, priority=1)) == (6, 0)


def test_a_long_cascade_fires_in_steps_of_its_own_which_no_target_sees(tmp_path):
    fill = event("fill", "A == 1", {"A": "102"}, priority=3)
    take = event("take", "A > 2 && f == 0", {"A": "A - 1", "f": "1"}, priority=2)
    again = event("again", "f == 1", {"B": "B + 1", "f": "0"}, priority=1)
    parts = species("A", 0), species("B", 0), reaction("make", "", "A", "piecewise(1, A == 0, 0)")
    text = sbml(*parts, parameter("f", 0, constant=False), fill, take, again)
    queries = "b = mean(B at 1)", "seen = reach(B == 50 or B == 100 before B == 1 within 1)"
    result = solved(tmp_path, text, *queries, rtol=0.05)
    assert_close(result["b"], 100 * (1 - math.exp(-1)), 0.05)
    assert_close(result["seen"], 1 - math.exp(-1), 0.05)


def test_a_cascade_that_outgrows_its_step_is_told_the_way_out():
    fill = event("fill", "A == 1", {"A": "n"}, priority=3)
    take = event("take", "A > 2 && B == 0", {"A": "A - 1", "B": "1"}, priority=2)
    parts = species("A", 0), species("B", 0), reaction("make", "", "A", "piecewise(1, A == 0, 0)"), parameter("n", 3)
    model = checked(sbml(*parts, fill, take, event("again", "B == 1", {"B": "0"}, priority=1)), {"n": 100})
    with pytest.raises(CosimlaError, match=r"(?s)events keep setting each other off.*<delay>"):
        moves(model, *model.initial)


def test_entangled_events_stay_a_ctmc_if_every_state_has_room_for_them():
    text = sbml(
        *COUNTER,
        reaction("turn", "A", "B", "A"),
        event("p", "A >= 4", {"A": "0", "B": "B + 2"}, priority=3),
        event("q", "B >= 5", {"B": "1", "A": "A + 1"}, priority=2),
        event("r", "A + B >= 7", {"A": "floor(A / 2)", "B": "floor(B / 2)"}, priority=1),
    )
    model = checked(text)
    assert not model.has_clocks
    assert model.describe(model.initial) == "A = 0, B = 0"


def test_an_event_schedules_itself_from_the_time(tmp_path):
    text = sbml(
        *COUNTER,
        species("C", 0),
        parameter("last", 0.25, constant=False),
        parameter("next", 1, constant=False),
        event("dose", "time - last >= 1.5", {"last": "time", "B": "B + 1"}),
        species("D", 1),
        parameter("day", 0.4),
        event("dawn", "time / day >= D", {"D": "D + 1"}),
        event("tick", "next <= time", {"next": "time + 0.5", "C": "C + 1"}),
    )
    result = solved(tmp_path, text, "b = mean(B at 4)", "l = mean(last at 4)", "c = mean(C at 4)", "d = mean(D at 1.2)")
    assert [result[name].value for name in "blcd"] == pytest.approx([2, 3.25, 7, 4], rel=1e-5)
    assert "first firing" in refusal(text, {"next_initial": -1}).message
    with pytest.raises(CosimlaError, match=r"(?s)long run.*--emit chain.*--times"):
        solved(tmp_path, text, "B")


@pytest.mark.parametrize("trigger", ["time - start >= 1", "3 <= time / start"])
def test_a_time_that_is_shifted_or_scaled_by_a_parameter_is_fixed(trigger):
    dose = event("dose", trigger, {"B": "B + 5"}, delay=1)
    assert not checked(sbml(*COUNTER, parameter("start", 2), dose)).has_clocks


def test_events_that_are_too_many_to_fold_fire_in_steps_of_their_own():
    ladder = [event(f"e{i}", f"B == {i}" if i else "A > 3", {"B": str(i + 1)}, priority=i) for i in range(16)]
    assert document(sbml(*COUNTER, *ladder)).model.header.kind == "gsmp"
    assert after_steps(4, *ladder[:6]) == (4, 6)


def test_events_with_no_order_may_fire_together_only_if_it_cannot_matter():
    assert after_steps(2, event("x", "A > 1", {"A": "B"}), event("y", "A > 1", {"B": "A"})) == (0, 2)
    with pytest.raises(CosimlaError, match="different <priority>"):
        after_steps(2, event("x", "A > 1", {"B": "1"}), event("y", "A > 1", {"B": "2"}))


def test_an_amount_that_is_not_whole_keeps_its_mean():
    model = checked(sbml(*COUNTER, event("divide", "A >= 5", {"A": "A / 4"})))
    assert {target[0]: rate for target, rate in moves(model, 4, 0, 0).items()} == {1: 0.75, 2: 0.25}
    (warning,) = model.warnings
    assert "`divide`" in warning


def test_a_value_with_no_exact_form_is_an_error_once_it_is_not_whole():
    with pytest.raises(CosimlaError, match=r"`k`.* must be a whole number"):
        after_steps(2, parameter("k", 2, constant=False), event("e", "A > 1", {"k": "k / (k + 1)"}))


def test_a_query_from_several_starts_skips_those_in_which_an_event_is_due():
    model = checked(sbml(*COUNTER, event("flag", "A > 2", {"B": "1"})), queries=["q from A == 1 = reach(B == 1)"])
    (starts,) = {node.condition for node in ir.walk(model.queries[0].value) if isinstance(node, ir.Over)}
    assert [interpret.evaluate(model, starts, (1, 0, held)) for held in (0, 1)] == [True, False]


def test_reach_warns_that_it_cannot_see_what_an_event_replaces():
    text = sbml(*COUNTER, event("reset", "A > 2", {"A": "0", "B": "1"}))
    assert "does not see" in checked(text, queries=["reach(A > 2)"]).warnings[0]
    assert checked(text, queries=["reach(B == 1)", "mean(A)"]).warnings == ()
    cascade = sbml(*COUNTER, event("raise", "A > 2", {"B": "7"}), event("lower", "B > 6", {"B": "0"}))
    assert "does not see" in checked(cascade, queries=["reach(B == 7)"]).warnings[0]


@pytest.mark.parametrize(("trigger", "value"), [("time > sqrt(A)", "1"), ("A > 1", "time"), ("exp(time) > 2", "1")])
def test_a_time_that_the_chain_cannot_follow_is_refused(trigger, value):
    text = sbml(*COUNTER, parameter("k", 0, constant=False), event("late", trigger, {"k": value}))
    assert "time >= next" in refusal(text).hint


@pytest.mark.usefixtures("without_moments")
def test_events_at_fixed_times_are_solved(tmp_path):
    text = sbml(
        *(species(name, 0) for name in "ABCD"),
        parameter("time", 2),  # an id, which the <csymbol> is not
        parameter("next", 0.75, constant=False),
        tag("initialAssignment", mathml("3 * time"), symbol="B"),
        reaction("make", "", "A", "piecewise(1, time < 1, 0)"),
        reaction("lose", "A", "", "A / 2"),
        event("keep", "time >= 2", {"A": "A + 5"}),
        event("copy", "2 < time", {"B": "A"}),
        event("late", "time >= 1", {"C": "A"}, delay=1.5),
        event("tick", "time >= next", {"next": "next + 0.5", "D": "D + 1"}),
    )
    asked = {
        "a": "A at 2",
        "b_before": "B at 2",
        "b": "B at 3",
        "c_before": "C at 2.25",
        "c": "C at 3",
        "d": "D at 2.75",
    }
    result = solved(tmp_path, text, *(f"{name} = mean({each})" for name, each in asked.items()))
    at_1 = 2 * (1 - math.exp(-0.5))
    dosed = at_1 * math.exp(-0.5) + 5
    for name, value in zip(asked, (dosed, 0, dosed, 0, at_1, 5), strict=True):
        assert result[name].value == pytest.approx(value, rel=1e-5, abs=1e-8)


def test_each_triggering_of_a_delayed_event_waits_with_its_own_values(tmp_path):
    # Each molecule of A is taken at once, and adds its number to B two units of time later.
    take = event("take", "A > 0", {"A": "0", "n": "n + 1"}, priority=1)
    deliver = event("deliver", "A > 0", {"B": "n + 1"}, priority=2, delay=2)
    text = sbml(*COUNTER, parameter("n", 0, constant=False), take, deliver)
    assert_close(solved(tmp_path, text, "b = mean(B at 3.5)", rtol=0.02)["b"], 1.5, 0.02)


def test_a_dozen_doses_at_times_that_are_parameters():
    times = [parameter(f"t{i}", i + 1) for i in range(12)]
    doses = [event(f"dose{i}", f"time >= t{i}", {"B": "B + 5"}) for i in range(12)]
    assert not any(rule.clock for rule in checked(sbml(*COUNTER, *times, *doses)).rules)
