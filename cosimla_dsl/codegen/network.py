"""Lays out the lists that the step of a network follows. `runtime.network` describes them."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.plans import Planner, Shift
from cosimla_dsl.codegen.products import Product, product_of
from cosimla_dsl.runtime.lanes import STRIDE
from cosimla_dsl.runtime.network import CHILD_BITS, PRODUCT
from cosimla_dsl.runtime.rules import Network
from cosimla_dsl.runtime.stepper import GROUP, RULE_BIT

NO_NETWORK = Network(*[np.zeros(0, np.int64)] * len(Network._fields))

_FEWEST_RULES = 33  # with fewer the binary tree is short, and one kernel less has to be compiled
_MOST_READERS = 64  # of what one rule changes, on average. Beyond this the lists would grow like the square of a model
_MISPREDICTION = 8  # a branch that is mispredicted costs about as much as so many entries of a list


def network_of(model: ir.Model, updates: Sequence[list[ir.Update]], planner: Planner) -> Network:
    """The tables of a model's network, from each rule's merged updates; or NO_NETWORK if the model is not one."""
    if not _suits(model, updates, planner):
        return NO_NETWORK
    constants, state = planner.formulas.constants, planner.formulas.layout.state
    products = [product_of(rule, model.variables, constants) for rule in model.rules]
    moves = [*updates, []]  # the last is for a lane that stays where it is
    readers = [_union(planner.readers, move) for move in moves]

    shifts = [planner.shifts(rule, move) for rule, move in zip(model.rules, updates, strict=True)]
    kinds = [
        _shift_lists([*shifts, []], planner),
        [[planner.stores[row] for row in _union(planner.refreshers, move)] for move in moves],
        [[planner.weights[rule] + (rule << RULE_BIT) for rule in each if not products[rule]] for each in readers],
        _padded([[rule for rule in each if products[rule]] for each in readers]),
    ]
    depth = (len(model.rules) - 1).bit_length()  # of the binary tree, in which a rule's leaf is 2^depth + rule
    for height in range(CHILD_BITS, depth, CHILD_BITS):
        kinds.append(_padded([sorted({(2**depth + rule) >> height for rule in each}) for each in readers]))

    lists = [each for kind in kinds for each in (*kind, [])]  # the empty list marks the end of a kind's last
    starts = np.cumsum([0, *map(len, lists[:-1])], dtype=np.int64)
    entries = np.array([*chain(*lists), *[0] * GROUP], np.int64)  # a whole group may be read from any start
    return Network(starts, entries, _product_rows(products, state))


def _suits(model: ir.Model, updates: Sequence[list[ir.Update]], planner: Planner) -> bool:
    """Whether the model has many rules with rates, and each changes a few weights that can be listed beforehand."""
    every = list(chain(*updates))
    if len(model.rules) < _FEWEST_RULES or model.weights == "prob" or any(update.index for update in every):
        return False
    listed = sum(len(planner.readers[update.first]) + len(planner.refreshers[update.first]) for update in every)
    return listed <= _MOST_READERS * len(model.rules)


def _union(by_variable: list[list[int]], move: Iterable[ir.Update]) -> list[int]:
    """The entries for the variables that these updates change, in order."""
    return sorted({entry for update in move for entry in by_variable[update.first]})


def _shift_lists(shifts: list[list[Shift] | None], planner: Planner) -> list[list[int]]:
    """The words of each rule's shifts, padded with shifts that do nothing."""
    lists = [[planner.barred_shift] if each is None else each for each in shifts]
    room = _best_room(lists)
    return [list(chain(*each, *[planner.no_shift] * (room - len(each)))) for each in lists]


def _padded(lists: list[list[int]]) -> list[list[int]]:
    """Lengthen the short lists by repeating their last entries. Computing a weight or a sum twice does no harm."""
    room = _best_room(lists)
    return [each + each[-1:] * (room - len(each)) for each in lists]


def _best_room(lists: Sequence[Sequence[object]]) -> int:
    """The length to pad to that takes least time, if all rules fire equally often and a longer list is mispredicted."""
    lengths = np.array([len(each) for each in lists])

    def cost(room: int) -> int:
        return int(np.maximum(lengths, room).sum() + _MISPREDICTION * np.count_nonzero(lengths > room))

    return min(np.unique(lengths).tolist(), key=cost)


def _product_rows(products: list[Product | None], state: int) -> Ints:
    """A PRODUCT for each rule, in a lane whose variables start at the row `state`."""
    rows = np.zeros((len(products), PRODUCT.length), np.int64)
    for row, product in zip(rows, products, strict=True):
        if product:
            rate, first, (second, slope, intercept) = product
            row[: PRODUCT.rate] = state + first * STRIDE, state + second * STRIDE
            row[PRODUCT.rate :].view(np.float64)[:] = rate, slope, intercept
    return rows
