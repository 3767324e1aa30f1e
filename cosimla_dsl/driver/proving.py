"""Under --prove, puts the proof of stability beside the answers, or the warning that there is none."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.control.starts.finding import initial_states
from cosimla_dsl.driver.nested import graph_within
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods.selection.proving import Prover, is_finite
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.proofs import NoProof, Proof
from cosimla_dsl.result import Result
from cosimla_dsl.result.proof import Stability, of_finite_chain
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.wall_clock import WallClock

_MOST_LISTED = 1 << 18  # states, to see whether a chain is finite: some tenths of a second
_MAY_UNDERFLOW = ir.Op.EXP, ir.Op.POW
_INTERRUPTED = Stability(None, reason="the run was interrupted")


def prover_for(model: ir.Model, options: Options, progress: Progress) -> Prover:
    """What keeps the proofs of a run, before any is found."""
    _, *others = map(tuple, initial_states(model, options.max_states).tolist())
    return Prover(replace(model, other_starts=tuple(others)), options, progress)


def with_proof(results: Sequence[Result], prover: Prover, options: Options) -> list[Result]:
    """The results of one run with their proof. The whole model is searched here, unless some bounds have done that."""
    clock, whole, found = WallClock(), None, _INTERRUPTED
    try:
        if not any(result.partial for result in results):
            whole, found = _of_whole_model(prover, options)
    except KeyboardInterrupt:
        results = [replace(result, partial=True) for result in results]
    warnings = () if found.stable else (_warning(found, prover),)
    return [
        replace(
            result,
            proof=_with_parts(found, whole, result, prover),
            warnings=(*result.warnings, *warnings),
            reasons=tuple(dict.fromkeys([*prover.reasons, *result.reasons])),
            work=replace(result.work, seconds=result.work.seconds + clock.elapsed / len(results)),
        )
        for result in results
    ]


def _of_whole_model(prover: Prover, options: Options) -> tuple[Proof | None, Stability]:
    """The whole model's Lyapunov function, if it needs one and has one, and the verdict."""
    if is_finite(prover.model):
        return None, of_finite_chain()
    try:
        proof = prover.of_whole_model()
    except NoProof as failure:
        is_listed = _can_be_listed(prover.model, options)
        return None, of_finite_chain() if is_listed else Stability(None, reason=str(failure))
    return proof, Stability(True, proof.function_text, proof.outside_text)


def _can_be_listed(model: ir.Model, options: Options) -> bool:
    """Whether a list of the reachable states comes to an end, as that of a closed network does."""
    if model.has_clocks or varies(model):
        return False
    weights = ir.walk(*(rule.weight for rule in model.rules))
    if any(isinstance(node, ir.Call) and node.op in _MAY_UNDERFLOW for node in weights):
        return False  # the list would end where a rate is rounded to 0
    return graph_within(model, options, _MOST_LISTED) is not None


def _with_parts(found: Stability, whole: Proof | None, result: Result, prover: Prover) -> Stability:
    """The verdict, with every function on which the bounds of this result rest, and the queries of each."""
    shown = whole and (whole.function_text, whole.outside_text)
    queries: dict[tuple[str, str], dict[str, None]] = {}
    for name in (name for name, answer in result.results.items() if answer.kind == "exact"):
        for proof in prover.behind.get(name, ()):
            queries.setdefault((proof.function_text, proof.outside_text), {})[name] = None
    parts = tuple(Stability(True, *texts, tuple(names)) for texts, names in queries.items() if texts != shown)
    own = tuple(queries.get(shown, ())) if shown else ()
    return replace(found, queries=own, parts=parts, continuous=prover.model.continuous)


def _warning(found: Stability, prover: Prover) -> str:
    if found is _INTERRUPTED:
        return f"--prove found no proof of stability, because {found.reason}"
    limit = f"a search may take {prover.allowance / SECOND:.2g} s of counted work"
    return f"--prove found no proof of stability ({limit}): {found.reason}; the chain may or may not be stable"
