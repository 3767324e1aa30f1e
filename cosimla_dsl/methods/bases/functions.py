"""The functions from which h is built: ever larger sets of products of coordinates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum, auto

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import plus, times
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import ANY, domain
from cosimla_dsl.ir.rewriting import Numbering, fitted
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.bases.basis import Observer, ProductBasis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.structure.pilot import spaced

MOST_FUNCTIONS = 640  # the fit costs their square for each state, and their cube once
_MANY_VARIABLES = 16  # the weights of more are noisy, so powers of the queries' parts alone are tried first
_MOST_QUERY_PARTS = 6  # subexpressions of the queries that become coordinates; each adds a row of products
_SHORT_SUM = 4  # terms; those of a longer sum are no parts of their own
_THRESHOLDS = ir.Op.LT, ir.Op.LE, ir.Op.GT, ir.Op.GE
FAR_OUT = 1000.0  # standard deviations from a typical state; further out, the rounding of a fit would show
_MOST_DEGREE = 6  # a function may grow out to there as much as a polynomial of this degree
_CORNERS = 8  # directions in which its growth is tried
_DUPLICATE_CORRELATION = 1 - 1e-9  # a correlation that shows two coordinates to be one


class Kind(IntEnum):
    """The kinds of coordinate."""

    VARIABLE = auto()
    PART = auto()  # of a query, such as `sum(q)`
    GIVEN = auto()  # by the query's `basis`
    SQUARE = auto()  # of a variable or a part
    EDGE = auto()  # whether a variable is at one of its bounds
    ROOT = auto()  # of a part. A count moves slowly near 0, where h is then too steep for a polynomial
    DISTANCE = auto()  # from a threshold of a query, at which h has a kink that no polynomial follows
    POOL = auto()  # the sum of the squares of a long sum's terms, which says how unevenly it is shared out


class CandidateFunctions:
    """All coordinates that a basis may use. They are compiled once, and a pilot run's states decide which are used."""

    def __init__(self, context: Context, measures: Sequence[Measure], typical: Ints) -> None:
        """The `typical` states say where to centre the squares, and from where a function's growth is measured."""
        self._model = model = context.model
        found = list(_coordinates(context, measures, typical))
        expressions = [expression for _, expression, _ in found]
        self._kinds = np.array([kind for kind, _, _ in found], np.int64)
        self._bases = np.array([base for _, _, base in found], np.int64)  # of a square; else -1

        program, formulas = with_functions(context.program, model, expressions)
        reads = sparse.lil_array((context.program.width, len(found)), dtype=np.bool_)
        for number, expression in enumerate(expressions):
            reads[_variables_in(expression), number] = True
        centres, scales, factors = np.zeros(len(found)), np.ones(len(found)), _alone(np.arange(len(found)))
        works = program.function_works
        self._raw = ProductBasis(program, context.cut, formulas, works, centres, scales, reads.tocsr(), factors)
        self.none = self._raw.of(self._raw.factors[:0])

    def nested(self, states: Ints) -> list[ProductBasis]:
        """Return bases that suit these states. Each begins with the functions of the one before."""
        values = Observer(self._raw).observe(states).values
        spread = values.std(axis=0)
        scales = 1 / np.where(spread > 0, spread, 1.0)
        standard = replace(self._raw, centres=values.mean(axis=0), scales=scales)
        usable = np.isfinite(spread) & (spread > 0) & ~_repeated((values - standard.centres) * scales)

        bases, factors = [], np.zeros((0, 2), np.int64)
        for stage in self._stages(usable):
            # The kernel has one place for each product, whatever the order of its factors.
            known = set(map(frozenset, factors.tolist()))
            more = stage[np.array([frozenset(pair) not in known for pair in stage.tolist()], np.bool_)]
            if len(more) and len(factors) + len(more) <= MOST_FUNCTIONS:
                factors = np.concatenate([factors, more])
                bases.append(standard.of(factors))
        return bases

    def _stages(self, usable: Flags) -> Iterator[Ints]:
        """Yield the products that each basis adds to the last, as pairs of coordinates."""
        by_kind = (np.flatnonzero(usable & (self._kinds == kind)) for kind in Kind)
        variables, parts, given, squares, edges, roots, distances, pools = by_kind
        main = np.concatenate([variables, parts])
        # A few numbers that sum up the state, as far as the queries see it.
        summaries = np.concatenate([parts, pools, squares[np.isin(self._bases[squares], parts)]])
        cubes = np.column_stack([squares, self._bases[squares]])
        cubes = cubes[usable[cubes[:, 1]]]
        if len(self._model.variables) > _MANY_VARIABLES:
            of_parts = cubes[np.isin(cubes[:, 1], parts)]
            halves = _crossed(roots, np.concatenate([parts, of_parts[:, 0]]))
            yield np.concatenate([_alone(np.concatenate([parts, given, roots])), _pairs(parts), of_parts, halves])
        if len(pools):
            yield np.concatenate([_alone(summaries), _pairs(summaries)])
        yield _alone(np.concatenate([main, given])[-MOST_FUNCTIONS:])

        pairs = _pairs(main)
        yield pairs if len(pairs) <= MOST_FUNCTIONS / 2 else pairs[self._are_neighbours(pairs)]
        yield np.concatenate([_alone(edges), cubes])
        if len(distances):
            yield np.concatenate([_alone(distances), _crossed(distances, np.concatenate([main, pools, squares]))])
        yield _crossed(edges, main)
        mixed = _crossed(squares, main)
        yield mixed[self._bases[mixed[:, 0]] != mixed[:, 1]]

    def _are_neighbours(self, pairs: Ints) -> Flags:
        """Whether both coordinates are parts, or are variables that one rule changes or is guarded by."""
        size = len(self._kinds)
        near = np.outer(self._kinds == Kind.PART, self._kinds == Kind.PART)
        for rule in self._model.rules:
            met = [*_variables_in(rule.guard), *(update.first for update in rule.updates)]
            if len(met) <= _SHORT_SUM and self._kinds[min(max(met, default=0), size - 1)] == Kind.VARIABLE:
                near[np.ix_(met, met)] = True
        return near[pairs[:, 0], pairs[:, 1]]


def _coordinates(context: Context, measures: Sequence[Measure], typical: Ints) -> Iterator[tuple[Kind, ir.Expr, int]]:
    """Yield each coordinate's kind, its expression, and the number of the coordinate that it squares, or -1.

    The variables come first, unless they are too many.
    """
    model = context.model
    variables = model.variables if len(model.variables) <= MOST_FUNCTIONS / 2 else ()
    leaves = [ir.Var(ir.Type.INT, index) for index in range(len(variables))]
    parts = _of_moderate_growth(context, _parts(measures), typical)[:_MOST_QUERY_PARTS]
    yield from ((Kind.VARIABLE, leaf, -1) for leaf in leaves)
    yield from ((Kind.PART, part, -1) for part in parts)

    given = list(dict.fromkeys(function for measure in measures for function in measure.node.basis))
    kept = _of_moderate_growth(context, given, typical)
    if len(kept) < len(given):
        context.log.reasons.append("a function of `basis` was left out: it grows so fast that its mean may be infinite")
    yield from ((Kind.GIVEN, function, -1) for function in kept)

    distances = [_distance(*part.args) for part in parts if isinstance(part, ir.Call) and part.op in _THRESHOLDS]
    yield from ((Kind.DISTANCE, distance, -1) for distance in distances)

    # Where the variables' own squares are in a basis, they serve a plain sum as well, and cost less.
    long_sums = _long_sums(parts) if distances or len(model.variables) > _MANY_VARIABLES else []
    for terms in long_sums:
        yield Kind.POOL, plus(*(times(term, term) for term in terms)), -1

    for number, base in enumerate([*leaves, *parts]):
        low, high = domain(variables[number]) if number < len(leaves) else ANY
        if high - low <= 1 or base.type is ir.Type.BOOL:  # its square and its edges would only repeat it
            continue
        yield Kind.SQUARE, _centred_square(context, base), number
        for end in filter(np.isfinite, (low, high)):
            yield Kind.EDGE, ir.Call(ir.Type.BOOL, ir.Op.EQ, (base, fitted(end))), -1

    for part in parts if len(model.variables) > _MANY_VARIABLES else ():
        size = ir.Call(ir.Type.REAL, ir.Op.ABS, (plus(part, fitted(0.0)),))  # the sum makes a condition a number
        yield Kind.ROOT, ir.Call(ir.Type.REAL, ir.Op.SQRT, (size,)), -1


def _centred_square(context: Context, base: ir.Expr) -> ir.Expr:
    """The square of a function's distance from its value in the likeliest state."""
    centred = plus(base, fitted(-_value(context.model, base, context.structure.typical[0])))
    return times(centred, centred)


def _distance(left: ir.Expr, right: ir.Expr) -> ir.Expr:
    return ir.Call(ir.Type.REAL, ir.Op.ABS, (plus(left, times(fitted(-1.0), right)),))


def _long_sums(parts: Sequence[ir.Expr]) -> list[Sequence[ir.Expr]]:
    """The terms of each part that is a long sum."""
    sums = (part for part in parts if isinstance(part, ir.Call) and part.op in (ir.Op.ADD, ir.Op.NET))
    return [each.args for each in sums if len(each.args) > _SHORT_SUM]


def _parts(measures: Sequence[Measure]) -> list[ir.Expr]:
    """List the rewards and their subexpressions, the outermost first."""
    numbering, found = Numbering(), dict[int, ir.Expr]()
    pending = [measure.node.args[0] for measure in measures]
    for node in pending:
        if not node.operands or not _variables_in(node) or numbering.of(node) in found:
            continue
        if not any(isinstance(below, ir.Flow) for below in ir.walk(node)):
            found[numbering.of(node)] = node
        if len(node.operands) <= _SHORT_SUM and not isinstance(node, ir.Reduce) and len(found) < 4 * _MOST_QUERY_PARTS:
            pending += node.operands
    return list(found.values())


def _of_moderate_growth(context: Context, functions: list[ir.Expr], typical: Ints) -> list[ir.Expr]:
    """Keep the functions that grow no faster than a polynomial. Under a geometric tail, 2^n may have no mean."""
    model = context.model
    corners = np.random.default_rng(context.streams.named("corners")).choice([-1, 1], (_CORNERS, typical.shape[1]))
    corners[:2] = [[-1], [1]]
    lows, highs = np.array([domain(variable) for variable in model.variables], float).T
    far = np.clip(typical[0] + corners * np.ceil(FAR_OUT * (typical.std(axis=0) + 1)), lows, highs).astype(np.int64)

    def largest(function: ir.Expr, states: Ints) -> float:
        return max(abs(_value(model, function, state)) for state in states)

    near = spaced(typical, _CORNERS)
    return [each for each in functions if largest(each, far) < FAR_OUT**_MOST_DEGREE * (largest(each, near) + 1)]


def _value(model: ir.Model, function: ir.Expr, state: Ints) -> float:
    """Evaluate a function in a state. It is infinite if it overflows, and 0 if it has no value, as in the kernel."""
    try:
        return float(evaluate(model, function, tuple(state.tolist())))
    except Fault as fault:
        return np.inf if fault.overflow else 0.0


def _variables_in(expression: ir.Expr) -> list[int]:
    return sorted({node.index for node in ir.walk(expression) if isinstance(node, ir.Var)})


def _repeated(standard: Floats) -> Flags:
    """Flag each standardised column that is perfectly correlated with an earlier one."""
    correlations = np.abs(standard.T @ standard) / len(standard)
    return np.asarray(np.triu(correlations > _DUPLICATE_CORRELATION, 1).any(axis=0))


def _alone(coordinates: Ints) -> Ints:
    """Pair each coordinate with the constant 1."""
    return np.column_stack([coordinates, np.full(len(coordinates), -1)])


def _crossed(first: Ints, second: Ints) -> Ints:
    return np.column_stack([np.repeat(first, len(second)), np.tile(second, len(first))])


def _pairs(coordinates: Ints) -> Ints:
    """List each product of two of these coordinates once."""
    crossed = _crossed(coordinates, coordinates)
    return crossed[crossed[:, 0] <= crossed[:, 1]]
