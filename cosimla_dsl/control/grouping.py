"""Groups the measures that can share their rows and paths: those with the same horizon and the same slice."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import NamedTuple, Protocol

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.codegen.timetable import FIRST_ROOM
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.ir.slicing import Slicer
from cosimla_dsl.ir.time_use import reads_time, varies
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.sojourn import SojournSum, stand_in
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.compiled import CompiledModel

# A slice of up to so many variables is solved on its own. A larger one would only be simulated, so it shares the
# paths of any slice that contains it.
_SMALL_SLICE = 3
_FEW_GROUPS = 8  # each takes about a tenth of a second to set up and to check

_Slice = tuple[Hashable, frozenset[int]]  # a horizon, and the variables that are kept


class Lowering(Protocol):
    """Rewrites a model and its measures for the kernels, and says what became of its clocks."""

    def __call__(
        self, model: ir.Model, nodes: Sequence[ir.Measure], *, of_jobs: bool = False
    ) -> tuple[ir.Model, list[ir.Measure], str]: ...


class Origin(NamedTuple):
    """Where a measure starts: in state `number` of some states that are solved for together."""

    states: Ints
    number: int

    @property
    def key(self) -> Hashable:
        return tuple(self.states[0]) if len(self.states) == 1 else id(self.states)


@immutable
class Group:
    """Measures that share a horizon, with the slice of the model that they depend on."""

    model: ir.Model
    measures: Sequence[Measure]
    dropped: Sequence[str] = ()  # the variables that were sliced away
    clocks: str = ""  # what became of them, if it had any

    @property
    def reasons(self) -> list[str]:
        """The sentences in which --verbose says how its model differs from the user's."""
        left_out = f"left out, since they cannot matter: {', '.join(self.dropped)}" if self.dropped else ""
        return [each for each in (self.clocks, left_out) if each]

    def compile(self, options: Options, room: int = FIRST_ROOM) -> CompiledModel:
        horizon = self.measures[0].horizon if self.measures else Horizon()
        sums = dict.fromkeys(wanted for measure in self.measures for wanted in measure.sums)
        labels = dict.fromkeys(measure.labels for measure in self.measures if measure.labels)
        request = Request(horizon, tuple(sums), tuple(labels))
        program = compile_model(self.model, request, options.importance != "off" and not horizon.timed, room)
        forgets_start = bool(self.measures) and all(measure.forgets_start for measure in self.measures)
        nodes = [measure.node for measure in self.measures]
        return CompiledModel(self.model, nodes, request, program, forgets_start, room=room)


def group_measures(
    model: ir.Model,
    make: Callable[[ir.Measure, ir.Model], Measure],
    lower: Lowering,
    origins: Mapping[ir.Measure, Origin],
    is_hurried: bool = False,
) -> list[Group]:
    """Slice the model for each measure of its queries, and gather those that can share a slice.

    `make` gives the measure for a node, and `lower` rewrites a slice that has clocks or reads `time`. A measure with no
    origin starts in the initial state. A run that `is_hurried` has no time for many groups.
    """
    slicer, numbering = Slicer(model), Numbering()
    horizons: dict[ir.Measure, Hashable] = {}
    slices: dict[ir.Measure, frozenset[int]] = {}
    of_jobs: dict[Hashable, list[SojournSum]] = {}
    for node in ir.measures_in(*(query.value for query in model.queries)):
        starts = origins[node].key if node in origins else None
        measure = make(node, model)
        if isinstance(measure, SojournSum):
            if node in origins:
                raise CosimlaError("a measure of sojourns needs a single initial state", node.span)
            of_jobs.setdefault((measure.inside, measure.deadline), []).append(measure)
            continue
        horizon = measure.horizon
        # Durations have to be simulated under clocks or `time`, where the other measures may still be solved.
        is_apart = measure.needs is Need.DURATIONS and (model.has_clocks or (model.continuous and varies(model, node)))
        horizons[node] = horizon.key(numbering.of), starts, is_apart
        # Where time counts jumps, every jump is a step, so no variable can be left out.
        slices[node] = slicer.everything if horizon.by_jumps else slicer.needed([node])

    # The measures of one query stay together, since shared paths make much of their noise cancel.
    for query in model.queries:
        nodes = [node for node in ir.measures_in(query.value) if node in slices]
        # One that reads only the time, as that of `given time < 8` does, needs no variables beyond those of the others.
        stateful = [node for node in nodes if not reads_time(node) or slicer.reads_state(node)]
        if all(node.kind == "mean" for node in nodes) and _are_small_and_apart(model, {slices[n] for n in nodes}):
            continue
        shared: dict[Hashable, set[frozenset[int]]] = defaultdict(set)
        for node in stateful:
            shared[horizons[node]].add(slices[node])
        unions = {horizon: reduce(or_, parts) for horizon, parts in shared.items()}
        slices |= {node: unions[horizons[node]] for node in nodes if horizons[node] in unions}
    if varies(model, *slices):  # a measure on which time has no effect keeps the methods of a constant model
        in_time = _measures_in_time(slicer, slices)
        horizons = {node: (horizon, node in in_time) for node, horizon in horizons.items()}
    distinct = dict.fromkeys((horizons[node], kept) for node, kept in slices.items())
    if is_hurried and len(distinct) > _FEW_GROUPS:
        slices = dict.fromkeys(slices, frozenset().union(*slices.values()))
        distinct = dict.fromkeys((horizons[node], kept) for node, kept in slices.items())
    members: dict[tuple[Hashable, frozenset[int]], list[ir.Measure]] = {}
    hosts = _hosts(distinct)
    for node, kept in slices.items():
        members.setdefault((horizons[node], hosts[horizons[node], kept]), []).append(node)

    groups = [_group_of_jobs(slicer, sums, lower) for sums in of_jobs.values()]
    for (_, kept), leaves in members.items():
        smaller, nodes = slicer.sliced(kept, leaves)
        smaller = replace(smaller, other_starts=(), initial_set=None)
        places, how = None, ""
        if leaves[0] in origins:
            states = origins[leaves[0]].states[:, sorted(kept)]
            smaller, places = _started(smaller, states, make(nodes[0], smaller).horizon.until)
        smaller, nodes, how = lower(smaller, nodes)
        if smaller.has_clocks and _ends_at_once(smaller, make(nodes[0], smaller).horizon.until):
            # No time passes, so the laws play no part, and no check need ask what a sample has missed of them.
            rules = tuple(replace(rule, clock=None, thinning=None) for rule in smaller.rules)
            smaller, how = replace(smaller, rules=rules, timeline=None), ""
        measures = [make(node, smaller) for node in nodes]
        for measure, leaf in zip(measures, leaves, strict=True):
            measure.leaf = leaf
            if places is not None:
                measure.places = places
                measure.start = int(places[origins[leaf].number]) if smaller.other_starts else None
        dropped = [variable.name for number, variable in enumerate(model.variables) if number not in kept]
        groups.append(Group(smaller, measures, dropped, how))
    return groups


def _hosts(slices: Iterable[_Slice]) -> dict[_Slice, frozenset[int]]:
    """The variables on which each slice is solved: its own if they are few, or else the most that contain them."""
    hosts: dict[_Slice, frozenset[int]] = {}
    outermost: dict[tuple[Hashable, int], list[frozenset[int]]] = defaultdict(list)  # by horizon and variable
    for horizon, kept in sorted(slices, key=lambda each: -len(each[1])):
        around = outermost[horizon, max(kept)] if len(kept) > _SMALL_SLICE else []
        hosts[horizon, kept] = next((big for big in around if big >= kept), kept)
        if hosts[horizon, kept] is kept:
            for variable in kept:
                outermost[horizon, variable].append(kept)
    return hosts


def _are_small_and_apart(model: ir.Model, slices: set[frozenset[int]]) -> bool:
    """Whether these are a few slices with no variable in common, as separate wards have.

    Each is then solved at once, where their product might only be simulated. Two that one rule changes are
    mostly a comparison, whose noise cancels on shared paths.
    """
    if len(slices) == 2 and any(all(_changes(rule, kept) for kept in slices) for rule in model.rules):
        return False
    sizes = list(map(len, slices))
    is_apart = sum(sizes) == len(frozenset().union(*slices))
    return is_apart and 1 < len(sizes) <= _FEW_GROUPS and all(0 < size <= _SMALL_SLICE for size in sizes)


def _changes(rule: ir.Rule, variables: frozenset[int]) -> bool:
    return any(variables.intersection(update.written) for update in rule.updates)


def _group_of_jobs(slicer: Slicer, sums: list[SojournSum], lower: Lowering) -> Group:
    """The group of some sums over the same sojourns. Its model has only counts, and serves the checks."""
    counts = stand_in(sums)
    smaller, nodes = slicer.sliced(slicer.needed([counts]), [counts])
    smaller, nodes, _ = lower(replace(smaller, other_starts=(), initial_set=None), nodes, of_jobs=True)
    for measure in sums:
        measure.node = nodes[0]
    return Group(smaller, sums)


def _measures_in_time(slicer: Slicer, slices: Mapping[ir.Measure, frozenset[int]]) -> set[ir.Measure]:
    """The measures on whose slice time has an effect, and those of the queries that read `time` themselves."""
    found = set(ir.measures_in(*(query.value for query in slicer.model.queries if reads_time(query.value))))
    rules_vary: dict[tuple[frozenset[int], tuple[ir.Flow, ...]], bool] = {}
    for node, kept in slices.items():
        key = kept, tuple(each for each in ir.walk(node) if isinstance(each, ir.Flow))
        if node not in found and key not in rules_vary:
            rules_vary[key] = varies(slicer.sliced(kept, [node])[0])
        if rules_vary.get(key):
            found.add(node)
    return found


def _ends_at_once(model: ir.Model, until: ir.Expr | None) -> bool:
    """Whether the condition that ends a path holds in the initial state."""
    try:
        return bool(until and evaluate(model, until, model.initial))
    except Fault:  # it is met again, and explained, when a method starts
        return False


def _started(model: ir.Model, states: Ints, until: ir.Expr | None) -> tuple[ir.Model, Ints]:
    """The slice with these states as its starts, and the place of each among them. A slice may merge states."""
    table = HashTable(states.shape[1])
    # Pilot runs set out from the first, and would learn nothing at a target.
    first = next((state for state in states if not (until and evaluate(model, until, state.tolist()))), states[0])
    places = table.add(np.vstack([first, states]))[1:]
    initial, *others = map(tuple, table.vectors.tolist())
    variables = tuple(replace(each, initial=value) for each, value in zip(model.variables, initial, strict=True))
    return replace(model, variables=variables, other_starts=tuple(others)), places
