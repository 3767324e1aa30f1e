"""Finds where a reward rises smoothly, but far faster than a sample of states suggests, as a logistic step does.

Each term of the reward is read along *rays*. A ray leaves the sample where a linear *level* of the state is highest,
and goes on in the direction in which those states lie. The level's tail is taken to stay geometric, and heavier
than the sample shows. A *rise* is where the term outgrows a low power of the distance.

A term that goes on growing must also outgrow its own exponential trend within the sample. Whether that trend has a
mean depends on the true shape of the tail, which `tails` and the sample's skewness show better.
"""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.ir import Call, Const, Expr, Number, Op, Type
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.reward_parts import forced_value, logical, nodes_down_to, quoted
from cosimla_dsl.structure.switches import Switch
from cosimla_dsl.structure.walls import CONSTANT, Form, linear_form

_MOST_DEGREE = 4  # under a geometric tail, a power up to this has most of its mean within the states of a short run
_ENVELOPE_DEGREE = 3  # a step that is lower than this power of its distance is either seen, or too rare to matter
_TAIL_SHARE = 0.1  # of the sample, from which the direction and the decay of a tail are read
_TAIL_MARGIN = 2.0  # on the length of a tail, which a short run that has hardly settled understates
_UNSETTLED_STRETCH = 50.0  # on that length, if the sample was still spreading: as far as 2,500 times its steps would
_VISIBLE = 0.01  # of the reward's spread; a term that varies by less within the sample shows no trend
_LEVELLED = 1.25  # a term that grows by less over the last points of a ray has levelled off; a square root grows more
_TREND_MARGIN = 1.5  # on the exponent of a trend, which is read from two states
_DISTANCES = np.geomspace(0.5, 230, 24)  # beyond the sample, in lengths of the tail: down to a chance of 1e-100
_MOST_STATES, _VALUED_STATES = 4096, 32  # that give the tails; and that give the reward's spread, by the interpreter
_SEARCH_NODES = 200_000  # that the interpreter may evaluate for one reward: some tenths of a second
# These grow no faster than their operands.
_NO_STEEPER = {Op.ADD, Op.NET, Op.NEG, Op.ABS, Op.MIN, Op.MAX, Op.IF, Op.PICK, Op.FLOOR, Op.CEIL, Op.MOD}
_NO_STEEPER |= {Op.SQRT, Op.LOG, Op.LOG10}


class Rise(NamedTuple):
    """The states along one ray in which a term of a reward is unexpectedly large."""

    term: Expr
    level: Form
    states: Ints
    chances: Floats  # by state: a generous guess at the probability of getting so far
    sizes: Floats  # by state: by how much the term changes the reward
    spread: float  # the reward's standard deviation in the sample

    def effects(self, unseen: float, power: int = 1) -> Floats:
        """What each state may add to the mean of a power of the reward, if its probability is at most `unseen`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.nan_to_num(np.minimum(self.chances, unseen) * self.sizes**power)

    @property
    def condition(self) -> Expr:
        """The condition that the level is as high as in the state that may add most."""
        peak, variables = self.states[np.argmax(self.effects(1.0))], _variables_of(self.term)
        terms = [Call(Type.REAL, Op.MUL, (Const(Type.REAL, slope), variables[k])) for k, slope in self.level.items()]
        height = sum(slope * float(peak[k]) for k, slope in self.level.items())
        level = Call(Type.REAL, Op.ADD, tuple(terms)) if terms[1:] else terms[0]
        return logical(Op.GE, level, Const(Type.REAL, height))


def as_switch(model: ir.Model, rises: list[Rise], unseen: float, power: int = 1) -> Switch:
    """The switch that adds as much with the probability `unseen` as the worst of these rises may."""
    if not (rises and unseen > 0):
        return Switch()
    rise = max(rises, key=lambda each: each.effects(unseen, power).max())
    effects = rise.effects(unseen, power)
    size, state = (float(effects.max()) / unseen) ** (1 / power), rise.states[np.argmax(effects)]
    return Switch(size, quoted([rise.term], Switch().part), model.describe(state))


def find_rises(
    model: ir.Model,
    reward: Expr,
    sample: Callable[[], Ints],
    box: Callable[[], Box],
    pursued: Container[Expr] = (),
    given: Mapping[Expr, Number] | None = None,
    until: Expr | None = None,
    is_settled: bool = True,
) -> list[Rise]:
    """List the rises of a reward. A polynomial of low degree has none, and costs nothing.

    `sample` returns states with their frequencies, and `box` the ranges of the reachable states; each is called only if
    it is needed. Terms with a `pursued` part are left out. `given` has the values of the nodes that the state does not
    fix. A ray ends where `until` holds. The tails of a sample that has not settled are taken to be far longer.
    """
    given, degrees = given or {}, dict[Expr, float]()
    terms = [each for each in _terms(reward, 1.0, given) if _degree(each[0], degrees) > _MOST_DEGREE]
    terms = [each for each in terms if not any(node in pursued for node in _nonlinear_nodes(each[0]))]
    if not terms:
        return []
    search = _RaySearch(model, reward, spaced(sample(), _MOST_STATES), box, given, until)
    stretch = 1.0 if is_settled else _UNSETTLED_STRETCH
    return [rise for term, factor in terms for rise in search.rises(term, factor, stretch)]


def _terms(node: Expr, factor: float, given: Mapping[Expr, Number]) -> Iterator[tuple[Expr, float]]:
    """Yield the terms that an expression adds up, each with the size of its constant factor."""

    def constant(each: Expr) -> float:
        return abs(each.value if isinstance(each, Const | ir.Param) else given.get(each, 0.0))

    match node:
        case Call(op=Op.ADD | Op.NET | Op.NEG, args=args):
            for arg in args:
                yield from _terms(arg, factor, given)
        case Call(op=Op.MUL, args=(a, b)) if constant(a) or constant(b):
            yield from _terms(b, factor * constant(a), given) if constant(a) else _terms(a, factor * constant(b), given)
        case _:
            yield node, factor


def _degree(node: Expr, known: dict[Expr, float]) -> float:
    """The power of the distance with which the node may grow. It is infinite if no power describes the node."""
    if isinstance(node, ir.Var | ir.Flow):
        return 1.0
    if node.type is Type.BOOL or isinstance(node, Sum):
        return 0.0
    if node not in known:
        degrees = [_degree(operand, known) for operand in node.operands]
        match node:
            case _ if not any(degrees):
                known[node] = 0.0
            case Call(op=Op.MUL):
                known[node] = sum(degrees)
            case Call(op=Op.DIV | Op.FLOORDIV, args=(_, divisor)) if not (degrees[1] and _subtracts(divisor)):
                known[node] = max(degrees)
            case Call(op=Op.POW, args=(_, Const(value=power) | ir.Param(value=power))) if power > 0:
                known[node] = degrees[0] * power
            case Call(op=op) if op not in _NO_STEEPER:
                known[node] = math.inf
            case _:
                known[node] = math.inf if isinstance(node, ir.Lookup) else max(degrees)
    return known[node]


def _subtracts(divisor: Expr) -> bool:
    """Whether a divisor has a negative part, so that it may come close to 0 in a remote state."""
    return any(
        node.value < 0 if isinstance(node, Const | ir.Param) else isinstance(node, Call) and node.op is Op.NEG
        for node in ir.walk(divisor)
    )


def _nonlinear_nodes(term: Expr) -> list[Expr]:
    known: dict[Expr, Form | None] = {}
    return [node for node in ir.walk(term) if linear_form(node, known) is None]


def _variables_of(term: Expr) -> dict[int, Expr]:
    return {node.index: node for node in ir.walk(term) if isinstance(node, ir.Var)}


def _linear_parts(term: Expr) -> list[Form]:
    """The largest parts of a term that are linear in the state."""
    form_of = partial(linear_form, known={})
    nodes = nodes_down_to(term, lambda node: isinstance(node, Sum) or form_of(node) is not None)
    return [form for form in map(form_of, nodes) if form and form.keys() != {CONSTANT}]


def _along(form: Form, states: Floats | Ints) -> Floats:
    """The value of a linear function in each state, without its constant."""
    places = [k for k in form if k != CONSTANT]
    return np.asarray(np.sum(states[..., places] * [form[k] for k in places], axis=-1), float)


def _decay_length(excesses: Floats) -> float:
    """The distance over which a tail falls by the factor e, if these excesses are geometric on a lattice."""
    step = float(excesses.min())
    mean = (excesses.sum() + 2 * step) / (len(excesses) + 1)  # one more excess, lest the tail seem to end at once
    return -step / math.log1p(-step / mean)


class _RaySearch:
    """Follows the rays of the terms of one reward, as far as the interpreter's budget goes."""

    def __init__(
        self,
        model: ir.Model,
        reward: Expr,
        states: Ints,
        box: Callable[[], Box],
        given: Mapping[Expr, Number],
        until: Expr | None,
    ) -> None:
        self._model, self._states, self._box, self._given, self._until = model, states, box, given, until
        self._centre, self._nodes_left = states.mean(axis=0), _SEARCH_NODES
        self._domains = np.array([domain(variable) for variable in model.variables], float).T
        usual = self._values(reward, spaced(states, _VALUED_STATES))
        with np.errstate(over="ignore"):
            self._spread = float(np.nanstd(usual)) if np.isfinite(usual).any() else math.inf

    def rises(self, term: Expr, factor: float, stretch: float) -> Iterator[Rise]:
        parts, cost = _linear_parts(term), len(list(ir.walk(term))) * len(_DISTANCES)
        for level in self._levels(term, parts):
            self._nodes_left -= cost
            if self._nodes_left > 0 and (rise := self._follow(term, factor, level, parts, stretch)):
                yield rise

    def _levels(self, term: Expr, parts: list[Form]) -> list[Form]:
        """The term's linear parts, the sum of its variables and each of them, upwards and downwards."""
        clock = len(self._model.variables) - 1 if self._model.timeline else CONSTANT  # every path meets every time
        variables = sorted(_variables_of(term))
        levels: dict[tuple[tuple[int, float], ...], None] = {}
        for form in [*parts, dict.fromkeys(variables, 1.0), *({k: 1.0} for k in variables)]:
            slopes = sorted((k, slope) for k, slope in form.items() if k not in (CONSTANT, clock) and slope)
            for sign in (1.0, -1.0) if slopes else ():
                levels[tuple((k, sign * slope / abs(slopes[0][1])) for k, slope in slopes)] = None
        return [dict(level) for level in levels]

    def _follow(self, term: Expr, factor: float, level: Form, parts: list[Form], stretch: float) -> Rise | None:
        """Read the term along the ray of one level. Heights are values of the level, counted from its mean."""
        heights = _along(level, self._states) - _along(level, self._centre)
        foot, top = float(np.quantile(heights, 1 - _TAIL_SHARE, method="lower")), float(heights.max())
        tail = heights > foot
        if not (tail.any() and (middle := float(heights[tail].mean())) > 0):
            return None
        length = stretch * _decay_length(heights[tail] - foot)
        direction = (self._states[tail].mean(axis=0) - self._centre) / middle
        if self._model.timeline:
            direction[-1] = 0.0
        beyond = np.union1d(top + _TAIL_MARGIN * length * _DISTANCES, self._zeros(parts, direction))
        beyond = beyond[(top < beyond) & (beyond <= top + _TAIL_MARGIN * length * _DISTANCES[-1])]
        states = self._centre + np.concatenate([[0.0, (foot + top) / 2, top], beyond])[:, None] * direction
        states = np.rint(np.clip(np.clip(states, *self._domains), -ir.EXACT_REAL, ir.EXACT_REAL)).astype(np.int64)
        heights = _along(level, states - self._centre)
        is_further = np.concatenate([[True] * 3, heights[3:] > np.maximum.accumulate(heights)[2:-1]])
        states, heights = states[is_further], heights[is_further]
        values = self._values(term, states)
        with np.errstate(all="ignore"):
            sizes = factor * np.abs(values - values[0])
            found = np.flatnonzero((heights > heights[2]) & (sizes > self._envelope(heights, sizes, length)))
        found = np.array([k for k in found.tolist() if self._is_reached(states, k)], np.int64)
        if not len(found):
            return None
        # The rise may begin just after the state before.
        chances = tail.mean() * np.exp((foot - heights[found - 1]) / (_TAIL_MARGIN * length))
        return Rise(term, level, states[found], chances, sizes[found], self._spread)

    def _envelope(self, heights: Floats, sizes: Floats, length: float) -> Floats:
        """The sizes that the sample leads one to expect. The second and third points of a ray lie within the sample."""
        by_power = self._spread * (2 + np.abs(heights) / length) ** _ENVELOPE_DEGREE
        finite = sizes[np.isfinite(sizes)]
        if len(finite) > len(_DISTANCES) // 2 and finite[-1] <= _LEVELLED * finite[:-2].max():
            return by_power  # it stops growing, so its height can be weighed against its chance
        (lower, top), (inner, outer) = heights[1:3], sizes[1:3] + _VISIBLE * self._spread
        trend = max(np.nan_to_num(np.log(outer / inner) / (top - lower), posinf=0.0), 0.0)
        return np.fmax(by_power, (outer + self._spread) * np.exp(_TREND_MARGIN * trend * (heights - top)))

    def _zeros(self, parts: list[Form], direction: Floats) -> list[float]:
        """The heights at which the linear parts vanish. A narrow bump has its peak there."""
        slopes = [(part, float(_along(part, direction))) for part in parts]
        return [-float(part.get(CONSTANT, 0.0) + _along(part, self._centre)) / slope for part, slope in slopes if slope]

    def _is_reached(self, ray: Ints, number: int) -> bool:
        """Whether a state of a ray is within the reachable ranges, and no path that goes there ends on its way."""
        low, high = self._ranges
        if not np.all((low <= ray[number]) & (ray[number] <= high)):
            return False
        return not (self._until and np.any(self._values(self._until, ray[2 : number + 1]) > 0))

    @cached_property
    def _ranges(self) -> Floats:
        return np.array(self._box(), float).T

    def _values(self, expr: Expr, states: Ints) -> Floats:
        """The value in each state, or NaN where there is no finite one."""
        values = np.array([forced_value(self._model, expr, state, self._given) for state in states])
        return np.where(np.isfinite(values), values, np.nan)
