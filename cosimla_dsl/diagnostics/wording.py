"""The one table that words each cause of error, and its advice. A serious term that remains becomes a warning."""

from collections.abc import Iterable
from typing import NamedTuple

from cosimla_dsl.inference.error_terms import Cause, ErrorTerm


class Wording(NamedTuple):
    """Both texts may quote a term's facts, as in `{rule}`."""

    problem: str
    advice: str = ""
    when: str = ""  # it is used only for a term that has this fact, and in which the fact is true
    needs_rows: bool = False  # the advice needs exact rows, which a model with simulated clocks lacks
    in_time: str | None = None  # the advice if the model depends on continuous time; else `_LONGER`, if it needs rows


_NO_ROWS = (
    "simulated clocks allow no truncation set and no --estimator cosimla. With `erlang` or `hyperexponential` times "
    "they would; and --estimator multilevel needs neither"
)
_LONGER, _CYCLES = "simulate more steps", "use --estimator semi-regen"
_BETTER_LEVEL = "simulate more, or end the query with a `level` that rises more evenly on the way there"
_CLOCK_TAIL = "the times of rule `{rule}` have a heavy tail, like a power -{index:g}"
_POWER_TAIL = "the law of {variable} has a heavy tail, like a power -{power:.2g}"
_STEEP_REWARD = "the reward grows nearly as fast as far values of {variable} get rare, or faster"
_TOO_PRECISE = ", so the sample looks more precise than it is"
_EXTRAPOLATE = "with no sets given, --estimator auto extrapolates such a tail in one variable"
_ABSORBING = "the chain can be absorbed in the state {state}, which no path came near"
_SURVIVING = ". In the long run it may well end there, and the value is that of the chain while it survives"
_NEVER_DIE = "if it should never die out, add a rule that leaves that state"
_DIVERGES = (
    "the result does not converge as the set grows: it is {coarse:.6g}, {middle:.6g} and {fine:.6g} on sets of up to "
    "{states:,} states. The chain may have no stationary law, and "
)
_TOO_SELDOM = ". Paths get there too seldom or never, so that part of the reward may be missing"
_MISSING_REWARD = [
    Wording(
        "{part} changes in states such as {state}" + _TOO_SELDOM,
        "use a truncation set that holds such states, or a `tilt`",
        when="state",
        needs_rows=True,
    ),
    Wording("{part} can change" + _TOO_SELDOM, "use a truncation set that holds such states, or a `tilt`", "", True),
]

# For each cause, the first wording that suits a term is used. A cause with none is never serious.
WORDINGS: dict[Cause, list[Wording]] = {
    Cause.LOST_PROBABILITY: [
        Wording(
            "the chain explodes: {exploding} passes every bound in finite time, with a probability of up to {lost:.2g}",
            when="exploding",
        ),
        Wording(
            "a probability of {lost:.1g} was not followed to the end, and the reward has no bound, so the interval is "
            "only a guess and the mean may be infinite",
            "raise --max-states or --max-steps, or bound the reward",
            when="unbounded",
        ),
        Wording(
            "so much mass was not followed to the end that the interval of arithmetic on these measures is only a "
            "guess",
            "ask for each of them alone, or raise --max-states or --max-steps",
            when="nonlinear",
        ),
        Wording(
            "too many sojourns lie beyond the states that were solved, so the interval is only a guess",
            "--estimator exact solves as many states as --max-states allows",
            when="of_jobs",
        ),
        Wording(
            "the law moves like a wave, and the implicit steps that so long a time needs may have smoothed that away",
            "try a shorter time, or raise --max-steps until the law is stepped",
        ),
    ],
    Cause.THINNED_EXITS: [],
    Cause.RARE_EVENT: [],
    Cause.DRAW_TAIL: [
        Wording(
            "the rarest outcomes of a draw still add to the result where they are cut off, at a probability of "
            "{cut:g}: the reward grows as fast as they get rare, so the mean may be infinite"
        )
    ],
    Cause.TICK_TABLE: [
        Wording(
            "the result rests on times of rule `{rule}` above {time:.2g}, whose law the exact rows only approximate",
            "use --estimator multilevel",
        )
    ],
    Cause.CLOCK_TAIL: [
        Wording(
            _CLOCK_TAIL + ", and an infinite {lacks}, so the result may be infinite, or have no limit", when="lacks"
        ),
        Wording(_CLOCK_TAIL + _TOO_PRECISE, when="index"),
        Wording(
            "the times of rule `{rule}` are spread so widely that those above {time:.2g}, which the run has missed, "
            "still add to the result",
            "simulate more",
        ),
    ],
    Cause.ABSORPTION: [
        Wording(
            "this is the value once the chain has been absorbed, as in the state {state}. That is certain, but takes "
            "{wait} steps",
            "for its behaviour until then, add a rule that leaves that state",
            when="wait",
        ),
        Wording(
            _ABSORBING + ", if the clocks can end in the order that leads there" + _SURVIVING, _NEVER_DIE, "by_clocks"
        ),
        Wording(_ABSORBING + _SURVIVING, _NEVER_DIE),
    ],
    Cause.SEPARATE_REGIONS: [
        Wording(
            "paths of {steps:,} steps keep apart in {variable}, though the rules do not show that they must, so the "
            "value may depend on where they went first",
            "simulate more steps",
            when="variable",
        ),
        Wording(
            "paths settled in separate regions or were absorbed, so the chain may have several closed classes, which a "
            "time average does not weigh correctly",
            "use --estimator cosimla or semi-regen",
            needs_rows=True,
            in_time=_CYCLES,
        ),
    ],
    Cause.ESCAPE: [
        Wording(
            "from around {state}, {variable} drifts away for ever, so there is no stationary law; the value is that of "
            "the chain until it gets there"
        )
    ],
    Cause.MISSED_MODE: [
        Wording(
            "the chain has another mode, around {state}, which paths reach too seldom or never, so the value may be "
            "far off",
            "if few enough states hold both modes and the valley, a truncation set of those would weigh them",
            needs_rows=True,
            in_time="",
        )
    ],
    Cause.VALLEY: [
        Wording(
            "the chain has several modes, and paths that cross between them are too rare for the sample to weigh "
            "them; the truncation set could not be grown to hold the valley",
            needs_rows=True,
        )
    ],
    Cause.UNSETTLED_BASIN: [
        Wording(
            "some paths were absorbed, and were started again, so the value is that of the chain while it survives",
            "use --estimator cosimla or semi-regen",
            when="absorbed",
            needs_rows=True,
            in_time=_CYCLES,
        ),
        Wording(
            "paths did not forget where they had started within a pilot run, so the warm-up may be too short, or the "
            "chain may have several closed classes",
            "simulate more steps, or use --estimator cosimla",
            needs_rows=True,
        ),
    ],
    Cause.RARE_LEAP: [
        Wording(
            "a move that takes {move} is too rare even for the clones, yet may be a main way to the rare event, so the "
            "value may be far off",
            "use --estimator cosimla, or a `tilt`",
            needs_rows=True,
        )
    ],
    Cause.SECOND_ROUTE: [
        Wording(
            "{event} may also come about through {part}, where no clone got, so the value may be far off",
            "end the query with a `level` that rises on the way there too, or use --estimator cosimla",
            needs_rows=True,
        )
    ],
    Cause.FEW_ANCESTORS: [
        Wording(
            "the chain has several modes, and {carriers} crossed from the one around {origin} to the one around "
            "{target}, so their weights may be far off",
            "simulate more, or use --estimator cosimla",
            when="carriers",
            needs_rows=True,
        ),
        Wording(
            "the clones that got to {event} come from a few ancestors, so the interval may be too narrow",
            _BETTER_LEVEL,
            when="families",
        ),
        Wording("no clone got to {event}, so the value leaves it out", _BETTER_LEVEL),
    ],
    Cause.POWER_TAIL: [
        Wording(_POWER_TAIL + _TOO_PRECISE, _EXTRAPOLATE, when="has_mean", in_time=""),
        Wording("the law of {variable} has such a heavy tail that the mean may be infinite", when="is_flat"),
        Wording(_POWER_TAIL + ", so the mean may be infinite"),
    ],
    Cause.STEEP_REWARD: [
        Wording(_STEEP_REWARD + _TOO_PRECISE, _EXTRAPOLATE, when="has_mean", in_time=""),
        Wording(_STEEP_REWARD + ", so the mean may be infinite"),
    ],
    Cause.CLOSED_OFF: [
        Wording(_DIVERGES + "it may be infinite", when="unbounded"),
        Wording(_DIVERGES + "it may converge very slowly", when="diverges"),
        Wording(
            "a jump leads to {far_state}, far beyond the {states:,} states that were solved, and paths are too slow to "
            "follow from there",
            "bound the jump, or leave it out to see the result without it",
            when="far_state",
        ),
        Wording(
            "paths are too slow to simulate, and a share of {leaves:.2g} of them leaves the {states:,} states that "
            "were solved. The interval allows for all that those could add",
            "raise --max-states, or ask with a deadline",
        ),
    ],
    Cause.MERGED_EXITS: [],
    Cause.CLOSED_CLASS: [
        Wording(
            "no path from around {state} reached the target, so it counts as never reached from there, but it may only "
            "be rare",
            "use a larger truncation set that holds it, a `tilt`, or more steps",
            when="has_target",
            needs_rows=True,
        ),
        Wording(
            "no path from around {state} was seen to leave for the other parts of the chain, so that part counts as a "
            "closed class, but leaving may only be rare",
            "use a truncation set that joins them, or more steps",
            needs_rows=True,
        ),
    ],
    Cause.EARLY_END: [
        Wording(
            "too few paths went through the stretch in which `time` has an effect to show how often they end in it",
            _LONGER,
        )
    ],
    Cause.LONG_SOJOURN: [
        Wording(
            "a sojourn in {places} may never end: one had lasted {length:.3g} when its path ended, in the state "
            "{state}. The value leaves out such sojourns",
            "{ways_out}; if it only takes long, simulate more steps",
            when="is_open",
        ),
        Wording(
            "a sojourn in {places} lasted {length:.3g}, which is longer than the warm-up, so the sample has too few of "
            "the long ones",
            _LONGER,
        ),
    ],
    Cause.RARE_MOVE: [
        Wording(
            "the moves that the derivative's parameter acts on are too rare for the simulated paths",
            "simulate more steps, or take the derivative where those moves are commoner",
            when="of_parameter",
        ),
        Wording(
            "a move that takes {move} is too rare for the simulated paths, yet may change the result",
            "if few enough states hold the probability on both sides of it, a truncation set of those would weigh it",
            needs_rows=True,
        ),
    ],
    Cause.UNSEEN_REWARD: [
        Wording(
            "{part} changed on few paths or none, yet may change the result",
            "ask for that part alone, or allow more steps",
            when="timed",
        ),
        *_MISSING_REWARD,
    ],
    Cause.SYNCHRONY: [
        Wording(
            "the paths rise and fall together, so a clock is too slow for a run of this length",
            "simulate more steps, or use --estimator regen if some state has only fresh clocks",
        )
    ],
    Cause.VARIANCE_CONSTANT: [
        Wording(
            _POWER_TAIL + ", so the variance constant may be infinite, or far less precise than the sample looks",
            when="variable",
        ),
        *_MISSING_REWARD,
    ],
    Cause.CONTROL_MISFIT: [
        Wording("the control variate cannot be trusted, because {why}", "use --estimator time-average")
    ],
    Cause.UNSEEN_PATH: [
        Wording(
            "no simulated path differed from another, so an event may be too rare to have been seen, and the interval "
            "is only a guess",
            "use a truncation set that holds the event, a `tilt`, or more steps",
            needs_rows=True,
        )
    ],
    Cause.CORRELATION: [
        Wording(
            "neighbouring batches are correlated, so the interval is too narrow: the run is too short, or the chain "
            "drifts and has no stationary law",
            "simulate more steps, or use --estimator cosimla",
            needs_rows=True,
        )
    ],
    Cause.FEW_PATHS: [Wording("the estimate rests on too few paths for its interval to be trusted", "simulate more")],
    Cause.SKEW: [
        Wording(
            "a few paths carry the estimate, so the interval may be too narrow",
            "simulate more, or use --estimator multilevel for a rare event. If this persists, the reward's tail is too "
            "heavy, and the mean may not be finite",
            when="timed",
        ),
        Wording(
            "a few likelihood ratios carry the estimate, so the interval may be far too narrow",
            "use a milder tilt, end it sooner with `tilt until`, or simulate more",
            when="tilted",
        ),
        Wording(
            "a few long paths carry the estimate, so the interval may be too narrow",
            "simulate more, or enlarge the truncation set. If this persists, the reward's tail is too heavy or there "
            "is no stationary law, and the mean may not be finite",
            needs_rows=True,
        ),
    ],
    Cause.SAMPLE_BIAS: [
        Wording("there are so few paths from each start that the bias exceeds the standard error", "simulate more")
    ],
    Cause.UNSETTLED: [
        Wording(
            "the discounted reward had not died away in paths of {steps:,} steps, so more may follow, even without end",
            "check that the reward grows more slowly than the discount falls, or simulate more steps",
            when="discounted",
        ),
        Wording(
            "after {steps:,} steps on average, a share {undecided:.2g} of the paths had not met the target but still "
            "might",
            "simulate more steps, or ask `within` a time",
            when="undecided",
        ),
        Wording(
            "the timing of rule `{rule}` within the period shifts too slowly to settle in paths of {steps:,} steps, so "
            "the value depends on how its clock started",
            "simulate more steps, or start it after a random delay",
            when="against_period",
        ),
        Wording(
            "the timing of rule `{rule}` against rule `{other_rule}` shifts too slowly to settle in paths of {steps:,} "
            "steps, so the value depends on how their clocks started",
            "simulate more steps, or start one of them after a random delay",
            when="rule",
        ),
        Wording(
            "{variable} swings ever more widely over paths of {steps:,} steps, so the chain may have no stationary law",
            "check that the model is stable, or simulate more steps",
            when="widens",
        ),
        Wording(
            "{variable} changes too slowly to settle in paths of {steps:,} steps, so the value may depend on where "
            "they started, or the chain may have no stationary law",
            "simulate more steps, or check that the model is stable",
            when="creeps",
        ),
        Wording(
            "{variable} was still growing after {steps:,} steps of a pilot run, so the chain may have no "
            "stationary law",
            "check that the model is stable",
        ),
    ],
    Cause.ROUNDING: [
        Wording(
            "rounding and solver error may be as large as {error:.1g}, which the interval covers; the chain is "
            "ill-conditioned, or the query is a small difference of large numbers",
            "centre it, or use `variance(f)`, which does not cancel",
        )
    ],
    Cause.SAMPLING: [],
}


def warning_for(term: ErrorTerm) -> str:
    """What a serious term means, and what to do about it."""
    problem, advice, _, needs_rows, in_time = _wording_for(term)
    if term.in_time:
        advice = in_time if in_time is not None else _LONGER if needs_rows else advice
    return (f"{problem}; {advice}" if advice else problem).format_map(term.facts)


def notes_for_clocks(terms: Iterable[ErrorTerm]) -> list[str]:
    """The note that a model with simulated clocks needs, if the advice for one of these serious terms cannot serve."""
    return [_NO_ROWS] if any(_wording_for(term).needs_rows and not term.in_time for term in terms) else []


def _wording_for(term: ErrorTerm) -> Wording:
    return next(each for each in WORDINGS[term.cause] if not each.when or term.facts.get(each.when))
