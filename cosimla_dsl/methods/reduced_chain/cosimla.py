"""The estimators with exact rows on a truncation set A. They differ in what becomes of a step that leaves A."""

from collections.abc import Callable, Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import Use
from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.exits import closed_off, restricted, with_merged_exits
from cosimla_dsl.methods.reduced_chain.growth import GrowingSet
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.paths import stops_at
from cosimla_dsl.methods.reduced_chain.sets import counted, enumerate_set, members
from cosimla_dsl.methods.remedies import Adopt, CloseOff, Grow, MergeExits, Search
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.prices import SOLVED_ONCE, SOLVED_WITH_PATHS
from cosimla_dsl.simulation.space import ExactRows, Space

# A set is worth closing off if its edge is this unlikely. For a chain with no drift, n states give about 1 / n.
_NEGLIGIBLE_EDGE_MASS = 1e-9
# The ratio in size between the nested sets of a closed-off chain. On a line, a smaller one already moves the edge far.
_NESTING, _LINE_NESTING = 2.0, 1.5
# A grows only if the budget still pays for this many rounds on the present set. One round on the next set costs about
# four of them. A growth for precision gains nothing without four such rounds; one for a check is worth a single answer.
_RUN_ROUNDS, _ANSWER_ROUNDS = 16, 4


class Cosimla(ReducedChainMethod):
    """`cosimla`: exact rows on A, and paths from each exit until K (Glynn and Zheng 2023, §3).

    Unless the model gives them, A is chosen and grown automatically, and K = A.
    """

    name = "cosimla"
    serves = ReducedChainMethod.serves | Need.SEVERAL_STARTS

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        given = _given_set(context)
        self._growing: GrowingSet | None
        if given is None:
            self._growing = GrowingSet(context)
            self._space = self._growing.space
        else:
            self._growing, self._space = None, given
        self.can_grow = self.needs_pilot = bool(self._growing)
        self._closed = self._escaping = False
        self._unmerged: Ints | None = None  # if exits are merged, the rows that must start paths all the same
        self.use(self._lay_out())
        if not self._growing:
            del self._space  # a given set is laid out once, and the design has all that is needed of it
        elif context.structure.escapes(context.structure.settled):
            self._close_off(CloseOff(escaping=True))

    def redesign(self, remedy: Remedy) -> None:
        affords = self.context.budget.affords_rounds
        match remedy:
            case Grow(scores, steps_needed) if affords(_RUN_ROUNDS):
                self._enlarge(lambda growing: growing.grow(self._by_exit(scores), steps_needed))
            case Search(scores, most_states, precaution) if affords(_RUN_ROUNDS if precaution else _ANSWER_ROUNDS):
                if self._closed:
                    self._enlarge(GrowingSet.push_edge)
                else:
                    self._enlarge(lambda growing: growing.search(self._by_exit(scores), most_states))
            case Adopt(pilot) if not self.context.model.regeneration:
                self._enlarge(lambda growing: growing.extend(pilot.ranked, 2 * growing.space.row_count, np.inf))
            case CloseOff():
                self._close_off(remedy)
            case MergeExits(keep):
                self._merge_exits(keep)

    def is_near(self, state: ir.State) -> bool:
        return bool(self._growing and self._growing.is_near(state))

    def _close_off(self, remedy: CloseOff) -> None:
        """Switch to a design with no paths, if A holds nearly all the mass or the remedy leaves no choice."""
        growing, escaping, last_resort = self._growing, remedy.escaping, remedy.last_resort
        if not growing or self._closed or self.context.model.regeneration or not len(growing.exits):
            return
        if not (escaping or last_resort or growing.is_line):
            if remedy.cheaply:
                return
            self._enlarge(lambda growing: growing.outgrow_the_mass(_NEGLIGIBLE_EDGE_MASS))
            if not growing.edge_mass < _NEGLIGIBLE_EDGE_MASS:
                return
        if (escaping or last_resort) and not growing.is_line:
            growing.centre_on_start()
            self._space = growing.space
        self._closed, self._escaping = True, escaping
        why = "some paths escape" if escaping else "paths outside it are too slow to simulate"
        self.context.log.reasons.append(f"A was closed off, because {why}; its growth shows how far off that is")
        self.use(self._lay_out())

    def _merge_exits(self, keep: Ints | None) -> None:
        """Begin to merge unlikely exits or, if they are merged already, give those in `keep` their own paths again."""
        if self.context.starts is not None:  # what is unlikely from one start may be likely from another
            return
        if keep is not None and self._unmerged is not None:
            self._unmerged = np.union1d(self._unmerged, keep)
        elif self._unmerged is None and self._growing and not self.context.structure.landscape.modes:
            self._unmerged = np.zeros(0, np.int64)  # with other modes, merging could join classes that are separate
        else:
            return
        design = self._lay_out()
        if len(design.strata) != len(self.design.strata):
            self.use(design)

    def _by_exit(self, scores: Floats | None) -> Floats:
        """Turn scores by stratum into scores by exit. An exit with several tilts gets the largest of their scores."""
        spread = np.zeros(self.design.size)
        if scores is not None:
            np.maximum.at(spread, self.sample.rows, np.nan_to_num(scores))
        return spread[~self._space.known]

    def _enlarge(self, action: Callable[[GrowingSet], object]) -> None:
        """Apply an action to an automatic A, and switch to a new design if the set has changed."""
        if self._growing:
            size = self._space.row_count
            action(self._growing)
            shrunk, self._space = self._space is not self._growing.space, self._growing.space
            if shrunk or self._space.row_count > size:
                self.use(self._lay_out())

    def _lay_out(self) -> Design:
        """Build the design for the present A."""
        space = self._space
        regenerates = self._regeneration_set(space)
        self.hold(space.sizes, is_required=not self._growing)
        starts = space.table.add(self.context.seeds)
        start = int(starts[0])
        if self._closed and not space.known.all():
            return self._closed_design(starts)
        regenerates = np.pad(regenerates, (0, len(space) - len(regenerates)))
        exact = space.exact_rows()
        ends, passes = np.where(regenerates, np.arange(len(space)), -1), np.zeros(len(space), np.bool_)
        stops = stops_at(space.table, ends, passes, conditioned=not self._growing)
        about_k = "K = A" if regenerates.sum() == space.row_count else f"K: {counted(int(regenerates.sum()))}"
        description = f"{_describe_set(space, self.can_grow)}, {about_k}"
        design = Design(space.states, start, description, exact, np.flatnonzero(~exact.known), stops)
        if self._unmerged is None:
            return design
        sources = np.append(space.table.find(self.context.structure.typical[:1]), start)
        return with_merged_exits(design, exact, sources[(sources >= 0) & exact.known[sources]], self._unmerged)

    def _closed_design(self, starts: Ints) -> Design:
        structure, anchors = self.context.structure, None
        if self.context.horizon.is_endless:
            anchors = np.concatenate([structure.typical, *(mode.pilot.ranked for mode in structure.landscape.modes)])
        factor = _LINE_NESTING if self._growing and self._growing.is_line else _NESTING
        return closed_off(self._space, starts, anchors, self._escaping, factor)

    def _regeneration_set(self, space: Space) -> Flags:
        """Which states of the space are in K. If none is, the space is first extended to some that are."""
        if not self.context.model.regeneration:
            return space.known
        if not (space.known & space.holds("regeneration", space.states)).any():
            space.explore(members(self.context, "regeneration"), "truncation", self.context.options.max_states)
        return space.known & space.holds("regeneration", space.states)


class Sampled(ReducedChainMethod):
    """`cosimla --allocation sampled`: the original method, with one pooled row (Zheng, Infanger and Glynn 2022, §2).

    Every exit leads at once to that row, whose paths start where a cycle from K leaves A.
    """

    name = Cosimla.name
    serves = Need.TIME_AVERAGES | Need.TILTS
    refusal = "--allocation sampled forgets where a path left A, which `{kind}` needs"

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        design = Cosimla(context, measures).design
        exact, exits, size = design.exact, design.strata, design.size
        assert exact
        if not (design.stops and len(exits)):
            self.use(design)
            return
        home = np.flatnonzero(design.stops.rows >= 0)
        if context.model.regeneration and len(home) > 1:
            raise CosimlaError(
                f"--allocation sampled needs a regeneration set of one state, and this one has {len(home):,}",
                context.model.regeneration.span,
                "--allocation optimal works for any set",
            )
        if len(home) > 1:
            law = self._law_with_returns(exact, exits, int(home[0]))
            home = home[[np.argmax(law[home])]]
        leaving = self._law_with_returns(exact, exits, int(home[0]))[exits]
        leaving = leaving / leaving.sum() if leaving.any() else np.full(len(exits), 1 / len(exits))

        exact = exact.joined(exact.blank(1)).passing_on(exits, np.full(len(exits), size), int(home[0]))
        table = HashTable(context.program.width)
        table.add(design.states[home])
        states = np.concatenate([design.states, design.states[exits[:1]]])
        description = f"A: {counted(size - len(exits))}, K: {context.model.describe(states[home[0]])}"
        stops, pool = stops_at(table, home, np.zeros(size + 1, np.bool_)), (states[exits], leaving)
        self.use(Design(states, design.start, description, exact, np.array([size]), stops, pool, stand_ins=len(exits)))

    def _law_with_returns(self, exact: ExactRows, exits: Ints, home: int) -> Floats:
        """The stationary law of the chain that goes straight home from each exit.

        On the exits it is in proportion to the law of where a cycle leaves A.
        """
        moves = exact.passing_on(exits, np.full(len(exits), home), home).moves
        chain = ReducedChain(moves, np.zeros(len(exact.known)))
        if len(chain.anchors) > 1 or chain.classes[home] < 0:
            raise CosimlaError(
                "--allocation sampled needs a return state that the chain never leaves for good",
                hint="--allocation optimal works with transient states and several closed classes",
            )
        return chain.stationary().values


class Truncation(ReducedChainMethod):
    """`truncation`: exits return to the initial state (Zheng, Infanger and Glynn 2022, eq. 6). An approximation."""

    name = "truncation"
    approximate = True
    serves = Need.LONG_RUN

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        given = context.model.truncation
        if given and not context.new_space().holds("truncation", context.initial)[0]:
            raise CosimlaError(
                "--estimator truncation sends exits to the initial state, which is not in the truncation set",
                given.span,
                "--estimator cosimla works with any set",
            )
        space = _reached_within_set(context) if given else GrowingSet(context).space
        self.hold(space.sizes, is_required=bool(given))
        exact, start = space.exact_rows(), int(space.table.find(context.initial)[0])
        self.use(restricted(exact, space.states, exact.known, start, _describe_set(space, not given), sink=start))


def _given_set(context: Context) -> Space | None:
    """The model's truncation set; or None, if it gives none or one that cannot be solved. Any other set is unbiased."""
    if not context.model.truncation:
        return None
    room = context.room(SOLVED_WITH_PATHS, is_required=True)
    space = enumerate_set(context, "truncation", room)
    if room.lacks:
        context.log.reasons.append(f"the model's truncation set is not used, because there is too little {room.lacks}")
    return None if room.lacks else space


def _reached_within_set(context: Context) -> Space:
    """What the initial state leads to within the model's truncation set. No smaller set has the same answer."""
    space, room = context.new_space(), context.room(SOLVED_ONCE, is_required=True)
    if not space.explore(context.initial, "truncation", context.options.max_states, room=room):
        if not room.lacks:
            enumerate_set(context, "truncation")  # it raises the error
        assert context.model.truncation
        raise (BudgetError if room.lacks == "time" else CosimlaError)(
            f"there is too little {room.lacks} to solve the truncation set, which has over {counted(space.row_count)}",
            context.model.truncation.span,
            ["give a smaller set", Use("cosimla", purpose="to have one chosen")],
        )
    return space


def _describe_set(space: Space, chosen: bool) -> str:
    return f"A: {counted(space.row_count)}" + (" (chosen automatically)" if chosen else "")
