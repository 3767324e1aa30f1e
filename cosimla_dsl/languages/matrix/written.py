"""A matrix as .chain text."""

from collections.abc import Iterable

import numpy as np

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages.matrix.entries import rows_of
from cosimla_dsl.languages.matrix.states import States, unused
from cosimla_dsl.languages.matrix.sums import Chain

_MOST_WRITTEN = 50_000  # entries, which keep the text within the limits of a .chain file


def placeholders(chain: Chain) -> str:
    """Rules that pass the checker, and that `RuleTables` fills in."""
    return "rule move rate 1: stay" if chain.continuous else "rule move prob 1/2: stay\nrule remain prob 1/2: stay"


def outline(chain: Chain) -> str:
    """The rules as the diagram of a large matrix shows them."""
    weight = "rate Q[s, j]" if chain.continuous else "prob P[s, j]"
    return f"rule move for j in 1..{len(chain.staying)} {weight}: s = j"


def in_full(chain: Chain, states: States) -> str:
    """Lists of the entries, and rules that run through them."""
    moves, staying = chain.moves, np.flatnonzero(chain.staying)
    if (count := moves.nnz + len(staying)) > _MOST_WRITTEN:
        message = f"the matrix has {count:,} entries, and `--emit chain` writes at most {_MOST_WRITTEN:,}"
        raise CosimlaError(message, hint="use the matrix itself as the model")
    taken = [*states.names, *states.spelled.values()]
    source, target, weight, kept, chance, k = (
        unused(name, taken) for name in ("source", "target", "entry", "kept", "diagonal", "k")
    )

    def listed(name: str, items: Iterable[str]) -> str:
        return f"let {name} = [{', '.join(items)}]"

    keyword = "rate" if chain.continuous else "prob"
    lists, rules = [], [f"rule move {keyword} 0: stay"]
    if moves.nnz:
        lists += [
            listed(source, map(states.written, rows_of(moves))),
            listed(target, map(states.written, moves.indices)),
        ]
        lists += [listed(weight, map(repr, moves.data.tolist()))]
        rules = [
            f"rule move for {k} in 1..{moves.nnz} when s == {source}[{k}] {keyword} {weight}[{k}]: s = {target}[{k}]"
        ]
    if len(staying):
        lists += [
            listed(kept, map(states.written, staying.tolist())),
            listed(chance, map(repr, chain.staying[staying].tolist())),
        ]
        rules += [f"rule remain for {k} in 1..{len(staying)} when s == {kept}[{k}] prob {chance}[{k}]: stay"]
    elif not chain.continuous:
        rules += ["rule remain prob 0: stay"]
    return "\n".join([*lists, *rules])
