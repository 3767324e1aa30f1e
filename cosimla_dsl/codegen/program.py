"""A compiled model: the generated module, and the tables that its kernels read."""

from collections.abc import Container, Sequence
from dataclasses import field, replace
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen import vector_step
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.families import Family, find_families
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.codegen.idle_sums import find_idle_sums
from cosimla_dsl.codegen.kept import KeptRows
from cosimla_dsl.codegen.long_tally import share_code
from cosimla_dsl.codegen.printer import Printer
from cosimla_dsl.codegen.rendering import render
from cosimla_dsl.codegen.rule_tables import rule_tables
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.codegen.step_work import clock_work, general_work, lanes_work, restart_work
from cosimla_dsl.codegen.sums import ONE, Sum, either, when
from cosimla_dsl.codegen.tally import FlowRange, Request, print_tally
from cosimla_dsl.codegen.timetable import FIRST_ROOM, power_of_two, timetable_of
from cosimla_dsl.codegen.vector_draws import called_laws
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.graph import FALSE, TRUE
from cosimla_dsl.ir.laws.counts import CountLaw
from cosimla_dsl.jit.native import Kernel
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.agenda import Timetable
from cosimla_dsl.runtime.assembler import Conditions
from cosimla_dsl.runtime.draws import laws_for
from cosimla_dsl.runtime.idle_sums import IdleTables
from cosimla_dsl.runtime.lanes import STRIDE, Layout
from cosimla_dsl.runtime.rules import Code, Rules, Tables
from cosimla_dsl.runtime.stepper import LANE_BIT

# Numba's time grows faster than the length of a function, so long lists of shapes are cut up.
_SHAPES_IN_A_FUNCTION = 24
_LONGEST_PLAIN_TALLY = 300  # lines: each takes about a millisecond to compile, and more in a longer function
_TREE_PADDING = 8  # a cache line: trees that lie a power of two apart would compete for a few cache sets


@immutable(eq=False)
class Program:
    """A model's kernels as source, and their tables. It is plain data, so that it can travel to another process."""

    sections: dict[str, str]  # the source of each kernel
    operands: dict[str, Ints]
    tables: Tables
    timetable: Timetable
    layout: Layout
    sets: dict[str, int]  # the formula of each set in the kernel `conditions`
    channels: int  # 1 for the weights, and 1 for each of their derivatives
    sums_to_one: bool  # whether the weights are probabilities
    step_work: int  # about how many nanoseconds a step takes, from the model's structure alone
    restart_work: float  # the extra work of the first step from a state that was set from outside
    tilts_in_step: bool = False  # whether the vectorised step, if there is one, can tilt
    fills_vectors: bool = False  # whether idle lanes cost that step next to nothing, if they fill a vector
    called_laws: tuple[type[CountLaw], ...] = ()  # those whose kernels the vectorised step calls
    function_works: Floats = field(default_factory=lambda: np.zeros(0))  # of the functions of `with_functions`
    factors_at_end: tuple[tuple[int, int], ...] = ()  # as in `Request`
    spare_rows: int = 0  # the rows after the layout's end, in which a long tally passes values on
    idle_sums: IdleTables | None = None  # with them come the kernels `levels` and `busy_tally`, for walks
    walk_work: int = 0  # the work of a step in a walk, which is less than `step_work` if some sums are idle
    moment: tuple[int, float] = (0, 0.0)  # the values of `ir.GIVEN_PIECE` and `ir.GIVEN_TIME`

    @property
    def source(self) -> str:
        """The whole generated module, as `--emit numba` prints it."""
        return render("module", sections=self.sections.values())

    @property
    def width(self) -> int:
        """The number of variables."""
        return len(self.tables.variables)

    @property
    def has_clocks(self) -> bool:
        return bool(self.timetable.size)

    @property
    def is_network(self) -> bool:
        """Whether the step of `runtime.network` takes the place of the general one."""
        return bool(len(self.tables.network.starts))

    @property
    def path_width(self) -> int:
        """How many numbers a path needs to go on: its state, and then the record of its clocks."""
        return self.width + self.timetable.record

    def kernel(self, name: str) -> Kernel[Any]:
        # Formulas branch, so they gain nothing from vectors. Beside a `step`, the `tally` does little of a run's work.
        return _load(name, self.sections[name], vectorises=name == ("step" if "step" in self.sections else "tally"))

    def code(self, name: str) -> Code:
        """A kernel's address and operands, for other kernels to call it. This compiles or loads it."""
        return Code(self.kernel(name).address, self.operands[name])

    def rules(self) -> Rules:
        """The model as the general step and the assembler take it."""
        count = len(self.tables.update_starts) - 1
        leaves = power_of_two(count)
        kernels = self.code("transitions"), self.code("tally"), laws_for(len(self.tables.draws) > 0, self.channels > 1)
        flows, kept = len(self.tables.flow_ranges), len(self.tables.stores)
        tree = leaves, self.channels, 2 * leaves * self.channels + _TREE_PADDING
        return Rules(*kernels, self.layout, self.tables, count, *tree, flows, kept, self.sums_to_one)

    def conditions(self, member: str) -> Conditions:
        """The formulas of a set and of the target. `member` is `all`, `target`, `truncation` or `regeneration`."""
        return Conditions(self.code("conditions"), np.array([self.sets[member], self.sets["target"]], np.int64))


def compile_model(model: ir.Model, request: Request, tilted: bool = False, room: int = FIRST_ROOM) -> Program:
    """Write a model's kernels and tables. Machine code is made later, when a kernel is first needed.

    `tilted` asks for importance sampling, and `room` is the most copies of a clock that nothing else bounds.
    """
    constants, flows, params = Constants(model), request.flow_ranges(model), request.params
    tilts_in_step = tilted and not model.has_clocks  # with clocks, a tilt changes the wait too
    is_small = vector_step.suits(model, request, constants, tilts_in_step)
    kept_rows, families = KeptRows(constants), list[Family]()
    if not constants.wide:
        kept_rows.keep_sums(
            [expr for rule in model.rules for expr in (rule.guard, rule.simulated_weight)], request.roots
        )
        if not (is_small or params or tilted or model.has_clocks):  # these need the weight of each rule
            families = find_families(model, flows, kept_rows)
    layout = _layout(model, request, len(flows), len(kept_rows.rows), tilted, is_small)
    sections: dict[str, str] = {}
    operands: dict[str, Ints] = {}

    def add_formulas(name: str, purpose: str, formulas: Formulas) -> None:
        sections[name], operands[name] = formula_kernel(name, purpose, formulas), formulas.code

    transitions = Formulas(constants, layout)
    tables = rule_tables(model, transitions, params, flows, tilted, kept_rows, families)
    is_smooth = any(rule.thinning for rule in model.rules) or ir.SAMPLED in request.nodes
    timetable = timetable_of(model, transitions, room, is_small, is_smooth)
    add_formulas("transitions", "The rules' weights, draws and updates.", transitions)

    conditions = Formulas(constants, layout)
    members = _sets(model, request)
    sets = {name: conditions.add(when(holds, ONE)) for name, holds in members.items()}
    add_formulas("conditions", "Which states the assembler takes in, and which are targets.", conditions)

    def add_tally(name: str, skipped: Container[Sum] = ()) -> int:
        printer = Printer(constants, layout, shared=False)
        printer.stand_ins = kept_rows.stand_ins
        sections[name], operands[name], spare_rows = _tally_kernel(name, printer, model, request, skipped)
        return spare_rows

    spare_rows, levels = add_tally("tally"), Formulas(constants, layout)
    if idle := None if is_small or tilted else find_idle_sums(model, request, levels):
        add_formulas("levels", "The rewards that few rules change.", levels)
        spare_rows = max(spare_rows, add_tally("busy_tally", idle.sums))

    if is_small:
        printer = StepPrinter(constants, layout, shared=False)
        near = members["regeneration"] if model.truncation or model.regeneration else None
        sections["step"] = render("step", **vector_step.print_step(printer, model, request, near, tilts_in_step))
        operands["step"] = printer.words()
    channels, works = 1 + len(params), transitions.works
    is_vectorised = is_small and (tilts_in_step or not tilted)
    if is_vectorised:
        work, restart = vector_step.step_work(model, request, constants, tilted), 0.0
    else:
        work = general_work(tables, works, lanes_work(request.roots, constants, kept_rows.stand_ins), channels)
        restart = restart_work(tables, works, channels)
    if model.has_clocks:
        firing, resuming = clock_work(timetable, works, is_vectorised)
        work, restart = work + firing, restart + resuming
    walk_work = work
    if idle:
        busy = [root for root in request.roots if root not in idle.sums]
        walk_work = general_work(tables, works, lanes_work(busy, constants, kept_rows.stand_ins) + idle.work, channels)
    sums_to_one = model.weights == "prob"
    program = Program(sections, operands, tables, timetable, layout, sets, channels, sums_to_one, work, restart)
    program = replace(program, walk_work=walk_work, idle_sums=idle.tables if idle else None)
    program = replace(program, fills_vectors=is_small and vector_step.fills_vectors(model, request, constants, tilted))
    factors, laws = tuple(request.factors_at_end), called_laws(model, constants) if is_small else ()
    return replace(
        program, tilts_in_step=tilts_in_step, called_laws=laws, factors_at_end=factors, spare_rows=spare_rows
    )


def with_functions(program: Program, model: ir.Model, functions: Sequence[ir.Expr]) -> tuple[Program, Ints]:
    """The program with one more kernel, `functions`, for these real functions of the state; and the formula of each."""
    formulas = Formulas(Constants(model), program.layout)
    places = np.array([formulas.add(function) for function in functions], np.int64)
    source = formula_kernel("functions", "The functions of the state that a method has chosen.", formulas)
    sections, operands = program.sections | {"functions": source}, program.operands | {"functions": formulas.code}
    return replace(program, sections=sections, operands=operands, function_works=formulas.works[places]), places


def formula_kernel(name: str, purpose: str, formulas: Formulas) -> str:
    shapes = formulas.shapes
    chunks = [shapes[k : k + _SHAPES_IN_A_FUNCTION] for k in range(0, len(shapes), _SHAPES_IN_A_FUNCTION)]
    return render("formulas", name=name, purpose=purpose, chunks=chunks, lane_bit=LANE_BIT, lanes=lanes.LANES)


def _tally_kernel(
    name: str, printer: Printer, model: ir.Model, request: Request, skipped: Container[Sum]
) -> tuple[str, Ints, int]:
    """The source of a tally, its operands, and the number of spare rows that it needs."""
    layout = printer.layout
    flow_rows = {span: layout.flows + k * STRIDE for k, span in enumerate(request.flow_ranges(model))}

    def flow(span: FlowRange) -> str:
        return printer.name(f"from_bits(lane[{flow_rows[span]}])")

    tally = print_tally(printer, model, request, printer.name("from_bits(lane[TOTAL])"), flow, skipped)
    if len(tally.lines) <= _LONGEST_PLAIN_TALLY:
        return render("tally", name=name, tally=tally, prelude=printer.prelude), printer.words(), 0
    shapes, operands, spare_rows = share_code(tally.parts, printer.prelude, printer.words(), layout.end)
    return render("long_tally", name=name, shapes=shapes), operands, spare_rows


def _sets(model: ir.Model, request: Request) -> dict[str, ir.Expr]:
    """The condition of each set that `Program.conditions` can name."""
    target, truncation, within = request.horizon.until, model.truncation or TRUE, model.regeneration
    return {
        "all": TRUE,
        "target": target or FALSE,
        # A target's row is known, so it is never worth simulating.
        "truncation": either(truncation, target) if target else truncation,
        "regeneration": ir.Call(ir.Type.BOOL, ir.Op.AND, (truncation, within)) if within else truncation,
    }


def _layout(model: ir.Model, request: Request, flows: int, kept: int, tilted: bool, is_small: bool) -> Layout:
    """Place the rows of a lane that depend on the model, in the order of the fields of `Layout`."""
    draws = max((len(rule.draws) for rule in model.rules), default=0)
    width, sums = len(model.variables), max(request.columns.values()) + 1
    demands = 2 * sum(bool(rule.clock) for rule in model.rules) if is_small else 0
    rows = [sums, 2 * len(request.labels), flows, kept, demands, draws, width, width if tilted else 0]
    return Layout(*(lanes.SURVIVAL + STRIDE * end for end in accumulate(rows)))


@lru_cache(maxsize=1024)
def _load(name: str, section: str, vectorises: bool) -> Kernel[Any]:
    """Define a generated kernel. It is cached under its own source, so a new query does not compile the rules anew."""
    source = render("module", sections=[section])
    namespace: dict[str, Any] = {"__name__": "cosimla_model"}
    exec(compile(source, "<cosimla model>", "exec"), namespace)
    return Kernel(namespace[name].function, source, vectorises)
