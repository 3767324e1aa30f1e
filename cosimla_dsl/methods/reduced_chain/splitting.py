"""`splitting`: the chain also regenerates away from the return state (Andradóttir, Calvin and Glynn 1995)."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cosimla_dsl.advice import Use
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.low_bias import TIMED, CycleMethod
from cosimla_dsl.methods.reduced_chain.paths import stops_at
from cosimla_dsl.methods.reduced_chain.semi_regen import Regen
from cosimla_dsl.methods.reduced_chain.sets import PROBE_ENTRIES, SMALL_SET_STATES, counted, until_overflow
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.hash_table import HashTable, keys_of
from cosimla_dsl.simulation.space import Space

_MOST_PAIRS = 1 << 22  # pairs of a source and a target that may be stored, for each step of a split
_LEAST_LAMBDA = 0.01  # a split of several steps with a smaller λ would mostly keep better ones from beginning


class Splitting(CycleMethod):
    """m steps from x to y regenerate with the chance λ(x) Q(s, y) / Q(x, y), where Q = P^m.

    λ(x) is min_y Q(x, y) / Q(s, y). The one row is that of a cycle which starts with a draw from Q(s, ·). λ is computed
    near s and on a pilot run's states. Elsewhere it is taken as 0, which is valid, and only makes cycles longer.

    If m > 1, a cycle's last steps depend on where the next starts (Glynn 2006, §6 and §8). A mean does not feel that,
    but a `tavc` has their covariance in it. So for such measures, each y has a row of its own.
    """

    name = "splitting"
    serves = CycleMethod.serves & ~Need.SCORES
    refusal = "--estimator splitting cannot give a `{kind}`: its regenerations themselves move with the parameter"

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        plain, steps = Regen(context, measures).design, context.options.split_steps
        assert plain.stops
        if plain.stops.known > 1:
            raise CosimlaError(
                "the chain settles in several separate regions, and splitting has one return state",
                hint=[Use("semi-regen", "regen", "cosimla", purpose="for several closed classes")],
            )
        # Further from the return state and the typical ones, a row seldom shares the return state's targets.
        space, seeds = context.new_space(), np.concatenate([plain.states[:1], context.structure.settled.ranked])
        with until_overflow(context):
            space.explore(seeds, "all", SMALL_SET_STATES, PROBE_ENTRIES)
        targets, law, sources, chances = _minorised(space, steps)
        keys = keys_of(space.states)
        pairs, landing, origins = HashTable(2), HashTable(context.program.width), HashTable(1)
        pairs.add(np.column_stack([np.repeat(keys[sources], len(targets)), np.tile(keys[targets], len(sources))]))
        landing.add(space.states[targets])
        origins.add(keys[sources, None])
        over = f" over {steps} steps" if steps > 1 else ""
        description = f"{plain.description}, split{over} on {counted(len(sources))}"
        pooled = steps == 1 or all(measure.needs in Need.TIME_AVERAGES for measure in measures)
        states = np.concatenate([plain.states[:1] if pooled else landing.vectors, context.initial])
        rows = np.zeros(len(targets), np.int64) if pooled else np.arange(len(targets))
        stops = stops_at(landing, rows, np.zeros(len(states), np.bool_))
        stops = stops._replace(splits=steps, sources=origins.slots, pairs=pairs.slots, chances=chances.ravel())
        pool = (space.states[targets], law / law.sum()) if pooled else None
        self.use(Design(states, len(states) - 1, description, None, np.arange(len(states)), stops, pool))

    @classmethod
    def settle(cls, options: Options) -> Options:
        if options.split_steps > 1 and options.low_bias in TIMED:
            raise UsageError(
                f"--low-bias {options.low_bias} runs on from cycle to cycle, and --split-steps makes them dependent",
                hint="--low-bias taylor and jackknife work",
            )
        return options


def _minorised(space: Space, steps: int) -> tuple[Ints, Floats, Ints, Floats]:
    """Find the minorisation Q(x, ·) ≥ λ(x) Q(s, ·), where s is state 0 of the space and Q is the law of `steps` steps.

    Return the targets y that s can reach; their law Q(s, y); the sources x that have a useful λ; and the probability of
    regenerating on the way from x to y, with shape (sources, targets).
    """
    exact = space.exact_rows()
    staying = (1 - exact.moves.sum(axis=1)) * exact.known
    one_step = sparse.csr_array(exact.moves + sparse.diags_array(np.where(staying > 1e-12, staying, 0.0)))
    one_step.eliminate_zeros()
    whole, first = exact.known, one_step[[0]]
    for _ in range(steps - 1):
        whole, first = exact.known & (one_step @ ~whole == 0), first @ one_step
    targets, law = first.indices, first.data
    if steps > 1 and not (whole[0] and len(targets) * space.row_count <= _MOST_PAIRS * steps):
        raise CosimlaError(f"{steps} steps lead to too many states to split them", hint="lower --split-steps")
    shared = one_step[:, targets]
    for _ in range(steps - 1):
        shared = sparse.csr_array(one_step @ shared)
    sources = np.flatnonzero(whole & (np.diff(shared.indptr) == len(targets)))
    with np.errstate(over="ignore"):
        ratios = shared[sources].toarray() / law
    least = ratios.min(axis=1)
    useful = least >= (_LEAST_LAMBDA if steps > 1 else 0.0)
    return targets, law, sources[useful], least[useful, None] / ratios[useful]
