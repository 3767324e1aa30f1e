"""Walker's alias method: a draw whose arguments are constants is one random word and one look-up in a table.

The low bits of the word pick a column. Each column holds a threshold for the other bits, and below that in the same
word the outcome to take if they reach it. The table is built in integers, so a probability errs by 2^-52 at most.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.codegen.step_printer import StepPrinter
from cosimla_dsl.ir import Type
from cosimla_dsl.ir.laws import COUNT_LAWS
from cosimla_dsl.runtime import draws

_COLUMN_BITS = 12  # a larger table would not stay in the processor's nearest cache
_MOST_COLUMNS = 1 << _COLUMN_BITS
_COLUMN_MASS = 1 << (64 - _COLUMN_BITS)
_RAREST_OUTCOME = 2.0**-64  # as a share of the mode's probability: an outcome that is rarer would get no mass


class AliasTable(NamedTuple):
    """The alias table of one draw."""

    first: int  # the least outcome
    columns: tuple[int, ...]  # a power of two of them, as signed words


def alias_table(draw: ir.Draw, constants: Constants) -> AliasTable | None:
    """The draw's alias table; or None if the draw depends on the state, has a fault, or has too many outcomes."""
    args = [constants.value(arg) if arg in constants else None for arg in draw.args]
    known = tuple(float(arg) for arg in args if arg is not None)
    if len(known) < len(args) or draw.law.complaint(known):
        return None
    return _table(list(COUNT_LAWS.values()).index(draw.law), known)


@lru_cache(maxsize=64)
def _table(law: int, args: tuple[float, ...]) -> AliasTable | None:
    """Build the table by Vose's method: a column with too little mass is topped up from one with too much."""
    masses = np.zeros(_MOST_COLUMNS)
    with np.errstate(all="ignore"):  # a ratio of terms may divide by 0, as in a kernel
        first, count = draws.outcomes(law, np.array(args), len(args), _RAREST_OUTCOME, masses, _MOST_COLUMNS)
    if count < 0:
        return None
    size = 1 << (count - 1).bit_length()
    shares = [round(float(mass) * size * _COLUMN_MASS) for mass in masses[:size]]
    shares[int(masses.argmax())] += size * _COLUMN_MASS - sum(shares)
    columns = list(range(size))  # a column that is full is its own alias
    short = [k for k in columns if shares[k] < _COLUMN_MASS]
    tall = [k for k in columns if shares[k] > _COLUMN_MASS]
    while short:
        taker, giver = short.pop(), tall.pop()
        columns[taker] = shares[taker] << _COLUMN_BITS | giver
        shares[giver] -= _COLUMN_MASS - shares[taker]
        if shares[giver] != _COLUMN_MASS:
            (short if shares[giver] < _COLUMN_MASS else tall).append(giver)
    return AliasTable(first, tuple(np.array(columns, np.uint64).view(np.int64).tolist()))


def print_look_up(printer: StepPrinter, tabled: Sequence[ir.Draw], fires: Sequence[str]) -> str:
    """Print the outcome of the draw whose rule fires. Where none of them does, the first draw's table serves."""
    name, tables = printer.name, [_print_table(printer, draw) for draw in tabled]
    first, mask, start = (printer.of_fired(fires[1:], rest, own) for own, *rest in zip(*tables, strict=True))
    word = printer.afresh("next_word(lane)")
    column = name(f"{word} & {mask}")
    entry = name(f"operands[{start} + {column}]")
    is_own = name(f"shift_right({word}, {_COLUMN_BITS}) < shift_right({entry}, {_COLUMN_BITS})")
    return name(f"{first} + select({is_own}, {column}, {entry} & {_MOST_COLUMNS - 1})")


def _print_table(printer: StepPrinter, draw: ir.Draw) -> tuple[str, str, str]:
    """The names of the operands that give a draw's least outcome, the mask of its columns, and where they start."""
    table = alias_table(draw, printer.constants)
    assert table
    first, mask = (printer.operand(value, Type.INT).text for value in (table.first, len(table.columns) - 1))
    return first, mask, printer.table(table.columns)
