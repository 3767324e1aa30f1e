"""How a measure says what a path adds up.

A measure builds expressions from the model's own and from the leaves here. The same generated code
then tallies a simulated path and, for an exact row, a path of one step.
"""

from collections.abc import Callable, Hashable
from dataclasses import field

from cosimla_dsl import ir
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Call, Const, Expr, Op, Type
from cosimla_dsl.ir.clocks import impulse_of
from cosimla_dsl.ir.graph import substituted

ZERO, ONE = Const(Type.REAL, 0.0), Const(Type.REAL, 1.0)


@immutable(eq=False)
class Sum(Expr):
    """A quantity that a path reports. As a leaf of an expression it is the value so far, this step included."""

    type: Type = field(default=Type.REAL, init=False)
    term: Expr | None  # added in each step; None for the sums that every path has
    adds: bool = True  # if not, `term` replaces the value

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.term,) if self.term else ()


@immutable(eq=False)
class Score(Sum):
    """The derivative of the path's log-probability. As a leaf, it covers only the steps before this one."""

    param: ir.Param = field(kw_only=True)
    payee: Sum | None = field(default=None, kw_only=True)  # up to a deadline, each jump's part is paid into this


@immutable(eq=False)
class Keyed(Sum):
    """A sum that measures share without knowing of each other: two with equal keys are one."""

    key: Hashable = field(kw_only=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and other.key == self.key

    def __hash__(self) -> int:
        return hash(self.key)


@immutable(eq=False)
class SinceOpening(Keyed):
    """A level whose integral begins when the target opens."""


@immutable(eq=False)
class AtEnd(Sum):
    """A level that is multiplied, when its path ends in a row, by the path's survival and by its whole `score`.

    The tally cannot do that, since it comes before the path's last jump.
    """

    adds: bool = field(default=False, init=False)
    score: Score | None = field(default=None, kw_only=True)


@immutable(eq=False)
class Hold(Expr):
    """The mean time spent in this state, discounted from the path's start; or its derivative.

    The derivative takes the discount up to this state as fixed.
    """

    type: Type = field(default=Type.REAL, init=False)
    param: ir.Param | None = None
    discount_slope: float = 0.0  # the derivative of the discount rate


@immutable(eq=False)
class Fading(Expr):
    """The derivative of the logarithm of the share that the discount leaves after this step."""

    type: Type = field(default=Type.REAL, init=False)
    param: ir.Param
    discount_slope: float


@immutable(eq=False)
class Firing(Expr):
    """1 if this step ends with a clock of `Model.rules[first:stop]`. Their `Flow` is 0 while clocks are simulated."""

    type: Type = field(default=Type.REAL, init=False)
    first: int
    stop: int


@immutable(eq=False)
class Impulse(Sum):
    """A level that is paid once, at the end of the step, into the integral of another.

    Two impulses with the same payee are equal, so measures that share an integral pay into it only once.
    """

    payee: Sum = field(kw_only=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Impulse) and other.payee == self.payee

    def __hash__(self) -> int:
        return hash((Impulse, self.payee))


HOLD = Hold()
SURVIVAL, KILLED, TIME = Sum(None), Sum(None), Sum(None)


@immutable(eq=False)
class Horizon:
    """How far a measure looks: for ever, until a condition holds, with a discount rate, or to a deadline."""

    until: Expr | None = None
    discount: float = 0.0
    timed: bool = False
    by_jumps: bool = False  # time counts steps, even in a ctmc
    opens: float = 0.0  # with `stop`: from this time on, the chain also stops where that level is not 0
    stop: Sum | None = None
    for_ever: bool = False  # the deadline is infinite
    with_slopes: bool = False  # it has a deadline, and its measures are derivatives

    def key(self, number: Callable[[Expr], int]) -> Hashable:
        """A key that is equal for horizons that are alike, if `number` is equal for expressions that are alike."""
        return tuple(number(field) if isinstance(field, Expr) else field for field in vars(self).values())

    @property
    def is_endless(self) -> bool:
        return not (self.until or self.discount or self.timed)


def plus(*terms: Expr) -> Expr:
    return Call(Type.REAL, Op.ADD, terms)


def times(a: Expr, b: Expr) -> Expr:
    return Call(Type.REAL, Op.MUL, (a, b))


def impulse(model: ir.Model, reward: Expr) -> Expr | None:
    """What a reward pays when a clock fires, if anything."""
    paid = impulse_of(model.rules, reward, lambda flow: Firing(flow.first, flow.stop))
    return substituted(paid, dict(model.timeline.at_firing)) if paid and model.timeline else paid


def gain_of(model: ir.Model, reward: Expr) -> Expr:
    """What a reward adds in one step."""
    paid = impulse(model, reward)
    return plus(times(reward, HOLD), paid) if paid else times(reward, HOLD)


def either(*conditions: Expr) -> Expr:
    return Call(Type.BOOL, Op.OR, conditions)


def when(condition: Expr, yes: Expr, no: Expr = ZERO) -> Expr:
    """The real expression `yes if condition else no`."""
    return Call(Type.REAL, Op.IF, (condition, yes, no))
