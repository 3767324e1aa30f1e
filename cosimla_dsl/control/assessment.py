"""From the samples in hand to checked estimates: solve, walk each tape back, and collect the error terms."""

import math
from collections import ChainMap
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.control.bounds import QueryBounds
from cosimla_dsl.control.kinks import kink_terms
from cosimla_dsl.control.queries import ROUNDING, combine, measure_values, seen_by
from cosimla_dsl.control.resampling import resample
from cosimla_dsl.diagnostics.checks import checks_for, with_last_resort
from cosimla_dsl.diagnostics.stability import with_what_is_proved
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import RULED_OUT, Cause
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import Noise, Spread
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval, domain
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.options import Options

# From so many states on, the whole sample's solution makes room for those of its parts, and is then found again.
_HUGE = 2_000_000
_USABLE_ERROR = 1e-3  # of a value; with a solver's error below this, an answer is better than a refusal


def assess(
    model: ir.Model,
    methods: Sequence[Method],
    options: Options,
    final: bool,
    is_last: Callable[[list[QueryEstimate]], bool],
) -> list[QueryEstimate]:
    """The estimate of each query, from the methods' present samples.

    Solver errors and laws cost extra solves, so they wait until this may be the `final` answer. Resampling costs many,
    so it waits until `is_last` says that the run would stop on these estimates.
    """
    solved = _solve_well(model, methods, options) if final else _Solved(model, methods, options, final)
    checked = solved.checked(solved.estimates)
    if not (final and is_last(checked)):
        return checked
    # Where a check's bound is far wider than the noise, resampling cannot change the interval.
    estimates, noisy = solved.estimates, [estimate.noisy for estimate in checked]
    kept = solved if sum(method.states for method in methods) < _HUGE else None
    del solved
    if not kept:
        for method in methods:
            method.let_go()
    resampled = resample(model, methods, estimates, options, noisy)
    if resampled is estimates:
        return checked
    return (kept or _Solved(model, methods, options, final)).checked(resampled)


class _Solved:
    """The solutions of all methods, and each query's estimate and tape. It holds much memory, so it is not kept."""

    def __init__(self, model: ir.Model, methods: Sequence[Method], options: Options, final: bool) -> None:
        self._methods, self._options, self._final = methods, options, final
        self._solutions = [_solution_of(method) for method in methods]
        self._owners = {each.leaf: (k, each) for k, method in enumerate(methods) for each in method.measures}
        self._memos: list[dict[Hashable, Any]] = [{} for _ in methods]
        self._checks = [{cause: checks_for(method, cause) for cause in Cause} for method in methods]
        self._no_spreads: dict[int, Spread] = {}
        self._model, self._measured = model, measure_values(methods, self._solutions)
        self._variants: dict[Hashable, dict[ir.Measure, Value]] = {}
        of_measures = {leaf: bounds for method in methods for leaf, bounds in _bounds_of(method).items()}
        self._bounds = QueryBounds(model, of_measures)
        found = [self._estimate(query, combine(model, query.value, self._measured)) for query in model.queries]
        self.estimates, self._tapes = [estimate for estimate, _ in found], [tape for _, tape in found]

    def checked(self, estimates: list[QueryEstimate]) -> list[QueryEstimate]:
        pairs = zip(estimates, self._tapes, strict=True)
        return [self._across_kinks(self._checked(estimate, tape)) for estimate, tape in pairs]

    def _across_kinks(self, estimate: QueryEstimate) -> QueryEstimate:
        """The estimate with what the losing sides of its `min`s and `max`es could change. Proved bounds have that."""
        query, is_proved = estimate.query, all(self._methods[k].is_proved for k in estimate.sources)
        if is_proved or isinstance(query.value, ir.Measure) or not (self._final and math.isfinite(estimate.value)):
            return estimate

        def assess_part(part: ir.Expr) -> QueryEstimate:
            value = combine(self._model, part, self._measured)
            return self._checked(*self._estimate(replace(query, value=part), value))

        known: dict[ir.Expr, float] = {node: float(self._measured[node].data) for node in ir.measures_in(query.value)}
        for term in kink_terms(self._model, query.value, known, assess_part):
            if not (term.serious and any(own.serious and own.cause is term.cause for own in estimate.findings)):
                estimate = estimate.with_term(term)
        return estimate

    def _checked(self, estimate: QueryEstimate, tape: Tape) -> QueryEstimate:
        """The estimate with the term of each cause, from each method that it draws on."""
        for cause, k in product(Cause, estimate.sources):
            method = self._methods[k]
            if not (checks := self._checks[k][cause]):
                continue
            query = estimate.query
            method.context.turn_to(method.measures)
            what_ifs = partial(self._value_under, query, k), partial(self._value_if_more, query)
            seen = self._solution_for(query, k), tape, estimate.spreads[k], self._final
            evidence = Evidence(estimate, method, *seen, *what_ifs, partial(self._farthest, estimate), self._memos[k])
            with method.context.explaining():
                term = next(filter(None, (check(evidence) for check in checks)), None)
            if term and term is not RULED_OUT:
                term = with_what_is_proved(with_last_resort(term, evidence), evidence)
                estimate = estimate.with_term(replace(term, source=k))
        return estimate

    def _solution_for(self, query: ir.Query, source: int) -> Solution:
        """One method's solution, seen from the query's start. A query from one of several starts has one measure."""
        return seen_by(self._owners[ir.measures_in(query.value)[0]][1], self._solutions[source])

    def _value_under(self, query: ir.Query, source: int, key: Hashable, solve: Callable[[], Solution]) -> float:
        """The query's value if one method had another solution. That is made once for each key."""
        if (source, key) not in self._variants:
            solved = self._measured | measure_values([self._methods[source]], [solve()])
            values = {node: Value(value.data) for node, value in solved.items()}  # without their tapes' memory
            self._variants[source, key] = values
        return float(combine(self._model, query.value, self._variants[source, key]).data)

    def _value_if_more(self, query: ir.Query, measure: Measure, amount: float) -> float:
        """The query's value if one of its measures were larger by this amount."""
        old = self._measured[measure.leaf]
        new = Value(old.data + amount)
        new.complement = None if old.complement is None else old.complement - amount
        return float(combine(self._model, query.value, ChainMap({measure.leaf: new}, self._measured)).data)

    def _farthest(self, estimate: QueryEstimate) -> float:
        """How far the query can be from its value, if its measures have only the errors that are on their tapes."""
        from cosimla_dsl.control.enclosure import enclosure  # late, since only proved bounds need it

        def of_measure(node: ir.Measure) -> Interval:
            value, tape = self._measured[node].data, Tape.of(self._measured[node])
            error = tape.solver_error + sum(size for _, size in tape.terms[Cause.CLOSED_OFF])
            return value - error, value + error

        low, high = enclosure(self._model, estimate.query.value, of_measure)
        least, most = estimate.bounds
        return max(estimate.raw_value - max(low, least), min(high, most) - estimate.raw_value)

    def _no_spread(self, source: int) -> Spread:
        """How a method's sample bears on the queries that do not draw on it, which is the same for them all."""
        if source not in self._no_spreads:
            self._no_spreads[source] = self._solutions[source].spread(Tape(with_errors=False))
        return self._no_spreads[source]

    def _estimate(self, query: ir.Query, value: Value) -> tuple[QueryEstimate, Tape]:
        """A query's estimate before any check: its value, its solver error and its noise; and its tape."""
        sources = sorted({self._owners[node][0] for node in ir.measures_in(query.value)})
        simulated, finite = any(self._solutions[k].simulated for k in sources), math.isfinite(value.data)
        in_full = self._final or not simulated
        tape = Tape.of(value if finite else Value(0.0), with_errors=in_full)
        spreads = [each.spread(tape) if k in sources else self._no_spread(k) for k, each in enumerate(self._solutions)]
        error = tape.solver_error + (max(value.rounding, ROUNDING * abs(value.data)) if sources and finite else 0.0)
        approximate = any(self._methods[k].approximate for k in sources)
        estimate = QueryEstimate(
            query, self._options, float(value.data), sources, simulated, approximate, error, spreads, Noise.of(spreads)
        )
        estimate = replace(estimate, bounds=self._bounds.of(query.value))
        if not isinstance(query.value, ir.Measure):
            return estimate, tape
        k, measure = self._owners[query.value]
        estimate = replace(estimate, is_law=bool(measure.labels))
        if not (measure.labels and in_full):
            return estimate, tape
        context = self._methods[k].context
        number = context.compiled.request.labels.index(measure.labels)
        law = measure.law(self._solutions[k], number, self._options.confidence, context.streams.named("law", number))
        return replace(estimate, law=law, solver_error=law.solver_error), tape


def _solution_of(method: Method) -> Solution:
    method.context.turn_to(method.measures)
    return method.solve()


def _bounds_of(method: Method) -> dict[ir.Measure, Interval]:
    """The bounds of each of its measures, from the declared ranges of the variables."""
    model = method.context.model
    domains = [domain(variable) for variable in model.variables]
    return {measure.leaf: measure.bounds(model, domains) for measure in method.measures}


def _solve_well(model: ir.Model, methods: Sequence[Method], options: Options) -> _Solved:
    """Solve; and where the solver's error matters, solve again for every entry to full relative accuracy."""
    solved = _Solved(model, methods, options, final=True)
    rough = {k for each in solved.estimates if each.solver_error > each.solver_allowance for k in each.sources}
    changed = [methods[k] for k in sorted(rough) if methods[k].solve_carefully(True)]
    if not changed:
        return solved
    usable = all(each.solver_error <= _USABLE_ERROR * each.size for each in solved.estimates)
    del solved
    for method in changed:
        method.context.log.reasons.append("the solver's error mattered, so it solved again with more care")
    try:
        return _Solved(model, methods, options, final=True)
    except CosimlaError:
        if not usable:
            raise
    for method in changed:
        method.solve_carefully(False)
    return _Solved(model, methods, options, final=True)  # its intervals cover the solver's error
