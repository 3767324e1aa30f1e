"""The LLVM code behind the `intrinsics` that work on vectors, where LLVM would not find it by itself."""

from collections.abc import Sequence
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from cosimla_dsl.jit import pointers
from cosimla_dsl.jit.scalar_code import INT, INT32, REAL, external

_FOUR_INTS, _FOUR_REALS = ir.VectorType(INT, 4), ir.VectorType(REAL, 4)
_EIGHT_REALS = ir.VectorType(REAL, 8)
_FIRST = INT(0)


def _load(builder: Any, kind: Any, array: Any, index: Any = _FIRST) -> Any:
    place = pointers.address(builder, array, index, "read", kind.count)
    return builder.load(builder.bitcast(place, kind.as_pointer()), align=8)


def _store(builder: Any, vector: Any, array: Any, index: Any = _FIRST) -> None:
    place = pointers.address(builder, array, index, "write", vector.type.count)
    builder.store(vector, builder.bitcast(place, vector.type.as_pointer()), align=8)


def _entry(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(pointers.address(builder, array, index, "read"))


def _broadcast(builder: Any, value: Any, count: int) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, count)(None), value, _FIRST)
    return builder.shuffle_vector(first, first, ir.VectorType(INT32, count)(None))


def update(rows: int, builder: Any, c: Any, a: Any, b: Any, stride: Any, depth: Any) -> None:
    """Write `update_strip` or `update_tile`. Four rows of 16 sums fit the registers only with AVX-512."""
    width = 16 if rows == 1 or binding.get_host_cpu_features().get("avx512f") else 8
    vector = ir.VectorType(REAL, width)
    multiply_add = f"llvm.fmuladd.v{width}f64"

    def at(row: Any, column: int) -> Any:
        return builder.add(builder.mul(row, stride), INT(column))

    for first in range(0, 16, width):
        places = [at(INT(row), first) for row in range(rows)]
        sums = [cgutils.alloca_once_value(builder, _load(builder, vector, c, place)) for place in places]
        with cgutils.for_range(builder, depth) as loop:
            right = _load(builder, vector, b, at(loop.index, first))
            for row, total in enumerate(sums):
                left = _broadcast(builder, _entry(builder, a, at(loop.index, row)), width)
                builder.store(external(builder, multiply_add, vector, left, right, builder.load(total)), total)
        for place, total in zip(places, sums, strict=True):
            _store(builder, builder.load(total), c, place)


def sum_diagonals(builder: Any, out: Any, vector: Any, table: Any, pairs: Any, count: Any) -> None:
    total = cgutils.alloca_once_value(builder, _FOUR_REALS(None))
    with cgutils.for_range(builder, count) as loop:
        factors = []
        for half, array in enumerate((vector, table)):
            start = _entry(builder, pairs, builder.add(builder.shl(loop.index, INT(1)), INT(half)))
            factors.append(_load(builder, _FOUR_REALS, array, builder.sext(start, INT)))
        builder.store(builder.fadd(builder.load(total), builder.fmul(*factors)), total)
    _store(builder, builder.load(total), out)


def add_to_four(builder: Any, out: Any, words: Any, amount: Any) -> None:
    _store(builder, builder.add(_load(builder, _FOUR_INTS, words), _broadcast(builder, amount, 4)), out)


def descend_four(builder: Any, nodes: Any, targets: Any, trees: Any, size: Any) -> None:
    lefts = _FOUR_REALS(None)
    for j in map(INT, range(4)):
        left_child = builder.shl(_entry(builder, nodes, j), INT(1))
        lefts = builder.insert_element(lefts, _entry(builder, trees, builder.add(builder.mul(j, size), left_child)), j)
    node, target = _load(builder, _FOUR_INTS, nodes), _load(builder, _FOUR_REALS, targets)
    goes_right = builder.fcmp_ordered(">=", target, lefts)
    _store(builder, builder.add(builder.add(node, node), builder.zext(goes_right, _FOUR_INTS)), nodes)
    _store(builder, builder.select(goes_right, builder.fsub(target, lefts), target), targets)


def _shuffled(builder: Any, first: Any, second: Any, places: Sequence[int]) -> Any:
    """The entries at these places of two vectors that are laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(INT32, len(places))(list(places)))


def sum_eight(builder: Any, values: Any) -> Any:
    sums = _load(builder, _EIGHT_REALS, values)
    for half in (4, 2, 1):
        sums = builder.fadd(*(_shuffled(builder, sums, sums, range(first, first + half)) for first in (0, half)))
    return builder.extract_element(sums, _FIRST)


def _transposed(builder: Any, rows: Sequence[Any]) -> list[Any]:
    """The columns of a matrix of 4 by 4."""
    upper = [_shuffled(builder, rows[0], rows[1], (k, k + 4, k + 2, k + 6)) for k in (0, 1)]
    lower = [_shuffled(builder, rows[2], rows[3], (k, k + 4, k + 2, k + 6)) for k in (0, 1)]
    return [_shuffled(builder, upper[k], lower[k], (j, j + 1, j + 4, j + 5)) for j in (0, 2) for k in (0, 1)]


def descend_wide(builder: Any, nodes: Any, targets: Any, trees: Any, size: Any) -> None:
    starts = [
        builder.add(builder.mul(j, size), builder.shl(_entry(builder, nodes, j), INT(3))) for j in map(INT, range(4))
    ]
    weights = []  # by child: its weight in each tree
    for half in (INT(0), INT(4)):
        weights += _transposed(builder, [_load(builder, _FOUR_REALS, trees, builder.add(at, half)) for at in starts])
    zero, chosen = _FOUR_REALS(None), _FOUR_INTS(None)
    rest = beyond = _load(builder, _FOUR_REALS, targets)
    for child in range(1, 8):
        beyond = builder.fsub(beyond, weights[child - 1])
        is_reached = builder.fcmp_ordered(">=", beyond, zero)
        goes_there = builder.and_(is_reached, builder.fcmp_ordered(">", weights[child], zero))
        chosen, rest = builder.select(goes_there, _FOUR_INTS(child), chosen), builder.select(goes_there, beyond, rest)
    _store(builder, builder.add(builder.shl(_load(builder, _FOUR_INTS, nodes), _FOUR_INTS(3)), chosen), nodes)
    _store(builder, rest, targets)
