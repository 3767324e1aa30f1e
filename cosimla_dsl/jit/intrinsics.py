"""Machine operations that Python lacks. These are their signatures; `scalar_code` and `llvm_code` have their code."""

from typing import Any, TypeVar

T = TypeVar("T")


def call(address: int, *args: Any) -> int:
    """Call the kernel at `Kernel.address`. Arguments must have exactly its types."""
    raise TypeError("only kernels can call this")


def offset(array: T, count: int) -> T:
    """The array from entry `count` on, as `array[count:]` is in NumPy. A negative count moves back."""
    raise TypeError("only kernels can call this")


def prefetch(array: Any, index: int) -> None:
    """Start to load `array[index]` into the processor's cache."""
    raise TypeError("only kernels can call this")


def select(condition: Any, yes: T, no: T) -> T:
    """`yes if condition else no` without a branch, which would stop a loop from vectorising."""
    raise TypeError("only kernels can call this")


def shift_right(word: int, bits: int) -> int:
    """A right shift that fills with zeros."""
    raise TypeError("only kernels can call this")


def leading_zeros(word: int) -> int:
    """The number of zero bits above the highest 1. So `63 - leading_zeros(word)` is the place of that 1."""
    raise TypeError("only kernels can call this")


def wrapping_add(a: int, b: int) -> int:
    """`a + b` modulo 2^64. Numba's own + promises LLVM that it never overflows."""
    raise TypeError("only kernels can call this")


def wrapping_mul(a: int, b: int) -> int:
    """`a * b` modulo 2^64."""
    raise TypeError("only kernels can call this")


def add_overflows(a: int, b: int) -> bool:
    raise TypeError("only kernels can call this")


def mul_overflows(a: int, b: int) -> bool:
    raise TypeError("only kernels can call this")


def truncate(value: float) -> int:
    """`int(value)`, but defined for every real: it saturates, and NaN gives 0."""
    raise TypeError("only kernels can call this")


def to_real(word: int) -> float:
    """`float(word)` for a loop that should vectorise: AVX2 has no instruction for it."""
    raise TypeError("only kernels can call this")


def bits_of(value: float) -> int:
    """The integer that has the same 64 bits as this real."""
    raise TypeError("only kernels can call this")


def from_bits(word: int) -> float:
    """The real that has the same 64 bits as this integer."""
    raise TypeError("only kernels can call this")


def floor(value: float) -> float:
    """The largest whole number at or below the value, as a real."""
    raise TypeError("only kernels can call this")


def lgamma(value: float) -> float:
    """The C library's log-gamma function. `math.lgamma` would need Numba's support library at run time."""
    raise TypeError("only kernels can call this")


def multiply_add(a: float, b: float, c: float) -> float:
    """`a * b + c`, in one instruction where the processor has it."""
    raise TypeError("only kernels can call this")


def add_unordered(total: float, term: float) -> float:
    """`total + term` in a running sum whose terms may be regrouped, so that the loop vectorises."""
    raise TypeError("only kernels can call this")


def update_strip(c: Any, a: Any, b: Any, stride: int, depth: int) -> None:
    """`c[j] += a[t * stride] * b[t * stride + j]` for j < 16 and t < depth, in vector registers."""
    raise TypeError("only kernels can call this")


def update_tile(c: Any, a: Any, b: Any, stride: int, depth: int) -> None:
    """`update_strip` on four rows: for i < 4, with `c[i * stride:]` and `a[i:]`."""
    raise TypeError("only kernels can call this")


def sum_diagonals(out: Any, vector: Any, table: Any, pairs: Any, count: int) -> None:
    """`out[j] = Σ vector[pairs[2k] + j] * table[pairs[2k + 1] + j]` for j < 4, over k < count, in a vector register."""
    raise TypeError("only kernels can call this")


def add_to_four(out: Any, words: Any, amount: int) -> None:
    """`out[j] = words[j] + amount` for j < 4, in a vector register."""
    raise TypeError("only kernels can call this")


def descend_four(nodes: Any, targets: Any, trees: Any, size: int) -> None:
    """For j < 4, in vector registers: go down one level of the tree of sums at `trees[j * size:]`.

    If `targets[j]` is below the left child of `nodes[j]`, go there. If not, subtract that child and go right.
    """
    raise TypeError("only kernels can call this")


def sum_eight(values: Any) -> float:
    """The sum of `values[j]` for j < 8, added in vector registers in a fixed order."""
    raise TypeError("only kernels can call this")


def descend_wide(nodes: Any, targets: Any, trees: Any, size: int) -> None:
    """`descend_four` for trees in which the children of node n are 8n to 8n + 7.

    With the children laid end to end, go to the last positive one that starts at or before the target, or else to the
    first. Subtract its start from the target.
    """
    raise TypeError("only kernels can call this")


def atomic_max(array: Any, index: int, value: int) -> int:
    """Raise an integer that threads share to at least this value, and return what it was. It is a full barrier."""
    raise TypeError("only kernels can call this")


def give_way() -> int:
    """Let another thread have this core, if one is waiting."""
    raise TypeError("only kernels can call this")
