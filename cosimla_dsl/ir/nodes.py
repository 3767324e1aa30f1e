"""The checked intermediate representation: all that the rest of the compiler knows of a model.

Names are resolved, `let`s inlined, and arrays and `for`s expanded. An IR is built for one set of
parameter values, but its shape does not depend on them unless they size something, so the
generated code can take them at run time. Expressions form a shared graph and compare by identity:
walk them with a memo.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import field, replace
from enum import Enum
from functools import cached_property
from typing import TYPE_CHECKING, Literal, cast

from cosimla_dsl.errors import Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.signatures import DERIVATIVES, DIFFERENTIATED, FUNCTIONS, WITH_DEADLINE

if TYPE_CHECKING:
    from cosimla_dsl.arrays import Floats
    from cosimla_dsl.ir.laws.counts import CountLaw
    from cosimla_dsl.ir.laws.times import TimeLaw
    from cosimla_dsl.timeline.timeline import Timeline

Number = bool | int | float
State = tuple[int, ...]

INT_MIN, INT_MAX = -(2**63), 2**63 - 1
# Below this a real holds every integer exactly.
EXACT_REAL = 2.0**53
# Op.NET is 0 where |sum| <= len(terms) * ROUNDING * sum of |terms|.
ROUNDING = 2.0**-53
# How far the `prob`s of a state may be from adding up to 1.
PROBABILITY_SLACK = 1e-9


class Type(Enum):
    """BOOL counts as 0 or 1 wherever a number is wanted. Named values are INT codes."""

    BOOL = "bool"
    INT = "int"
    REAL = "real"


class Op(Enum):
    """Operators. Reals follow IEEE 754: infinities are values, but a NaN is always a fault."""

    ADD = "add"  # any number of terms; a - b is ADD(a, NEG(b))
    NET = "net"  # ADD, but 0 where real terms cancel to within rounding error
    NEG = "neg"
    MUL = "mul"  # two factors
    DIV = "div"  # always REAL
    FLOORDIV = "floordiv"  # like MOD, a fault on a divisor of 0, or on a real beyond EXACT_REAL
    MOD = "mod"
    POW = "pow"  # always REAL
    MIN = "min"  # like MAX, AND and OR, it takes any number of operands
    MAX = "max"
    ABS = "abs"
    FLOOR = "floor"  # like CEIL, it has its operand's type, so that a huge real stays a real
    CEIL = "ceil"
    SQRT = "sqrt"
    EXP = "exp"
    LOG = "log"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    ATAN = "atan"
    TANH = "tanh"
    ASINH = "asinh"
    LOG10 = "log10"
    CHOOSE = "choose"  # REAL; 0 if k < 0 or 0 <= n < k; a fault unless both are whole
    LT = "lt"
    LE = "le"
    GT = "gt"
    GE = "ge"
    EQ = "eq"
    NE = "ne"
    AND = "and"  # AND, OR, IF and PICK evaluate only what they need
    OR = "or"
    NOT = "not"
    IF = "if"
    PICK = "pick"  # PICK(i, first, second, ...); a fault unless i is whole and in range

    __hash__ = object.__hash__  # Enum's own is written in Python, and tables are looked up by operator at every node


# The functions that increase over all reals, and are 0 at 0.
SIGMOIDS = (Op.ATAN, Op.TANH, Op.ASINH)
# The functions of one real that Python's `math` has under the same name.
ELEMENTARY = (Op.SQRT, Op.EXP, Op.LOG, Op.LOG10, Op.SIN, Op.COS, Op.TAN, *SIGMOIDS)


# Each comparison with its sides swapped.
MIRRORED = {Op.LT: Op.GT, Op.LE: Op.GE, Op.GT: Op.LT, Op.GE: Op.LE, Op.EQ: Op.EQ, Op.NE: Op.NE}


@immutable(eq=False)
class Expr:
    """A node of an expression graph. `span` is where the user wrote it; None for most that the compiler makes."""

    type: Type
    span: Span | None = field(default=None, kw_only=True, repr=False)

    @property
    def operands(self) -> tuple[Expr, ...]:
        return ()


@immutable(eq=False)
class Const(Expr):
    value: Number


@immutable(eq=False)
class Param(Expr):
    """A parameter or one element of it, such as `mu[2]`: one node each. Its type is its value's."""

    name: str
    value: Number
    # How it follows from other parameters, for derivatives. None if it does not.
    definition: Expr | None = field(default=None, repr=False)


@immutable(eq=False)
class Var(Expr):
    """`Model.variables[index]`, now or, in a tilt's `origin(...)`, where the path started."""

    index: int
    at_origin: bool = False


@immutable(eq=False)
class Drawn(Expr):
    """The value of `Rule.draws[index]`."""

    index: int


@immutable(eq=False)
class Time(Expr):
    """`time`, which starts again after each `Model.period`. It is an INT in a dtmc, and a REAL otherwise."""


@immutable(eq=False)
class Slot(Expr):
    """Which value of a `schedule` holds: how many of `starts`, which rise from 0, are at or before `time`."""

    starts: tuple[float, ...]
    width: float | None = None  # of each slot, if the schedule was written with one


@immutable(eq=False)
class Moment(Expr):
    """A number that a kernel keeps beside the state, once `timeline` has rewritten a model. To others it is 0."""

    name: str


REAL_TIME = Time(Type.REAL)
ELAPSED = Moment(Type.REAL, "elapsed")  # the time from the start of the present piece until the rule fires
SAMPLED = Moment(Type.REAL, "sampled")  # the same, until a random moment of the stay in this state
CHANCE = Moment(Type.REAL, "chance")  # a number that is drawn for each step, uniformly between 0 and 1
# A program that only lists moves is told the piece, or in a dtmc the step, and the time.
GIVEN_PIECE, GIVEN_TIME = Moment(Type.INT, "given piece"), Moment(Type.REAL, "given time")


@immutable(eq=False)
class Flow(Expr):
    """The summed rate, or probability, of the rules `Model.rules[first:stop]`."""

    first: int
    stop: int


@immutable(eq=False)
class FlowSlope(Expr):
    """The derivative of `Flow(first, stop)` by a parameter. Only `derive.derivative` makes one."""

    first: int
    stop: int
    param: Param


@immutable(eq=False)
class Call(Expr):
    """An operator applied to its operands."""

    op: Op
    args: tuple[Expr, ...]

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args


@immutable(eq=False)
class Require(Expr):
    """`value`, or a fault with this message where `condition` is false."""

    condition: Expr
    value: Expr
    message: str
    hint: str | None = None

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.condition, self.value)


@immutable(eq=False)
class Lookup(Expr):
    """`values[index]`, from a long table that the compiler has made. An index past either end counts as that end."""

    name: str
    values: tuple[float, ...] | Floats = field(repr=False)
    index: Expr

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.index,)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        if isinstance(self.values, tuple):
            return min(self.values), max(self.values)
        return float(self.values.min()), float(self.values.max())


@immutable(eq=False)
class Counter(Expr):
    """The index variable of a `Reduce`. Each `Reduce` has a node of its own."""


@immutable(eq=False)
class Reduce(Expr):
    """ADD, MUL, MIN, MAX, AND or OR over a range that depends on the state. MIN and MAX of nothing fault."""

    op: Op
    counter: Counter
    low: Expr
    high: Expr
    body: Expr

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.low, self.high, self.body)


@immutable(eq=False)
class TimeTo(Expr):
    """`time_to(target)` or `time_to(target before failure)`. The checker turns it into measures, and leaves none."""

    target: Expr
    failure: Expr | None


@immutable(eq=False)
class Sojourn(Expr):
    """The time that one job spends in a set of places, which are given as the rising numbers of their variables."""

    places: tuple[int, ...]


@immutable(eq=False)
class LeftBy(Expr):
    """Whether a move of one of these rules ended the sojourn. They are instances, named as `Move.rule` names them."""

    rules: frozenset[str]


@immutable(eq=False)
class Measure(Expr):
    """A leaf of a query. Its arguments, by kind:

    mean, variance, tavc, bias   f
    derivative                   f, the Param. It is that of `mean(f)`
    derivative of KIND           those of KIND, with the Param put in second place
    total                        f, the target
    reach                        the target, the condition that ends the attempt (false if there is none)
    discounted                   f, a constant rate > 0 (`factor g` is -log g; g = 0 gives infinity)
    distribution                 one or two expressions
    next                         f, in the state after one step
    variance of time_to          the target, false
    moment of time_to            the target, the condition that ends the attempt, the power of the time: 0, 1 or 2
    quantile                     x, the condition (true if there is none), p; `quantile at` has the time as well
    quantile of time_to          the target, the condition that ends the attempt, p
    sojourn sum                  f, a Sojourn, a time t. It is the expected sum of f over the sojourns that begin before
                                 t; or if t is infinite, that sum for each unit of time in the long run. In f, the state
                                 and `time` are those just before the step in which the sojourn began
    quantile of sojourn          x, the condition, p, a Sojourn, t

    A measure with a deadline has that time as its last argument:

    mean at, variance at         f
    distribution at              one or two expressions
    total within                 f, the target (false if there is none)
    reach within                 the target, the condition that ends the attempt, the time before which no hit counts
    """

    kind: str
    args: tuple[Expr, ...]
    # For each argument of a distribution, the names of its codes; empty for numbers.
    labels: tuple[Mapping[int, str], ...] = ()
    # The hints of its query. They change how fast the answer comes and never what it is, so they are not operands.
    basis: tuple[Expr, ...] = field(default=(), repr=False)  # more functions for control variates
    level: Expr | None = field(default=None, repr=False)  # larger means nearer to a rare event

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args

    @property
    def hints(self) -> tuple[Expr, ...]:
        return (*self.basis, self.level) if self.level else self.basis

    @property
    def function(self) -> str:
        """The word with which a query calls it, such as `mean` for the kind `mean at`."""
        return FUNCTIONS.get(self.kind, self.kind)

    @property
    def is_timed(self) -> bool:
        return DIFFERENTIATED.get(self.kind, self.kind) in WITH_DEADLINE

    @property
    def times(self) -> tuple[Expr, ...]:
        """Its deadline, if it has one; after the time at which its target opens, if it has that."""
        kind = self.plain.kind
        return () if kind == "next" or not self.is_timed else self.args[-2 if kind == "reach within" else -1 :]

    @property
    def wrt(self) -> Param | None:
        """The parameter by which it is a derivative, if it is one."""
        return cast(Param, self.args[1]) if self.kind in DIFFERENTIATED else None

    @property
    def plain(self) -> Measure:
        """A new node for the measure of which this is the derivative; or itself, if it is none."""
        return replace(self, kind=DIFFERENTIATED[self.kind], args=(self.args[0], *self.args[2:])) if self.wrt else self

    def derivative_by(self, param: Param) -> Measure:
        """A new node for the derivative of this measure."""
        return replace(self, kind=DERIVATIVES[self.kind], args=(self.args[0], param, *self.args[1:]))

    @property
    def is_instant(self) -> bool:
        """Whether it reads the state at its deadline, and nothing before."""
        return self.is_timed and self.plain.function not in ("total", "reach")

    @property
    def is_law(self) -> bool:
        return self.function == "distribution"


# `each` keeps every start, and `range` the two with the least and the largest value. Those two make a table.
# So does `every`, which is `each` for the compiler's own use: it has any number of rows, and codes for named values.
Summary = Literal["each", "every", "range", "min", "max", "sum", "first", "only"]


@immutable(eq=False)
class Over(Expr):
    """A summary of `body` over the reachable states that satisfy `condition`, as if the chain began in each."""

    summary: Summary
    body: Expr
    condition: Expr

    @property
    def operands(self) -> tuple[Expr, ...]:
        return (self.body, self.condition)

    @property
    def is_table(self) -> bool:
        return self.summary in ("each", "every", "range")


@immutable(eq=False)
class Nested(Expr):
    """Whether a condition on measures holds, as if the chain began in the present state.

    It is a leaf, since its measures are not its query's own. `control.nested` replaces it before a run.
    """

    condition: Expr


@immutable
class Variable:
    """One integer of the state, such as `q[2]`. A bound of None is no bound."""

    name: str
    low: int | None
    high: int | None
    initial: int
    labels: Mapping[int, str]  # names of its codes: false and true for a bool; empty for a number
    span: Span
    is_place: bool = False  # it counts jobs, which rules move
    is_internal: bool = False  # the compiler has added it, and messages leave it out


@immutable
class Draw:
    """A random integer that a rule draws when it fires, and that its updates and later draws may read."""

    name: str
    law: type[CountLaw]
    args: tuple[Expr, ...]
    span: Span


@immutable
class Update:
    """Set a variable to `value`, or add `value` to it. Additions to one variable add up.

    The variable is `Model.variables[first]`, or with an `index` that depends on the state or a draw,
    element `index` (from 1) of the `size` variables that start at `first`. If a rule's updates meet
    in one variable and they are not all additions, that is a fault.
    """

    first: int
    value: Expr
    adds: bool
    span: Span
    index: Expr | None = None
    size: int = 1

    @property
    def written(self) -> range:
        """The variables that it may change."""
        return range(self.first, self.first + self.size)


@immutable
class Place:
    """`Model.variables[first]`; or with an `index`, element `index` (from 1) of the `size` variables from there on."""

    first: int
    index: Expr | None = None
    size: int = 1

    @property
    def candidates(self) -> range:
        return range(self.first, self.first + self.size)


@immutable
class Move:
    """Takes `count` jobs from the source, one by one, to the back of the target. The count may be 0.

    With no source the jobs are new, and with no target they leave. `own` is the job whose clock or rate has fired.
    The count and the indices are read in the state before the step, after its draws. A step's moves are made in their
    order, and those of one `firing` take only jobs that were in their place before that firing.
    """

    job: Literal["new", "first", "last", "any", "own"]
    source: Place | None
    target: Place | None
    count: Expr
    rule: str  # the instance that makes it: the step's own rule, or a `now` rule that follows
    firing: int = 0


@immutable
class Clock:
    """The timer of a rule that is written with `after`.

    `args` are read when a copy of the clock is set. `copies` and `speed` are read after every step.
    """

    law: type[TimeLaw]
    args: tuple[Expr, ...]
    copies: Expr
    speed: Expr
    span: Span
    # The variables of the places after `each`, if copies cannot stand for the clocks of their jobs. The rule is then
    # one of as many instances in a row, one for each place in this order, and only `methods.jobs` can run the model.
    each: tuple[int, ...] = ()

    @property
    def parts(self) -> tuple[Expr, ...]:
        return (*self.args, self.copies, self.speed)


@immutable
class Thinning:
    """How a rate that changes smoothly is simulated. Firings are proposed at the rate `ceiling`, and some accepted."""

    rate: Expr
    ceiling: Expr
    accepted: Expr


@immutable
class Rule:
    """One instance of a rule, such as `move[1, 2]`. `prob rest` is spelled out in `weight`.

    If the rule has a clock, `weight` is the rate of its *exponential twin*: the rule with an exponential time of the
    same mean. The twin has the same moves, and serves whatever asks only where the chain can go, or roughly how fast.
    So it is with thinning: `weight` is then a typical rate. A rule that fires `at` given times has a `weight` of 1.
    """

    name: str
    guard: Expr
    weight: Expr
    draws: tuple[Draw, ...]
    updates: tuple[Update, ...]
    tilt: Expr | None
    span: Span
    clock: Clock | None = None
    time_tilt: Expr | None = None  # the tilt for the paths that estimate times
    at: tuple[float, ...] = ()  # the rising times at which it fires, if it has no rate; with a period, those within one
    thinning: Thinning | None = None
    # Which jobs its updates move. A slice keeps them only if jobs are to be followed in it.
    moves: tuple[Move, ...] = ()
    follows_time: bool = False  # it fires the `now` rules whenever time changes one of their conditions

    @property
    def simulated_weight(self) -> Expr:
        """The weight with which a path chooses the rule, if it has no clock."""
        return self.thinning.ceiling if self.thinning else self.weight

    @property
    def is_counted(self) -> bool:
        """Whether its `flow` counts firings, and so has no value at an instant."""
        return bool(self.clock or self.at)


@immutable
class Ticks:
    """A clock that `clocks.ticks` has replaced by a count of Poisson ticks, which is the model's last variable."""

    rule: Rule  # the original, with its clock
    args: tuple[float, ...]  # the values of the arguments of the clock's law
    uniformisation_rate: float  # the rate Λ of the ticks while the clock runs at speed 1
    last: int  # the largest count, which stands for all higher ones too
    left: float  # the probability that the count reaches `last` before the clock ends


@immutable
class Query:
    """One question: arithmetic on measures, summaries and constants; or one distribution; or one table of starts."""

    name: str
    value: Expr
    span: Span
    # A PRISM bound such as `P>=1`: the comparison, and what the value is compared with.
    bound: tuple[Op, float] | None = None
    family: str | None = None  # for an instance of `query NAME for …`, that NAME
    indices: tuple[tuple[str, int], ...] = ()  # the name and the value of each of the instance's indices
    sought: float | None = None  # if given, the answer needs to be accurate only where it is near this value
    least_size: float = 0.0  # the error of a smaller value is held against this, since that value may be 0
    may_be_skipped: bool = False  # with a warning, if a nested condition in it cannot be solved


@immutable
class Model:
    """A checked model with its queries, for one set of parameter values."""

    name: str
    weights: Literal["rate", "prob", "weight"]  # a ctmc has rates
    params: Mapping[str, object]  # numbers or nested lists, for reports
    variables: tuple[Variable, ...]
    rules: tuple[Rule, ...]
    queries: tuple[Query, ...]  # only those asked for
    truncation: Expr | None = None
    regeneration: Expr | None = None
    tilt_until: Expr | None = None
    warnings: tuple[str, ...] = ()
    initial_set: Expr | None = None  # if given, the chain may begin in each state that satisfies it
    other_starts: tuple[State, ...] = ()  # further states in which one method lets the chain begin
    time_tilt_until: Expr | None = None
    ticks: tuple[Ticks, ...] = ()
    period: float | None = None  # after which `time` starts again from 0
    timeline: Timeline | None = None  # if `time` has been taken out of it
    structural: frozenset[str] = frozenset()  # the parameters that went into it as plain numbers, such as a range's end
    checked_constants: tuple[Expr, ...] = ()  # conditions on parameters that a PRISM or SBML model was found to meet
    is_sbml: bool = False  # its file cannot hold a period or a query, so hints must not ask for one there

    @cached_property
    def has_clocks(self) -> bool:
        return any(rule.clock for rule in self.rules)

    @cached_property
    def job_clock(self) -> Rule | None:
        """The first rule whose clocks have to follow single jobs, if there is one."""
        return next((rule for rule in self.rules if rule.clock and rule.clock.each), None)

    @cached_property
    def has_tilt(self) -> bool:
        return any(rule.tilt or rule.time_tilt for rule in self.rules)

    @property
    def has_time_tilt(self) -> bool:
        return any(rule.time_tilt for rule in self.rules)

    @property
    def continuous(self) -> bool:
        return self.weights == "rate"

    @property
    def initial(self) -> State:
        return tuple(variable.initial for variable in self.variables)

    def describe(self, state: Iterable[int]) -> str:
        """A state as messages show it: `n = 3, health = worn`."""
        pairs = [pair for pair in zip(self.variables, map(int, state), strict=True) if not pair[0].is_internal]
        return ", ".join(f"{variable.name} = {variable.labels.get(code, code)}" for variable, code in pairs)


def walk(*roots: Expr, stop: type[Expr] | None = None) -> Iterator[Expr]:
    """Yield each node at or below the roots once, but none from below a node of the type `stop`."""
    seen: set[Expr] = set()
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if type(node) is not stop:
                stack.extend(reversed(node.operands))


def nested_in(*roots: Expr) -> list[Nested]:
    """The nested conditions at or below the roots, but not those inside them."""
    return [node for node in walk(*roots) if isinstance(node, Nested)]


def measures_in(*roots: Expr) -> list[Measure]:
    """The measures at or below the roots, each once."""
    return [node for node in walk(*roots, stop=Measure) if isinstance(node, Measure)]
