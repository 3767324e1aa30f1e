"""The one table that words each cause of error, and its advice. A serious term that remains becomes a warning."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from cosimla_dsl.advice import Advice, MoreStates, MoreSteps, MoreWork, Use, WithSet, WithTilt, alternatives
from cosimla_dsl.cautions import Doubt
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm


class Wording(NamedTuple):
    """The problem, and any advice that is text, may quote a term's facts, as in `{rule}`."""

    problem: str
    advice: list[Advice] | tuple[()] = ()  # all that may help, the best first. A run shows those that it can follow
    when: str = ""  # it is used only for a term that has this fact, and in which the fact is true
    remark: str = ""  # a sentence after the advice
    drifts: bool = False  # the likeliest cause is that the chain has no steady state
    if_stable: Wording | None = None  # takes its place if the chain is proved stable
    if_finite: Wording | None = None  # takes its place if the query's means are proved finite too


_LONGER, _CLONES, _ROWS, _TILT = MoreSteps(), Use("multilevel"), Use("cosimla"), WithTilt("add a `tilt`")
_CLASSES: list[Advice] = [Use("cosimla", "semi-regen")]
_BETTER_LEVEL: list[Advice] = [_LONGER, "end the query with a `level` that rises more evenly on the way there"]
_CLOCK_TAIL = "the times of rule `{rule}` have a heavy tail, like a power -{index:g}"
_POWER_TAIL = "the distribution of {variable} has a heavy tail, like a power -{power:.2g}"
_STEEP_REWARD = "the reward grows nearly as fast as far values of {variable} get rare, or faster"
_TOO_PRECISE = ", so the sample looks more precise than it is"
_EXTRAPOLATE: list[Advice] = [Use("cosimla", purpose="and no truncation set, to extrapolate the tail of one variable")]
_ABSORBING = "the chain can be absorbed in the state {state}, which no path came near"
_SURVIVING = ". In the long run it may well end there, and the value is that of the chain while it survives"
_NEVER_DIE: list[Advice] = ["if it should never die out, add a rule that leaves that state"]
_THREE_RESULTS = (
    "the result does not converge as more states are solved: it is {coarse:.6g}, {middle:.6g} and {fine:.6g} with up "
    "to {states:,} states. "
)
_DIVERGES = _THREE_RESULTS + "The chain may have no stationary law, and "
_TOO_FEW_STATES = Wording(_THREE_RESULTS + "It is proved finite, so those are too few", [MoreStates()])
_HEAVY_TAIL = Wording(_POWER_TAIL + _TOO_PRECISE, _EXTRAPOLATE)
_TOO_STEEP = Wording(_STEEP_REWARD + _TOO_PRECISE, _EXTRAPOLATE)
_CUT_DRAW = "the rarest outcomes of a draw still add to the result where they are cut off, at a probability of {cut:g}"
_CORRELATED = "successive stretches of a path are correlated, so the interval is too narrow: the run is too short"
_IF_IT_PERSISTS = "If this persists, the reward's tail is too heavy, and the mean may not be finite"
_FEW_LONG_PATHS = Wording(
    "a few long paths dominate the estimate, so the interval may be too narrow",
    [_LONGER, WithSet("give a larger `truncation`")],
)
_SETTLES_SLOWLY = Wording(
    "the chain is proved stable, but {variable} has not settled in paths of {steps:,} steps, so the value may depend "
    "on where they started",
    [_LONGER],
)
_TOO_SELDOM = ". Paths get there too seldom or never, so that part of the reward may be missing"
_SEEK_REWARD: list[Advice] = [WithSet("give a `truncation` that holds such states"), _CLONES, _TILT, _LONGER]
_MISSING_REWARD = [
    Wording("{part} changes in states such as {state}" + _TOO_SELDOM, _SEEK_REWARD, when="state"),
    Wording("{part} can change" + _TOO_SELDOM, _SEEK_REWARD),
]

# For each cause, the first wording that suits a term is used. A cause with none is never serious.
WORDINGS: dict[Cause, list[Wording]] = {
    Cause.LOST_PROBABILITY: [
        Wording(
            "the chain explodes: {exploding} passes every bound in finite time, with a probability of up to {lost:.2g}",
            when="exploding",
        ),
        Wording(
            "the chain leaves the states that were solved with a probability of {lost:.1g}, and the reward has no "
            "bound, so the interval is only a guess and the mean may be infinite",
            [MoreStates(), MoreWork(), "bound the reward"],
            when="unbounded",
        ),
        Wording(
            "the chain is so likely to leave the states that were solved that the interval of a formula of these "
            "measures is only a guess",
            ["ask for each of them alone", MoreStates(), MoreWork()],
            when="nonlinear",
        ),
        Wording(
            "too many sojourns lie beyond the states that were solved, so the interval is only a guess",
            [Use("time-average", "simulation", purpose="to follow every job"), MoreStates()],
            when="of_jobs",
        ),
        Wording(
            "the distribution moves like a wave, and the large time steps that so long a time needs may have "
            "smoothed that away",
            ["try a shorter time", MoreWork()],
        ),
    ],
    Cause.THINNED_EXITS: [],
    Cause.RARE_EVENT: [],
    Cause.DRAW_TAIL: [
        Wording(
            _CUT_DRAW + ": the reward grows as fast as they get rare, so the mean may be infinite",
            if_finite=Wording(_CUT_DRAW + ", so the value may be far off"),
        )
    ],
    Cause.TICK_TABLE: [
        Wording(
            "the result rests on times of rule `{rule}` above {time:.2g}, whose probabilities the solver only "
            "approximates",
            [_CLONES],
        )
    ],
    Cause.CLOCK_TAIL: [
        Wording(
            "a clock of rule `{rule}` may never end, so the result may be infinite, or depend on whether it does",
            ["ask with a deadline"],
            when="is_endless",
        ),
        Wording(
            _CLOCK_TAIL + ", and an infinite {lacks}, so the result may be infinite, or have no limit", when="lacks"
        ),
        Wording(_CLOCK_TAIL + _TOO_PRECISE, when="index"),
        Wording(
            "the times of rule `{rule}` are spread so widely that those above {time:.2g}, which the run has missed, "
            "still add to the result",
            [_LONGER],
        ),
    ],
    Cause.ABSORPTION: [
        Wording(
            "this is the value once the chain has been absorbed, as in the state {state}. That is certain, but takes "
            "{wait} steps",
            ["for its behaviour until then, add a rule that leaves that state"],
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
            [_LONGER],
            when="variable",
        ),
        Wording(
            "paths settled in separate regions or were absorbed, so the chain may have several closed classes, which a "
            "time average does not weigh correctly",
            _CLASSES,
        ),
    ],
    Cause.ESCAPE: [
        Wording(
            "from around {state}, {variable} drifts away for ever, so there is no stationary law; the value is that of "
            "the chain until it gets there",
            drifts=True,
        )
    ],
    Cause.MISSED_MODE: [
        Wording(
            "the chain has another mode, around {state}, which paths reach too seldom or never, so the value may be "
            "far off",
            [Use("auto", "multilevel"), WithSet("give a `truncation` that holds both modes and the way between")],
        )
    ],
    Cause.VALLEY: [
        Wording(
            "the chain has several modes, and paths cross between them too rarely to show how likely each is; the "
            "states between them are too many to solve",
            [MoreStates(), _CLONES],
        )
    ],
    Cause.OPEN_EXCURSION: [
        Wording(
            "rules that seldom fire can lead to {state}, and paths from there were not seen to settle again or to "
            "end, so the value may be far off",
            ["check that the chain can come back from there"],
        )
    ],
    Cause.UNSETTLED_BASIN: [
        Wording(
            "some paths were absorbed, and were started again, so the value is that of the chain while it survives",
            _CLASSES,
            when="absorbed",
        ),
        Wording(
            "paths did not forget where they had started within a pilot run, so the warm-up may be too short, or the "
            "chain may have several closed classes",
            [_LONGER, "ask with a deadline"],
        ),
    ],
    Cause.RARE_LEAP: [
        Wording(
            "a move that takes {move} is too rare even for cloned paths, yet may be a main way to the rare event, so "
            "the value may be far off",
            [_ROWS, _TILT, _LONGER],
        )
    ],
    Cause.SECOND_ROUTE: [
        Wording(
            "{event} may also come about through {part}, which no cloned path reached, so the value may be far off",
            ["end the query with a `level` that rises on the way there too", _ROWS],
        )
    ],
    Cause.FEW_ANCESTORS: [
        Wording(
            "the chain has several modes, and {carriers} crossed from the one around {origin} to the one around "
            "{target}, so their weights may be far off",
            [_LONGER, _ROWS],
            when="carriers",
        ),
        Wording(
            "the paths that got to {event} are clones of only a few paths, so the interval may be too narrow",
            _BETTER_LEVEL,
            when="families",
        ),
        Wording(
            "{unforced} may also come about in a way that no path took, even with cloning and with rare moves forced, "
            "so the value may be far off",
            [_LONGER],
            when="unforced",
        ),
        Wording("no path got to {event}, even with cloning, so the value leaves it out", _BETTER_LEVEL),
    ],
    Cause.POWER_TAIL: [
        _HEAVY_TAIL._replace(when="has_mean"),
        Wording(
            "the distribution of {variable} has such a heavy tail that the mean may be infinite",
            when="is_flat",
            if_finite=_HEAVY_TAIL,
        ),
        Wording(_POWER_TAIL + ", so the mean may be infinite", if_finite=_HEAVY_TAIL),
    ],
    Cause.STEEP_REWARD: [
        _TOO_STEEP._replace(when="has_mean"),
        Wording(_STEEP_REWARD + ", so the mean may be infinite", if_finite=_TOO_STEEP),
    ],
    Cause.CLOSED_OFF: [
        Wording(
            _DIVERGES + "it may be infinite",
            when="unbounded",
            drifts=True,
            if_stable=Wording(_THREE_RESULTS + "The chain is proved stable, but the result may be infinite"),
            if_finite=_TOO_FEW_STATES,
        ),
        Wording(
            _DIVERGES + "it may converge very slowly",
            when="diverges",
            drifts=True,
            if_stable=Wording(_THREE_RESULTS + "The chain is proved stable, but the result may converge very slowly"),
            if_finite=_TOO_FEW_STATES,
        ),
        Wording(
            "the chain spreads over all the {states:,} states that were solved, so it may have no stationary law",
            when="spreads",
            drifts=True,
            if_stable=Wording(
                "the chain is proved stable, but spreads over all the {states:,} states that were solved",
                [MoreStates()],
            ),
        ),
        Wording(
            "a jump leads to {far_state}, far beyond the {states:,} states that were solved, and paths are too slow to "
            "follow from there",
            ["bound the jump, or leave it out to see the result without it"],
            when="far_state",
        ),
        Wording(
            "paths are too slow to simulate, and a share of {leaves:.2g} of them leaves the {states:,} states that "
            "were solved. The interval allows for all that those could add",
            [MoreStates(), "ask with a deadline"],
        ),
    ],
    Cause.MERGED_EXITS: [],
    Cause.CLOSED_CLASS: [
        Wording(
            "no path from around {state} reached the target, so it counts as never reached from there, but it may only "
            "be rare",
            [WithSet("give a `truncation` that holds it"), _CLONES, _TILT, _LONGER],
            when="has_target",
        ),
        Wording(
            "no path from around {state} was seen to leave for the other parts of the chain, so that part counts as a "
            "closed class, but leaving may only be rare",
            [WithSet("give a `truncation` that joins them"), _LONGER],
        ),
    ],
    Cause.EARLY_END: [
        Wording(
            "too few paths went through the early period, in which `time` has an effect, to show how often the target "
            "is met in it",
            [_LONGER],
        )
    ],
    Cause.LONG_SOJOURN: [
        Wording(
            "a sojourn in {places} may never end: one had lasted {length:.3g} when its path ended, in the state "
            "{state}. The value leaves out such sojourns; {ways_out}",
            ["check the rules", _LONGER],
            when="is_open",
        ),
        Wording(
            "a sojourn in {places} lasted {length:.3g}, which is longer than the warm-up, so the sample has too few of "
            "the long ones",
            [_LONGER],
        ),
    ],
    Cause.RARE_MOVE: [
        Wording(
            "the moves that the derivative's parameter acts on are too rare for the simulated paths",
            [_LONGER, "take the derivative where those moves are commoner"],
            when="of_parameter",
        ),
        Wording(
            "a move that takes {move} is too rare for the simulated paths, yet may change the result",
            [_CLONES, WithSet("give a `truncation` that holds the likely states on both sides of it"), _LONGER],
        ),
    ],
    Cause.UNSEEN_REWARD: [
        Wording(
            "{part} changed on few paths or none, yet may change the result",
            [_CLONES, "ask for that part alone", _LONGER],
            when="timed",
        ),
        *_MISSING_REWARD,
    ],
    Cause.SYNCHRONY: [
        Wording(
            "the paths rise and fall together, so a clock is too slow for a run of this length",
            [_LONGER, Use("regen")],
        )
    ],
    Cause.VARIANCE_CONSTANT: [
        Wording(
            _POWER_TAIL + ", so the variance constant may be infinite, or far less precise than the sample looks",
            when="variable",
        ),
        *_MISSING_REWARD,
    ],
    Cause.CONTROL_MISFIT: [Wording("the control variate cannot be trusted, because {why}", [Use("time-average")])],
    Cause.UNSEEN_PATH: [
        Wording(
            "no simulated path differed from another, so an event may be too rare to have been seen, and the interval "
            "is only a guess",
            [WithSet("give a `truncation` that holds the event"), _CLONES, _TILT, _LONGER],
        )
    ],
    Cause.CORRELATION: [
        Wording(
            _CORRELATED + ", or the chain drifts and has no stationary law",
            [_LONGER, _ROWS],
            if_stable=Wording(_CORRELATED, [_LONGER, _ROWS]),
        )
    ],
    Cause.FEW_PATHS: [Wording("the estimate rests on too few paths for its interval to be trusted", [_LONGER])],
    Cause.SKEW: [
        Wording(
            "a few paths dominate the estimate, so the interval may be too narrow",
            [_LONGER, Use("multilevel", purpose="for a rare event")],
            when="timed",
            remark=_IF_IT_PERSISTS,
        ),
        Wording(
            "under the tilt, a few heavily weighted paths dominate the estimate, so the interval may be far too narrow",
            ["use a milder tilt, or end it sooner with `tilt until`", _LONGER],
            when="tilted",
        ),
        _FEW_LONG_PATHS._replace(
            remark="If this persists, the reward's tail is too heavy or there is no stationary law, and the mean may "
            "not be finite",
            if_stable=_FEW_LONG_PATHS._replace(remark=_IF_IT_PERSISTS),
            if_finite=_FEW_LONG_PATHS,
        ),
    ],
    Cause.SAMPLE_BIAS: [
        Wording("there are so few paths from each start that the bias exceeds the standard error", [_LONGER])
    ],
    Cause.UNSETTLED: [
        Wording(
            "the discounted reward had not died away in paths of {steps:,} steps, so more may follow, even without end",
            ["check that the reward grows more slowly than the discount falls", _LONGER],
            when="discounted",
        ),
        Wording(
            "after {steps:,} steps on average, a share {undecided:.2g} of the paths had not met the target but still "
            "might",
            [_LONGER, "ask `within` a time"],
            when="undecided",
        ),
        Wording(
            "the timing of rule `{rule}` within the period shifts too slowly to settle in paths of {steps:,} steps, so "
            "the value depends on how its clock started",
            [_LONGER, "start it after a random delay"],
            when="against_period",
        ),
        Wording(
            "the timing of rule `{rule}` against rule `{other_rule}` shifts too slowly to settle in paths of {steps:,} "
            "steps, so the value depends on how their clocks started",
            [_LONGER, "start one of them after a random delay"],
            when="rule",
        ),
        Wording(
            "{variable} swings ever more widely over paths of {steps:,} steps, so the chain may have no stationary law",
            ["check that the model is stable", _LONGER],
            when="widens",
            drifts=True,
            if_stable=_SETTLES_SLOWLY,
        ),
        Wording(
            "{variable} changes too slowly to settle in paths of {steps:,} steps, so the value may depend on where "
            "they started, or the chain may have no stationary law",
            [_LONGER, "check that the model is stable"],
            when="creeps",
            drifts=True,
            if_stable=_SETTLES_SLOWLY,
        ),
        Wording(
            "{variable} was still growing after {steps:,} steps of a pilot run, so the chain may have no "
            "stationary law",
            ["check that the model is stable"],
            drifts=True,
            if_stable=_SETTLES_SLOWLY,
        ),
    ],
    Cause.ROUNDING: [
        Wording(
            "rounding and solver error may be as large as {error:.1g}, which the interval covers; the chain is "
            "ill-conditioned, or the query is a small difference of large numbers",
            ["ask for a small difference directly, as `mean(f - g)` or `variance(f)` does"],
        )
    ],
    Cause.SAMPLING: [],
}


def wording_of(term: ErrorTerm) -> Wording:
    """The words for a serious term. Its facts `stable` and `finite` say what has been proved."""
    wording = next(each for each in WORDINGS[term.cause] if not each.when or term.facts.get(each.when))
    if wording.if_finite and term.facts.get("finite"):
        return wording.if_finite
    return wording.if_stable if wording.if_stable and term.facts.get("stable") else wording


def warning_for(term: ErrorTerm, advise: Callable[[Sequence[Advice]], str] = alternatives) -> Doubt:
    """What a serious term means, and what to do about it. `advise` words the pieces that the run can follow."""
    wording = wording_of(term)
    text = "; ".join(filter(None, [wording.problem, advise(wording.advice)]))
    doubt = Doubt(". ".join(filter(None, [text, wording.remark])).format_map(term.facts))
    doubt.kind, doubt.drifts = (term.cause, wording.when), wording.drifts
    return doubt
