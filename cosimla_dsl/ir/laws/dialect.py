"""What a law's compiled methods may call. These run as Python, and `runtime.laws` gives each its machine code.

A compiled method keeps to the dialect of `jit.native`. Its `source` of randomness is a lane in a kernel, and
a `random.Random` in Python.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])
Args = Any  # a law's arguments, as reals: a list, or a pointer
Source = Any

COMPILED: list[Callable[..., Any]] = []


def compiled(function: F) -> F:
    """Mark a function that kernels call."""
    COMPILED.append(function)
    return function


def uniform(source: Source) -> float:
    """A uniform random number strictly between 0 and 1."""
    return (source.getrandbits(52) + 0.5) / 2**52


def exponential(source: Source) -> float:
    """An exponential random number with mean 1."""
    return -math.log(uniform(source))


def normal(source: Source) -> float:
    """A standard normal random number."""
    return source.gauss()


def bits(source: Source) -> int:
    """A random integer of 62 bits."""
    return source.getrandbits(62)


def floor(value: float) -> float:
    return float(math.floor(value)) if math.isfinite(value) else value


def truncate(value: float) -> int:
    return int(value)


def exp(value: float) -> float:
    """The exponential function. In a kernel it saturates at about 1e±304, and vectorises, unlike the C library's."""
    return math.exp(value)


def log(value: float) -> float:
    """The logarithm of a positive value. In a kernel it vectorises, unlike the C library's."""
    return math.log(value)


def log1p(value: float) -> float:
    """log(1 + value), for a value above -1. In a kernel it vectorises, unlike the C library's."""
    return math.log1p(value)


def log_ratio(above: float, below: float) -> float:
    """log(above / below), for positive values. It keeps its digits when they are close."""
    return math.log1p((above - below) / below)


def select(condition: bool, yes: float, no: float) -> float:
    """`yes if condition else no`, without a branch."""
    return yes if condition else no


def lgamma(value: float) -> float:
    return math.lgamma(value)
